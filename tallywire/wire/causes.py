"""Why a peer cannot be reached, in the same words for sites and for clients.

A site knows a failure as an exception or a status, and a client as grpcio's text. Both look it up
in one table, in which the first row that fits wins.
"""

import re
import socket
from typing import NamedTuple

from tallywire.errors import TallywireError


class UnreachableError(TallywireError):
    """The connection failed or was cut, so that trying again may work. Nothing was refused."""


class Cause(NamedTuple):
    wording: str  # The cause and the mend. The group of `clue`, if it has one, fills the braces.
    clue: str  # A pattern for the failure's text, in lower case.
    error: tuple[type[OSError], ...] = ()


_NO_BACKEND = (
    "check that it is running, and that the proxy speaks HTTP/2 to it, "
    "with TLS only if it has a certificate"
)

CAUSES = (
    Cause(f"it does not answer its proxy (HTTP status {{}}); {_NO_BACKEND}", r"status: (50[234])"),
    # Envoy answers in gRPC's place.
    Cause(
        f"it does not answer its proxy ({{}}); {_NO_BACKEND}",
        r"(no healthy upstream|upstream connect error)",
    ),
    Cause("its proxy ended an idle stream; raise its timeouts", r"status: 408|stream timeout"),
    Cause("the answer was HTTP status {}; check the address, and any proxy", r"status: (\d{3})"),
    Cause(
        "connection refused; start it, or check the address",
        r"connection refused",
        (ConnectionRefusedError,),
    ),
    Cause(
        "its name does not resolve; check the address",
        r"errors resolving|dns resolution|lookup failed",
        (socket.gaierror,),
    ),
    Cause(
        "its TLS certificate is for another name; connect by a name that it lists",
        r"peer name|hostname verification",
    ),
    Cause(
        "its TLS certificate is not trusted (certificate has expired); renew it",
        r"certificate has expired",
    ),
    Cause(
        "its TLS certificate is not trusted ({}); check --tls-ca",
        r"certificate[ _]verify[ _]failed: (\w[\w -]*\w)",
    ),
    Cause("its TLS certificate is not trusted; check --tls-ca", r"certificate[ _]verify[ _]failed"),
    Cause(
        "it speaks HTTP, not gRPC; give the address of --listen, not that of --http, "
        "or turn on HTTP/2 in its proxy",
        r"http1\.x server|\balpn\b|no[ _]application[ _]protocol",
    ),
    Cause("it does not speak gRPC; check the address", r"expected settings frame"),
    Cause(
        "it does not speak TLS; drop the TLS options, or give it a certificate",
        r"wrong[ _]version[ _]number",
    ),
    Cause(
        "it does not answer; check the network", r"keepalive|timed out|\btimeout", (TimeoutError,)
    ),
    Cause("{}; check the address and the network", r"(network is unreachable|no route to host)"),
)
LOST = "the connection was lost"
# A proxy that passes bytes on can only hang up, so nothing tells these causes apart.
_OR_PROXY = "or it does not answer its proxy"
_HUNG_UP = f"it hung up at once; if it uses TLS, give --tls-ca for its certificate; {_OR_PROXY}"
_HUNG_UP_IN_TLS = (
    f"it hung up during TLS; it may want a client certificate that its CA has signed; {_OR_PROXY}"
)


def known_cause(failure: OSError | str) -> str | None:
    text = str(failure).lower()
    for cause in CAUSES:
        if isinstance(failure, cause.error):
            return cause.wording
        if found := re.search(cause.clue, text):
            return cause.wording.format(*found.groups())
    return None


def hung_up(uses_tls: bool, heard: bool) -> str:
    """For a connection that ended with no clue. `heard` says whether it had carried HTTP/2."""
    return LOST if heard else _HUNG_UP_IN_TLS if uses_tls else _HUNG_UP
