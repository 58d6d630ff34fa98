"""Keeps HTTP/2's window updates from h2 until a write needs them.

A gRPC server sends two with each of its messages, and h2 takes as long to read each as to read the
message. Window updates only add up, so their sum will do, at any later time (RFC 9113, 6.9).
"""

import struct

MAX_FRAME_BYTES = 1 << 14  # The default, which a site does not raise.

_HEADER = struct.Struct(">IxI")  # The length and the type; the flags; the stream.
_UPDATE = struct.Struct(">IxII")
_WINDOW_UPDATE = 4 << 8 | 0x08
_MAX_INCREMENT = 2**31 - 1


class Credit:
    def __init__(self, stream: int) -> None:
        self._held = {0: 0, stream: 0}  # Stream 0 is the connection.
        self._partial = b""

    def withhold(self, data: bytes) -> bytes:
        """Takes what has arrived, and returns its whole frames, less the window updates."""
        data = self._partial + data
        frames, start = [], 0
        while len(data) - start >= _HEADER.size:
            head, stream = _HEADER.unpack_from(data, start)
            # Anything longer is not HTTP/2, which is for h2 to say.
            end = start + _HEADER.size + (head >> 8) if head >> 8 <= MAX_FRAME_BYTES else len(data)
            if end > len(data):
                break
            is_ours = head == _WINDOW_UPDATE and stream in self._held
            increment = _UPDATE.unpack_from(data, start)[2] if is_ours else 0
            if increment and self._held[stream] + increment <= _MAX_INCREMENT:
                self._held[stream] += increment
            else:
                frames.append(data[start:end])
            start = end
        self._partial = data[start:]
        return b"".join(frames)

    def release(self) -> bytes:
        """The frames that stand for all that were withheld."""
        held, self._held = self._held, dict.fromkeys(self._held, 0)
        return b"".join(_UPDATE.pack(_WINDOW_UPDATE, *pair) for pair in held.items() if pair[1])
