"""Sites beside grpcio, on one set of certificates after another."""

import codecs
import contextlib
import datetime
import ipaddress
import socket
import ssl
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import grpc
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from site_agent.transport.tls import ROOTS_VARIABLE, client_context
from tallywire.wire.address import Address
from tallywire.wire.security import Security
from tests.site_agent.transport.calls import connection
from tests.support.processes import ENVIRONMENT, ROOT

PEM = serialization.Encoding.PEM
LOOPBACK = x509.IPAddress(ipaddress.ip_address("127.0.0.1"))


class Issued(NamedTuple):
    key: object
    name: x509.Name
    pem: bytes


def issue(name, by=None, ca=False, names=(LOOPBACK,), key=None, until=2100, extra=None):
    """Without key identifiers or key usages, on which the strict checks of Python 3.13 insist."""
    key = key or ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    dates = datetime.datetime(2000, 1, 1), datetime.datetime(until, 1, 1)
    builder = x509.CertificateBuilder(
        by.name if by else subject, subject, key.public_key(), x509.random_serial_number(), *dates
    ).add_extension(x509.BasicConstraints(ca, None), critical=False)
    if names and not ca:
        names = [x509.DNSName(each) if isinstance(each, str) else each for each in names]
        builder = builder.add_extension(x509.SubjectAlternativeName(names), critical=False)
    if extra:
        builder = builder.add_extension(extra, critical=False)
    signed = builder.sign(by.key if by else key, hashes.SHA256())
    return Issued(key, subject, signed.public_bytes(PEM))


def key_pem(issued):
    plain = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    return issued.key.private_bytes(PEM, *plain)


root, stranger = issue("root", ca=True), issue("stranger", ca=True)
old_root = issue("root", ca=True, key=root.key, until=2001)
weak_root = issue("weak", ca=True, key=rsa.generate_private_key(65537, 1024))
middle = issue("middle", root, ca=True)
lower, sibling = issue("lower", middle, ca=True), issue("sibling", root, ca=True)
leaf, alone = issue("leaf", middle), issue("alone")
for_clients = x509.ExtendedKeyUsage([x509.ExtendedKeyUsageOID.CLIENT_AUTH])

# What the server shows, what --tls-ca holds, and whether that connects.
CHAINS = {
    "the root": ([leaf, middle], root.pem, True),
    "the intermediate": ([leaf], middle.pem, True),
    "the intermediate, shown with the root": ([leaf, middle, root], middle.pem, True),
    "the upper of two intermediates": ([issue("leaf", lower), lower], middle.pem, True),
    "an intermediate that the server leaves out": ([leaf], root.pem + middle.pem, True),
    "the server's own certificate": ([leaf], leaf.pem, True),
    "a self-signed certificate": ([alone], alone.pem, True),
    "a chain out of order": ([issue("leaf", lower), middle, lower], root.pem, True),
    "an expired root after its renewal": ([leaf, middle], root.pem + old_root.pem, True),
    "a root of 1024 bits": ([issue("leaf", weak_root)], weak_root.pem, True),
    "a key and comments": ([leaf], "# größer\n".encode() + key_pem(stranger) + middle.pem, True),
    "joined Windows files": ([leaf], codecs.BOM_UTF8.join([b"", stranger.pem, middle.pem]), True),
    "a missing intermediate": ([leaf], root.pem, False),
    "another intermediate": ([leaf, middle, root], sibling.pem, False),
    "another root": ([leaf, middle, root], stranger.pem, False),
    "an expired root": ([leaf, middle], old_root.pem, False),
    "an expired certificate": ([issue("leaf", middle, until=2001)], middle.pem, False),
    "an issuer that is no authority": ([issue("forged", leaf), leaf], middle.pem, False),
    "a certificate for clients": ([issue("leaf", root, extra=for_clients)], root.pem, False),
}
# The host, the certificate's common name, its other names, and whether that connects.
NAMES = [
    ("a.example.test", "x", ["b.example.test", "a.example.test"], True),
    ("A.Example.test", "x", ["a.EXAMPLE.test"], True),
    ("a.example.test.", "x", ["a.example.test"], True),
    ("a.example.test", "x", ["a.example.test."], True),
    ("a.example.test", "a.example.test", [], True),
    ("a.example.test", "x", ["*.example.test"], True),
    ("a_b.example.test", "x", ["*.example.test"], True),
    ("a.my_app.test", "x", ["*.my_app.test"], True),
    ("127.0.0.1", "x", ["127.0.0.1"], True),
    ("::1", "x", [x509.IPAddress(ipaddress.ip_address("::1"))], True),
    ("a.example.test", "a.example.test", ["b.example.test"], False),
    ("a.b.example.test", "x", ["*.example.test"], False),
    ("example.test", "x", ["*.example.test"], False),
    ("example.test", "x", ["*.test"], False),
    ("example", "x", ["*"], False),
    ("ab.example.test", "x", ["a*.example.test"], False),
    ("a.example.test", "x", ["a.example.test.evil.test", LOOPBACK], False),
    ("127.0.0.1", "127.0.0.1", [], False),
    ("127.0.0.1", "x", ["*.0.0.1"], False),
    ("127.0.0.2", "x", [LOOPBACK], False),
]


