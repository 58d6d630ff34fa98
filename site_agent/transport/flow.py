"""The DATA frames of one HTTP/2 stream, and their flow control (RFC 9113, 6.1 and 6.9).

These are nearly all that a site sends and receives, and leaving them to h2 would add over half to
its work for a round trip: `python -m benchmarks tricks` compares the two. h2 gets every other frame
but a graceful GOAWAY, after which it would refuse to go on with the stream.
"""

import struct
from collections.abc import Iterator

from h2.exceptions import ProtocolError

# The defaults, which a site does not raise.
MAX_FRAME_BYTES = 1 << 14
WINDOW_BYTES = (1 << 16) - 1

_HEADER = struct.Struct(">IBI")  # The length and the type; the flags; the stream.
_INCREMENT = struct.Struct(">I")
_LAST_WORDS = struct.Struct(">II")  # The last stream that will be served, and an error code.
_DATA, _GOAWAY, _WINDOW_UPDATE = 0x00, 0x07, 0x08
_END_STREAM, _PADDED = 0x01, 0x08
_UNRESERVED_BITS = 2**31 - 1


class Flow:
    """Stands between the connection and h2. It does no I/O."""

    def __init__(self) -> None:
        self.stream = 1
        self.draining = False  # Whether the peer will serve this stream, but no later one.
        self._sent: bytearray | None = bytearray()  # For as long as `restart` may need it.
        # What may still be sent. The stream also has the initial window of the peer's settings.
        self._connection_room = WINDOW_BYTES
        self._stream_room = 0
        self._unacknowledged = 0
        self._partial = b""

    def receive(self, data: bytes) -> Iterator[tuple[bool, bytes]]:
        """Yields, in order, the stream's data after True, and each frame for h2 after False."""
        data, start = self._partial + data, 0
        while len(data) - start >= _HEADER.size:
            head, flags, stream = _HEADER.unpack_from(data, start)
            size, kind, stream = head >> 8, head & 0xFF, stream & _UNRESERVED_BITS
            if size > MAX_FRAME_BYTES:
                raise ProtocolError("a frame is too long")
            end = start + _HEADER.size + size
            if end > len(data):
                break
            if kind == _WINDOW_UPDATE and size == _INCREMENT.size and stream in (0, self.stream):
                increment = _INCREMENT.unpack_from(data, end - size)[0] & _UNRESERVED_BITS
                if stream:
                    self._stream_room += increment
                else:
                    self._connection_room += increment
            elif kind == _DATA and stream == self.stream:
                self._unacknowledged += size
                body = data[end - size : end]
                yield True, _unpadded(body) if flags & _PADDED else body
                if flags & _END_STREAM:
                    yield False, _HEADER.pack(_DATA, _END_STREAM, self.stream)
            elif kind == _GOAWAY and self._is_graceful(data[end - size : end]):
                self.draining = True
            else:
                yield False, data[start:end]
            start = end
        self._partial = data[start:]

    def acknowledge(self) -> bytes:
        """The frames that let the peer send more, once it has used half of its window."""
        if self._unacknowledged < WINDOW_BYTES // 2:
            return b""
        increment, self._unacknowledged = _INCREMENT.pack(self._unacknowledged), 0
        head = _INCREMENT.size << 8 | _WINDOW_UPDATE
        return b"".join(_HEADER.pack(head, 0, stream) + increment for stream in (0, self.stream))

    def frame(self, unsent: bytearray, initial_window: int) -> bytes:
        """Moves the start of `unsent` into a frame, unless a window is closed."""
        stream_room = initial_window + self._stream_room
        size = min(len(unsent), MAX_FRAME_BYTES, self._connection_room, stream_room)
        if size <= 0:
            return b""
        self._connection_room -= size
        self._stream_room -= size
        frame = _HEADER.pack(size << 8 | _DATA, 0, self.stream) + unsent[:size]
        if self._sent is not None:
            self._sent += unsent[:size]
            if len(self._sent) > WINDOW_BYTES:
                self._sent = None  # The peer has widened the windows, so it has taken the stream.
        del unsent[:size]
        return frame

    def restart(self, unsent: bytearray) -> bool:
        """Moves on from a refused stream, and puts its data back into `unsent`. It works once."""
        if self._sent is None or self.draining:
            return False
        unsent[:0], self._sent = self._sent, None
        self.stream += 2
        self._stream_room = 0
        return True

    def _is_graceful(self, goaway: bytes) -> bool:
        if len(goaway) < _LAST_WORDS.size:
            return False
        last_stream, error = _LAST_WORDS.unpack_from(goaway)
        return not error and last_stream & _UNRESERVED_BITS >= self.stream


def _unpadded(body: bytes) -> bytes:
    if not body or body[0] >= len(body):
        raise ProtocolError("a frame is shorter than its padding")
    return body[1 : len(body) - body[0]]
