import pytest
import trustme

from tests.support.processes import Processes


@pytest.fixture(scope="session")
def secured(tmp_path_factory):
    """A coordinator with TLS, and the file of its authority."""
    folder, authority = tmp_path_factory.mktemp("secured"), trustme.CA()
    ca, both = folder / "ca.pem", folder / "both.pem"
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(both)
    processes = Processes(folder)
    yield processes.coordinator("--tls-cert", both, "--tls-key", both), ca
    processes.close()