@contextlib.contextmanager
def serving(chain):
    server = grpc.server(ThreadPoolExecutor(1))
    pair = key_pem(chain[0]), b"".join(issued.pem for issued in chain)
    port = server.add_secure_port("127.0.0.1:0", grpc.ssl_server_credentials([pair]))
    server.start()
    try:
        yield port
    finally:
        server.stop(None).wait()


def grpcio_connects(host, port, security):
    name = f"[{host}]" if ":" in host else host
    options = [("grpc.default_authority", name), ("grpc.enable_http_proxy", 0)]
    credentials = grpc.ssl_channel_credentials(*security.pems())
    with grpc.secure_channel(f"127.0.0.1:{port}", credentials, options) as channel:
        error = channel.unary_unary("/no/method").future(b"", timeout=30).exception()
    return error.code() == grpc.StatusCode.UNIMPLEMENTED


def site_connects(host, port, security):
    with pytest.MonkeyPatch.context() as patch, connection() as made:
        found = [(socket.AF_INET, socket.SOCK_STREAM, 0, "", ("127.0.0.1", port))]
        patch.setattr(socket, "getaddrinfo", lambda *_, **__: found)
        try:
            made.open([Address(host, port)], security, b"")
        except ssl.SSLCertVerificationError:
            return False
    return True


def verdicts(folder, chain, authority, host="127.0.0.1"):
    (folder / "ca.pem").write_bytes(authority)
    security = Security(tls_ca=folder / "ca.pem")
    with serving(chain) as port:
        return grpcio_connects(host, port, security), site_connects(host, port, security)


@pytest.mark.parametrize("case", CHAINS)
def test_a_site_trusts_the_chains_that_grpcio_does(tmp_path, case):
    chain, authority, connects = CHAINS[case]
    assert verdicts(tmp_path, chain, authority) == (connects, connects)


@pytest.mark.parametrize(("host", "common_name", "names", "connects"), NAMES)
def test_a_site_takes_the_names_that_grpcio_does(tmp_path, host, common_name, names, connects):
    chain = [issue(common_name, root, names=names)]
    assert verdicts(tmp_path, chain, root.pem, host) == (connects, connects)


@pytest.fixture
def without_authority(tmp_path):
    file = tmp_path / "both.pem"
    file.write_bytes(key_pem(alone) + alone.pem)
    return Security(tls_cert=file, tls_key=file)


def test_both_take_the_default_roots_from_the_variable(tmp_path, monkeypatch, without_authority):
    roots, both = tmp_path / "roots.pem", str(without_authority.tls_cert)
    roots.write_bytes(root.pem)
    with serving([leaf, middle]) as port:
        assert not site_connects("127.0.0.1", port, without_authority)
        monkeypatch.setenv(ROOTS_VARIABLE, str(roots))
        assert site_connects("127.0.0.1", port, without_authority)
        # In a new process, as grpcio reads the variable once.
        command = [sys.executable, "-c", "from tallywire import Client; import sys\n"]
        command[-1] += "Client(sys.argv[1], tls_cert=sys.argv[2], tls_key=sys.argv[2]).list()"
        client = subprocess.run(
            [*command, f"127.0.0.1:{port}", both],
            env=ENVIRONMENT | {ROOTS_VARIABLE: str(roots)},
            cwd=ROOT,
            capture_output=True,
            text=True,
        )
    assert "does not serve this call" in client.stderr


@pytest.mark.parametrize("variable", ["", "missing.pem"])
def test_a_system_without_roots_has_those_of_grpcio(
    tmp_path, monkeypatch, without_authority, variable
):
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "none"))
    monkeypatch.setenv("SSL_CERT_DIR", str(tmp_path / "none"))
    monkeypatch.setenv(ROOTS_VARIABLE, variable)
    assert len(client_context(without_authority).get_ca_certs()) > 20
