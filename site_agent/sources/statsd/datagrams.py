"""A UDP or Unix datagram socket that is read in bursts."""

import contextlib
import selectors
import socket
import struct
import sys

from site_agent.sources.amounts import Batch
from site_agent.sources.notices import Notice
from site_agent.sources.statsd.endpoint import Endpoint
from site_agent.sources.statsd.framing import MAX_PACKET_BYTES, whole_lines_of_cut_packet

# Asked of the kernel, which may grant less. It has to hold what arrives while a burst is parsed.
RECEIVE_BUFFER_BYTES = 8 * 1024 * 1024
# The longer a burst, the more lines share each name, so a site speeds up as it falls behind.
BURST_BYTES = 2 * 1024 * 1024
_BURST_PACKETS = 4096

# Linux's SO_MEMINFO, which Python has no name for. Its ninth number counts dropped packets.
_SO_MEMINFO = 55
_MEMINFO = struct.Struct("9I")


class DatagramReceiver:
    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._socket = endpoint.socket
        with contextlib.suppress(OSError):  # macOS refuses a size that Linux would cut down.
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER_BYTES)
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._socket, selectors.EVENT_READ)
        self._buffer = memoryview(bytearray(MAX_PACKET_BYTES + 1))
        self._drops = 0

    def receive(self, timeout_seconds: float, losses: Batch) -> list[bytes] | None:
        if not self._selector.select(timeout_seconds):
            return None
        packets: list[bytes] = []
        room = BURST_BYTES
        with contextlib.suppress(BlockingIOError):
            while room > 0 and len(packets) < _BURST_PACKETS:
                size = self._socket.recv_into(self._buffer)
                packet = self._buffer[:size].tobytes()
                if size > MAX_PACKET_BYTES:
                    packet = whole_lines_of_cut_packet(packet, losses)
                packets.append(packet)
                room -= size
        if drops := self._new_drops():
            losses.note(Notice.PACKET_DROPPED, self._endpoint.address, drops)
        return packets

    def finish(self, losses: Batch) -> list[bytes]:
        packets = self.receive(0, losses) or []
        if self._selector.select(0):
            losses.note(Notice.UNREAD, self._endpoint.address)
        return packets

    def close(self) -> None:
        self._selector.close()
        self._endpoint.close()

    def _new_drops(self) -> int:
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
