"""Tokens and certificates: loading them, and deciding who may do what."""

import base64
import binascii
import codecs
import enum
import hashlib
import hmac
import logging
import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path

from tallywire.errors import UsageError
from tallywire.wire.address import Address

log = logging.getLogger("tallywire")

MAX_TOKEN_BYTES = 1024
MAX_PEM_BYTES = 4 << 20
# How such a key begins in PEM form. gRPC would load it, and then fail every handshake.
_ED25519_KEY = b"\nMC4CAQAwBQYDK2Vw"

PathLike = str | os.PathLike[str]


class Right(enum.IntEnum):
    NONE = 0
    READ = 1
    WRITE = 2


def _read(path: PathLike, what: str, limit: int) -> bytes:
    try:
        with Path(path).open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        shown = f" {path}" if _is_surely_a_path(path) else ""
        raise UsageError(
            f"cannot read the {what}{shown}: {str(error.strerror).lower()}; "
            "give the path of a file that this user can read"
        ) from None
    if len(data) > limit:
        raise UsageError(f"the {what} {path} is larger than {limit} bytes; is it the right file?")
    return data


def _is_surely_a_path(path: PathLike) -> bool:
    """A secret may have been given in place of its file, and many hold slashes or dots."""
    folder = Path(path).parent
    try:
        return Path(path).exists() or (bool(folder.name) and folder.is_dir())
    except OSError:
        return False


def read_token(path: PathLike | None) -> str | None:
    """Reads a token file, however an editor or a shell saved it."""
    if path is None:
        return None
    data = _read(path, "token file", 4 * MAX_TOKEN_BYTES)
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    return checked_token(text, f"the token in {path}")


def check_path(path: PathLike | None, argument: str) -> None:
    if not isinstance(path, str | os.PathLike | None):
        raise TypeError(f"{argument} must be a path, as text or a Path, not {type(path).__name__}")


def checked_token(token: str, what: str) -> str:
    """The token without the spaces round it. No error shows it."""
    if not isinstance(token, str):
        raise TypeError(f"{what} must be text, not {type(token).__name__}")
    token = token.strip()
    if not (0 < len(token) <= MAX_TOKEN_BYTES and token.isascii() and token.isprintable()):
        raise UsageError(f"{what} must be one line of 1 to {MAX_TOKEN_BYTES} ASCII characters")
    return token


@dataclass(frozen=True)
class Security:
    """The credentials of one process, for connecting and for listening."""

    token: str | None = field(default=None, repr=False)
    read_token: str | None = field(default=None, repr=False)
    tls_ca: PathLike | None = None
    tls_cert: PathLike | None = None
    tls_key: PathLike | None = None
    insecure: bool = False

    def __post_init__(self) -> None:
        for argument in ("tls_ca", "tls_cert", "tls_key"):
            check_path(getattr(self, argument), argument)
        if self.token is not None:
            object.__setattr__(self, "token", checked_token(self.token, "the token"))
        if self.read_token is not None and self.token in (None, self.read_token):
            raise UsageError(
                "a read token needs a different token for writing, in --token-file or "
                "TALLYWIRE_TOKEN"
            )
        if (self.tls_cert is None) != (self.tls_key is None):
            raise UsageError("a TLS certificate and its key go together; give both")
        if self.uses_tls:
            self.ssl_context()
            if _ED25519_KEY in (self.pems()[1] or b""):
                raise UsageError(
                    f"{self.tls_key} is an Ed25519 key, which gRPC cannot use; make an RSA or "
                    "an ECDSA one"
                )

    @property
    def uses_tls(self) -> bool:
        return self.tls_ca is not None or self.tls_cert is not None

    @property
    def checks_certificates(self) -> bool:
        """Whether a listener asks its clients for a certificate."""
        return self.tls_ca is not None and self.tls_cert is not None

    @property
    def metadata(self) -> tuple[tuple[str, str], ...]:
        return (("authorization", f"Bearer {self.token}"),) if self.token else ()

    def pems(self) -> tuple[bytes | None, bytes | None, bytes | None]:
        """The authority, the key and the certificate, read afresh so that renewals take effect."""
        files = {"authority": self.tls_ca, "key": self.tls_key, "certificate": self.tls_cert}
        # OpenSSL skips a byte-order mark, but gRPC would take the file for empty.
        ca, key, cert = (
            None
            if path is None
            else _read(path, f"TLS {part}", MAX_PEM_BYTES).replace(codecs.BOM_UTF8, b"")
            for part, path in files.items()
        )
        return ca, key, cert

    def ssl_context(self) -> ssl.SSLContext:
        """The context of an HTTP listener. Making it also checks the files, which gRPC does not."""
        self.pems()
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            if self.tls_ca is not None:
                context.load_verify_locations(self.tls_ca)
                # Optional, because /healthz is open. The other routes insist.
                context.verify_mode = ssl.CERT_OPTIONAL
        except ssl.SSLError:
            raise UsageError(
                f"{self.tls_ca} holds no certificate; give the authority's in PEM form, "
                "as UTF-8 with LF or CRLF line ends"
            ) from None
        try:
            if self.tls_cert is not None:
                context.load_cert_chain(self.tls_cert, self.tls_key, password="")
        except ssl.SSLError as error:
            if str(error.reason).endswith(("TOO_WEAK", "TOO_SMALL")):
                raise UsageError(
                    f"{self.tls_cert} is too weak, by SHA-1 or a short key; issue it again"
                ) from None
            raise UsageError(
                f"{self.tls_cert} and {self.tls_key} are not a certificate and its key; "
                "give both in PEM form, as UTF-8 with LF or CRLF line ends, and no passphrase"
            ) from None
        return context

    def check_listener(self, address: Address) -> None:
        if not (address.is_loopback or self.token or self.checks_certificates or self.insecure):
            raise UsageError(
                f"{address} is open to the network; give --token-file or TALLYWIRE_TOKEN, or "
                "--tls-cert, --tls-key and --tls-ca for client certificates, or --insecure"
            )

    def warn_if_overheard(self, address: Address) -> None:
        """For a listener that has just started."""
        if self.token and not (self.tls_cert or address.is_loopback):
            log.warning("tokens reach %s in the clear; add --tls-cert and --tls-key", address)

    def right_of(self, authorization: str | None) -> Right:
        """What an Authorization header allows: a bearer token, or a token as a Basic password."""
        if self.token is None:
            return Right.WRITE
        offered = _offered_token(authorization or "")
        writes, reads = _matches(offered, self.token), _matches(offered, self.read_token)
        return Right.WRITE if writes else Right.READ if reads else Right.NONE


def _offered_token(authorization: str) -> bytes:
    scheme, _, value = authorization.strip().partition(" ")
    offered = value.strip().encode(errors="replace")
    if scheme.lower() == "basic":
        try:
            return base64.b64decode(offered).partition(b":")[2]
        except binascii.Error:
            return b""
    return offered if scheme.lower() == "bearer" else b""


def _matches(offered: bytes, token: str | None) -> bool:
    # Digests have one length, so not even the token's length shows in the timing.
    return token is not None and hmac.compare_digest(
        hashlib.sha256(offered).digest(), hashlib.sha256(token.encode()).digest()
    )
