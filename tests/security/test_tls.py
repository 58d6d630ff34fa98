import codecs
import datetime
import ssl
from types import SimpleNamespace

import grpc
import pytest
import trustme
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from site_agent.runtime.agent import Agent, AgentOptions
from tallywire import Client, Site, TallywireError
from tallywire.wire.address import Addresses
from tallywire.wire.security import Security
from tests.support.faults import ANY_PORT, assert_refused, fed_site, request
from tests.support.peers import PACKAGE, status_of
from tests.support.processes import eventually, tallywire

PAST = {"not_after": datetime.datetime(2001, 1, 1), "not_before": datetime.datetime(2000, 1, 1)}


class Authority:
    def __init__(self, folder):
        self._folder = folder
        self._ca = trustme.CA()
        self.file = folder / "ca.pem"
        self._ca.cert_pem.write_to_path(self.file)

    def issue(self, label, host="127.0.0.1", **options):
        """The keywords for a certificate and its key."""
        leaf = self._ca.issue_cert(host, **options)
        files = {f"tls_{part}": self._folder / f"{label}.{part}" for part in ("cert", "key")}
        leaf.cert_chain_pems[0].write_to_path(files["tls_cert"])
        leaf.private_key_pem.write_to_path(files["tls_key"])
        return files


def as_flags(keywords):
    return [part for key, file in keywords.items() for part in ("--" + key.replace("_", "-"), file)]


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    ours, theirs = (Authority(tmp_path_factory.mktemp("authority")) for _ in range(2))
    trust = {"tls_ca": ours.file}
    return SimpleNamespace(
        ours=ours,
        nothing={},
        trust=trust,
        member=trust | ours.issue("member"),
        expired=trust | ours.issue("expired", **PAST),
        stranger=trust | theirs.issue("stranger"),
        mistrust={"tls_ca": theirs.file} | ours.issue("mistrust"),
    )


@pytest.fixture(scope="module")
def coordinator(module_processes, pki):
    """One that asks for client certificates."""
    return module_processes.coordinator(*as_flags(pki.member))


def browser(keywords):
    context = ssl.create_default_context(cafile=keywords["tls_ca"])
    if "tls_cert" in keywords:
        context.load_cert_chain(keywords["tls_cert"], keywords["tls_key"])
    return context


def grpc_credentials(keywords):
    files = map(keywords.get, ("tls_ca", "tls_key", "tls_cert"))
    return grpc.ssl_channel_credentials(*(file and file.read_bytes() for file in files))


def assert_both_are_told(address, keywords, message, caplog):
    """That a reader's error and a site's log give the cause."""
    with Client(address, **keywords) as client, pytest.raises(TallywireError, match=message):
        client.list()
    security = Security(**keywords)
    site = Agent(AgentOptions(Addresses.parse(address), security))
    site.count({"intruder": 1})
    site.start()
    try:
        eventually(lambda: message in caplog.text, what=lambda: caplog.text)
    finally:
        site.close(patience_seconds=0)


def test_client_certificates_guard_every_listener(processes, coordinator, pki):
    listeners = ("--http", ANY_PORT, "--lab-listen", ANY_PORT)
    site = fed_site(processes, coordinator, *as_flags(pki.member), *listeners, events=9)
    coordinator.wait_for_total(9, **pki.member)
    for base in (coordinator.http, site.http):
        assert request(base, "/metrics", context=browser(pki.member))[0] == 200
        assert request(base, "/metrics", context=browser(pki.trust))[0] == 403
        assert request(base, "/healthz", context=browser(pki.trust))[0] == 200
        for context in (browser(pki.stranger), browser(pki.expired), None):
            with pytest.raises((ssl.SSLError, ConnectionError)):
                request(base, "/metrics", context=context)

    lab, method = site.wait_for_log(r"lab on (\S+)")[1], f"{PACKAGE}SiteLabService/Inject"
    assert status_of(lab, method, credentials=grpc_credentials(pki.member)) == "OK"
    for credentials in (grpc_credentials(pki.trust), grpc_credentials(pki.stranger), None):
        assert status_of(lab, method, credentials=credentials) == "UNAVAILABLE"
    assert "Traceback" not in coordinator.log + site.log


@pytest.mark.parametrize(
    ("who", "message"),
    [
        ("nothing", "if it uses TLS, give --tls-ca"),
        ("trust", "it may want a client certificate"),
        ("stranger", "a client certificate that its CA has signed"),
        ("expired", "a client certificate that its CA has signed"),
        ("mistrust", "its TLS certificate is not trusted"),
    ],
)
def test_wrong_credentials_are_named(coordinator, pki, caplog, who, message):
    assert_both_are_told(coordinator.address, getattr(pki, who), message, caplog)
    assert coordinator.reading("intruder", **pki.member) is None


@pytest.mark.parametrize(
    ("certificate", "message"),
    [
        (None, "it does not speak TLS"),
        ({"host": "elsewhere.test"}, "its TLS certificate is for another name"),
        (PAST, "certificate has expired"),
    ],
)
def test_a_wrong_coordinator_is_named(processes, pki, caplog, certificate, message):
    flags = as_flags(pki.ours.issue("wrong", **certificate)) if certificate else []
    assert_both_are_told(processes.coordinator(*flags).address, pki.trust, message, caplog)


def test_tls_with_a_token_from_files_that_windows_saved(processes, pki, tmp_path):
    originals = pki.trust | pki.ours.issue("windows", key_type=trustme.KeyType.RSA)
    files = {key: tmp_path / key for key in (*originals, "token_file")}
    for key, file in files.items():
        text = originals[key].read_bytes() if key in originals else b"sesame\n"
        file.write_bytes(codecs.BOM_UTF8 + text.replace(b"\n", b"\r\n"))
    trust = {"tls_ca": files.pop("tls_ca")}
    coordinator = processes.coordinator(*as_flags(files))
    with Site(coordinator.address, token="sesame", **trust) as site:
        site.counter("events").inc(3)
        coordinator.wait_for_total(3, token="sesame", **trust)
    assert coordinator.reading(**trust) is None
    for header, status in ((None, 401), ("Bearer sesame", 200)):
        assert request(coordinator.http, "/v1/counters", header, browser(pki.trust))[0] == status


def test_an_authority_without_a_certificate_is_refused(pki):
    result = tallywire(
        "coordinator", "--listen", ANY_PORT, "--http", ANY_PORT, *as_flags(pki.trust)
    )
    assert_refused(result, 2, "needs --tls-cert and --tls-key")


def test_files_that_do_not_belong_together_are_refused(pki):
    member = pki.member
    cases = {
        "not a certificate and its key": member | {"tls_key": pki.stranger["tls_key"]},
        "holds no certificate": {"tls_ca": member["tls_key"]},
        "go together": {"tls_cert": member["tls_cert"]},
        "^cannot read the TLS key: ": member | {"tls_key": member["tls_key"].read_text()},
    }
    for message, keywords in cases.items():
        with pytest.raises(TallywireError, match=message):
            Security(**keywords)


def test_a_key_that_grpc_cannot_use_is_refused(tmp_path):
    key, name = Ed25519PrivateKey.generate(), x509.Name.from_rfc4514_string("CN=test")
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, *sorted(PAST.values()))
    file = tmp_path / "both.pem"
    file.write_bytes(
        builder.sign(key, None).public_bytes(Encoding.PEM)
        + key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    )
    with pytest.raises(TallywireError, match="is an Ed25519 key"):
        Security(tls_cert=file, tls_key=file)
