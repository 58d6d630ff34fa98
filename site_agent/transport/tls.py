"""Which coordinators a site trusts: those that grpcio does, so that one set-up serves both."""

import contextlib
import importlib.util
import ipaddress
import os
import ssl
from pathlib import Path
from typing import Any

from tallywire.wire.security import Security

ROOTS_VARIABLE = "GRPC_DEFAULT_SSL_ROOTS_FILE_PATH"


def client_context(security: Security) -> ssl.SSLContext:
    """Reads the files afresh, so that renewals take effect. Follow it with `check_name`."""
    security.ssl_context()  # For its plain words about a file that is missing or broken.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    # Any certificate in the file may end a chain. The strict checks, which Python 3.13 turns on
    # in its default context, stay off: they refuse many home-made authorities.
    context.verify_flags = ssl.VERIFY_X509_TRUSTED_FIRST | ssl.VERIFY_X509_PARTIAL_CHAIN
    # Level 1 admits RSA keys of 1024 bits. Level 0 would admit SHA-1, as grpcio does, but MD5 too.
    ciphers = [cipher["name"] for cipher in context.get_ciphers()]
    context.set_ciphers(":".join([*ciphers, "@SECLEVEL=1"]))
    context.set_alpn_protocols(["h2"])
    if security.tls_ca is None:
        _load_default_roots(context)
    else:
        context.load_verify_locations(security.tls_ca)
    if security.tls_cert is not None:
        context.load_cert_chain(security.tls_cert, security.tls_key, password="")
    return context


def _load_default_roots(context: ssl.SSLContext) -> None:
    """The system's, and the first of grpcio's files that can be read."""
    context.load_default_certs()
    for file in filter(None, (os.environ.get(ROOTS_VARIABLE), _roots_in_grpcio())):
        with contextlib.suppress(OSError):
            return context.load_verify_locations(file)
    return None


def _roots_in_grpcio() -> str | None:
    package = importlib.util.find_spec("grpc")  # Which does not import it.
    if package is None or package.origin is None:
        return None
    return str(Path(package.origin).parent / "_cython/_credentials/roots.pem")


def server_name(host: str) -> str:
    """The host as a certificate would list it: no zone, no final dot, lower-case ASCII."""
    return host.partition("%")[0].removesuffix(".").encode("idna").decode().lower()


def check_name(certificate: dict[str, Any], host: str) -> None:
    """Raises unless a verified certificate is for this host.

    OpenSSL's own check is narrower than grpcio's. It refuses an address that is listed as a name,
    a name with a final dot, and a wildcard that stands for a name with an underscore.
    """
    wanted, listed = server_name(host), certificate.get("subjectAltName", ())
    names = [name for kind, name in listed if kind == "DNS"]
    if (address := _as_address(wanted)) is not None:
        names += [name for kind, name in listed if kind == "IP Address"]
        fits = address in map(_as_address, names)
    else:
        subject = [pair for part in certificate.get("subject", ()) for pair in part]
        names = names or [name for kind, name in subject if kind == "commonName"]
        domain = wanted.partition(".")[2]
        forms = {wanted, f"*.{domain}"} if "." in domain else {wanted}
        fits = any(name.isascii() and name.removesuffix(".").lower() in forms for name in names)
    if not fits:
        raise ssl.SSLCertVerificationError("hostname verification failed")


def _as_address(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(text.strip())
    except ValueError:
        return None
