"""The DATA frames of one HTTP/2 stream, and their flow control (RFC 9113, 6.1 and 6.9).

h2 gets every other frame. These are nearly all that a site sends and receives, and h2 would spend
longer on them than the site does on everything else.
"""

import struct
from collections.abc import Iterator

from h2.exceptions import ProtocolError

STREAM = 1
# The defaults, which a site does not raise.
MAX_FRAME_BYTES = 1 << 14
WINDOW_BYTES = (1 << 16) - 1

_HEADER = struct.Struct(">IBI")  # The length and the type; the flags; the stream.
_INCREMENT = struct.Struct(">I")
_DATA, _WINDOW_UPDATE = 0x00, 0x08
_END_STREAM, _PADDED = 0x01, 0x08
_UNRESERVED_BITS = 2**31 - 1


class Flow:
    def __init__(self) -> None:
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
            if kind == _WINDOW_UPDATE and size == _INCREMENT.size and stream <= STREAM:
                increment = _INCREMENT.unpack_from(data, end - size)[0] & _UNRESERVED_BITS
                if stream:
                    self._stream_room += increment
                else:
                    self._connection_room += increment
            elif kind == _DATA and stream == STREAM:
                self._unacknowledged += size
                body = data[end - size : end]
                yield True, _unpadded(body) if flags & _PADDED else body
                if flags & _END_STREAM:
                    yield False, _HEADER.pack(_DATA, _END_STREAM, STREAM)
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
        return b"".join(_HEADER.pack(head, 0, stream) + increment for stream in (0, STREAM))

    def frame(self, unsent: bytearray, initial_window: int) -> bytes:
        """Moves the start of `unsent` into a frame, unless a window is closed."""
        stream_room = initial_window + self._stream_room
        size = min(len(unsent), MAX_FRAME_BYTES, self._connection_room, stream_room)
        if size <= 0:
            return b""
        self._connection_room -= size
        self._stream_room -= size
        frame = _HEADER.pack(size << 8 | _DATA, 0, STREAM) + unsent[:size]
        del unsent[:size]
        return frame


def _unpadded(body: bytes) -> bytes:
    if not body or body[0] >= len(body):
        raise ProtocolError("a frame is shorter than its padding")
    return body[1 : len(body) - body[0]]
