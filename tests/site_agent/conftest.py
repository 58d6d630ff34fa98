import pytest
import trustme

from tests.site_agent.embed.hosts import Host
from tests.support.processes import Processes


@pytest.fixture(scope="session")
def common_coordinator(tmp_path_factory):
    processes = Processes(tmp_path_factory.mktemp("embedding"))
    yield processes.coordinator()
    processes.close()


@pytest.fixture
def host(common_coordinator, tmp_path):
    host = Host(common_coordinator, tmp_path, tmp_path.name)
    yield host
    host.close()


@pytest.fixture
def tls(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    issued = authority.issue_cert("127.0.0.1", "::1")
    issued.cert_chain_pems[0].write_to_path(tmp_path / "cert.pem")
    issued.private_key_pem.write_to_path(tmp_path / "key.pem")
    return {f"tls_{part}": tmp_path / f"{part}.pem" for part in ("ca", "cert", "key")}
