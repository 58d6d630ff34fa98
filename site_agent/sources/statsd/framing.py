"""Finds the whole lines in what one StatsD connection sends. No I/O."""

from site_agent.sources.amounts import Batch
from site_agent.sources.notices import MAX_EXAMPLE_LENGTH, Notice

MAX_PACKET_BYTES = 256 * 1024
MAX_LINE_BYTES = 64 * 1024

_PREFIX_BYTES = 4


def example(data: bytes | bytearray) -> str:
    return data[: 4 * MAX_EXAMPLE_LENGTH + 1].decode(errors="surrogateescape")


class Framer:
    """Takes a connection's bytes, however they are cut, and gives runs of whole lines.

    Most clients end each line with LF. On a Unix socket, Datadog's send packets instead, each
    behind its length in four little-endian bytes. The last of these is zero for any length under
    16 MiB, which the fourth byte of text never is, so the first four bytes tell the two apart.
    """

    def __init__(self, may_be_prefixed: bool) -> None:
        self._prefixed = None if may_be_prefixed else False  # None until four bytes have come.
        self._held = bytearray()
        # What is left of a line or a packet that was rejected as too long.
        self._skips_line = False
        self._skips_bytes = 0

    @property
    def is_midway(self) -> bool:
        return bool(self._held or self._skips_line or self._skips_bytes)

    def feed(self, data: bytes, batch: Batch) -> list[bytes]:
        if self._prefixed is None:
            self._held += data
            if len(self._held) < _PREFIX_BYTES:
                return []
            data, self._held = bytes(self._held), bytearray()
            self._prefixed = data[_PREFIX_BYTES - 1] == 0
        return self._packets(data, batch) if self._prefixed else self._lines(data, batch)

    def finish(self, batch: Batch, closed_by_client: bool) -> list[bytes]:
        """A last line without its LF counts only if its client ended the connection there."""
        rest, self._held = bytes(self._held), bytearray()
        if closed_by_client and not self._prefixed:
            return [rest]
        if rest.strip():
            batch.note(Notice.UNFINISHED, example(rest[_PREFIX_BYTES if self._prefixed else 0 :]))
        return []

    def _lines(self, data: bytes, batch: Batch) -> list[bytes]:
        if self._skips_line:
            _, line_feed, data = data.partition(b"\n")
            self._skips_line = not line_feed
        runs = []
        self._held += data
        # Each turn leaps to the last LF that a line of the greatest length could reach.
        while b"\n" in data or len(self._held) > MAX_LINE_BYTES:
            if (end := self._held.rfind(b"\n", 0, MAX_LINE_BYTES + 1)) >= 0:
                runs.append(bytes(self._held[:end]))
            elif len(self._held) <= MAX_LINE_BYTES:
                break
            else:
                batch.note(Notice.LINE_TOO_LONG, example(self._held))
                if (end := self._held.find(b"\n")) < 0:
                    end, self._skips_line = len(self._held), True
            del self._held[: end + 1]
        return runs

    def _packets(self, data: bytes, batch: Batch) -> list[bytes]:
        held, packets = self._held, []
        held += data[self._skips_bytes :]
        self._skips_bytes = max(0, self._skips_bytes - len(data))
        while len(held) >= _PREFIX_BYTES:
            size = int.from_bytes(held[:_PREFIX_BYTES], "little")
            end = _PREFIX_BYTES + size
            if len(held) < _PREFIX_BYTES + min(size, MAX_PACKET_BYTES):
                break
            if size <= MAX_PACKET_BYTES:
                packets.append(bytes(held[_PREFIX_BYTES:end]))
            else:
                # As of a datagram, the lines up to the cut count.
                start = bytes(held[_PREFIX_BYTES : _PREFIX_BYTES + MAX_PACKET_BYTES])
                packets.append(whole_lines_of_cut_packet(start, batch))
                self._skips_bytes = max(0, end - len(held))
            del held[:end]
        return packets


def whole_lines_of_cut_packet(start: bytes, batch: Batch) -> bytes:
    """The last line may have lost a digit or its rate."""
    batch.note(Notice.PACKET_TOO_LONG, example(start))
    return start.rpartition(b"\n")[0]
