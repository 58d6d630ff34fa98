"""The address of `--statsd`, and the socket that is bound to it."""

import contextlib
import errno
import ipaddress
import re
import socket
from pathlib import Path

from tallywire.errors import TallywireError, UsageError
from tallywire.names import printable

_HOST_AND_PORT = r"(?:\[(?P<ipv6>.+)\]|(?P<host>[^:/]+)):(?P<port>[0-9]{1,5})"
# The first that fits holds. The schemes are those of Datadog's DD_DOGSTATSD_URL, and `tcp`.
_FORMS = [
    (re.compile(r"unix(?:gram)?:(?://)?(?P<path>.+)"), socket.SOCK_DGRAM),
    (re.compile(r"(?P<path>\.{0,2}/.+)"), socket.SOCK_DGRAM),
    (re.compile(rf"(?:udp://)?{_HOST_AND_PORT}"), socket.SOCK_DGRAM),
    (re.compile(r"unixstream:(?://)?(?P<path>.+)"), socket.SOCK_STREAM),
    (re.compile(rf"tcp://{_HOST_AND_PORT}"), socket.SOCK_STREAM),
]


class Endpoint:
    """A bound socket that does not block, and that listens if it is for streams.

    `address` is in the form that `--statsd` takes, with the port that was really bound.
    """

    def __init__(self, address: str) -> None:
        parts, kind = _parse(address)
        self.is_stream = kind == socket.SOCK_STREAM
        self.path = Path(parts["path"]) if "path" in parts else None
        self.beyond_loopback = False
        try:
            if self.path:
                self.socket = _bind_unix(self.path, kind)
                self.address = f"{'unixstream' if self.is_stream else 'unix'}:{self.path}"
            else:
                self.socket = _bind_ip(parts["ipv6"] or parts["host"], int(parts["port"]), kind)
                host, port = self.socket.getsockname()[:2]
                self.beyond_loopback = not ipaddress.ip_address(host).is_loopback
                host = f"[{host}]" if ":" in host else host
                self.address = f"{'tcp://' if self.is_stream else ''}{host}:{port}"
        except (OSError, UnicodeError) as error:
            raise TallywireError(
                f"cannot listen for StatsD on {printable(address)}: "
                f"{getattr(error, 'strerror', None) or error}; give --statsd another address"
            ) from error
        self.socket.setblocking(False)

    def close(self) -> None:
        if self.path:
            with contextlib.suppress(OSError):
                self.path.unlink()
        self.socket.close()


def _parse(address: str) -> tuple[dict[str, str], int]:
    for form, kind in _FORMS:
        if (match := form.fullmatch(address)) and int(match.groupdict().get("port", 0)) < 2**16:
            return match.groupdict(), kind
    raise UsageError(
        f"--statsd {address!r} is not an address; write HOST:PORT, as in 127.0.0.1:8125, "
        "or tcp://HOST:PORT, unix:PATH or unixstream:PATH"
    )


def _bind_ip(host: str, port: int, kind: int) -> socket.socket:
    found = socket.getaddrinfo(host, port, type=kind)
    # IPv4 first: that is where most clients send when they are told `localhost`.
    family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    return _bind(family, kind, address)


def _bind_unix(path: Path, kind: int) -> socket.socket:
    if path.is_socket():
        # A killed site leaves its socket behind. One that nobody reads may be replaced.
        with socket.socket(socket.AF_UNIX, kind) as probe:
            probe.setblocking(False)
            if probe.connect_ex(str(path)) == errno.ECONNREFUSED:
                path.unlink()
    return _bind(socket.AF_UNIX, kind, str(path))


def _bind(family: int, kind: int, address: str | tuple[object, ...]) -> socket.socket:
    bound = socket.socket(family, kind)
    try:
        if kind == socket.SOCK_STREAM:
            # Or the connections of a site that has just stopped would hold its port for a minute.
            bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        bound.bind(address)
        if kind == socket.SOCK_STREAM:
            bound.listen(socket.SOMAXCONN)
    except OSError:
        bound.close()
        raise
    return bound
