"""A UDP or Unix datagram socket that is read in bursts."""

import contextlib
import errno
import ipaddress
import re
import selectors
import socket
import struct
import sys
from pathlib import Path

from tallywire.errors import TallywireError, UsageError
from tallywire.names import printable

MAX_PACKET_BYTES = 256 * 1024
# Asked of the kernel, which may grant less. It has to hold what arrives while a burst is parsed.
RECEIVE_BUFFER_BYTES = 8 * 1024 * 1024
# The longer a burst, the more lines share each name, so a site speeds up as it falls behind.
_BURST_BYTES = 2 * 1024 * 1024
_BURST_PACKETS = 4096

_UNIX_ADDRESS = re.compile(r"unix(?:gram)?:(?://)?(.+)|(\.{0,2}/.+)")
_UDP_ADDRESS = re.compile(r"(?:udp://)?(?:\[(.+)\]|([^:/]+)):([0-9]{1,5})")
# Linux's SO_MEMINFO, which Python has no name for. Its ninth number counts dropped packets.
_SO_MEMINFO = 55
_MEMINFO = struct.Struct("9I")


class DatagramSocket:
    """Listens on `HOST:PORT` or `unix:PATH`."""

    def __init__(self, address: str) -> None:
        self._path: Path | None = None
        self.beyond_loopback = False
        try:
            if unix := _UNIX_ADDRESS.fullmatch(address):
                self._path = Path(unix[1] or unix[2])
                self._socket = _bind_unix(self._path)
                self.address = f"unix:{self._path}"
            elif (udp := _UDP_ADDRESS.fullmatch(address)) and int(udp[3]) < 2**16:
                self._socket = _bind_udp(udp[1] or udp[2], int(udp[3]))
                host, port = self._socket.getsockname()[:2]
                self.address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
                self.beyond_loopback = not ipaddress.ip_address(host).is_loopback
            else:
                raise UsageError(
                    f"--statsd {address!r} is not an address; "
                    "write HOST:PORT, as in 127.0.0.1:8125, or unix:PATH"
                )
        except (OSError, UnicodeError) as error:
            raise TallywireError(
                f"cannot listen for StatsD on {printable(address)}: "
                f"{getattr(error, 'strerror', None) or error}; give --statsd another address"
            ) from error
        self._socket.setblocking(False)
        with contextlib.suppress(OSError):  # macOS refuses a size that Linux would cut down.
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER_BYTES)
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._socket, selectors.EVENT_READ)
        self._buffer = memoryview(bytearray(MAX_PACKET_BYTES + 1))
        self._drops = 0

    def receive(self, timeout_seconds: float) -> list[bytes]:
        """The packets that wait. One that was cut short exceeds MAX_PACKET_BYTES, and is last."""
        packets: list[bytes] = []
        room = _BURST_BYTES
        if self._selector.select(timeout_seconds):
            with contextlib.suppress(BlockingIOError):
                while room > 0 and len(packets) < _BURST_PACKETS:
                    size = self._socket.recv_into(self._buffer)
                    packets.append(self._buffer[:size].tobytes())
                    room = room - size if size <= MAX_PACKET_BYTES else 0
        return packets

    def new_drops(self) -> int:
        """How many packets the kernel had no room for since the last call, where it tells."""
        if sys.platform != "linux":
            return 0
        try:
            info = self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size)
            drops: int = _MEMINFO.unpack(info)[8]
        except (OSError, struct.error):
            return 0
        before, self._drops = self._drops, drops
        return (drops - before) % 2**32

    def close(self) -> None:
        if self._path:
            with contextlib.suppress(OSError):
                self._path.unlink()
        self._selector.close()
        self._socket.close()


def _bind_udp(host: str, port: int) -> socket.socket:
    found = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
    # IPv4 first: that is where most clients send when they are told `localhost`.
    family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    return _bind(family, address)


def _bind_unix(path: Path) -> socket.socket:
    if path.is_socket():
        # A killed site leaves its socket behind. One that nobody reads may be replaced.
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as probe:
            if probe.connect_ex(str(path)) == errno.ECONNREFUSED:
                path.unlink()
    return _bind(socket.AF_UNIX, str(path))


def _bind(family: int, address: str | tuple[object, ...]) -> socket.socket:
    bound = socket.socket(family, socket.SOCK_DGRAM)
    try:
        bound.bind(address)
    except OSError:
        bound.close()
        raise
    return bound
