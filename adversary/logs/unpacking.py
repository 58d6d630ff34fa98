"""The bytes of a file or of standard input, unpacked if they are gzipped."""

import gzip
import io
import select
import zlib
from collections.abc import Iterator
from pathlib import Path

from adversary.logs.faults import Fault, FileFault

_CHUNK_BYTES = 1 << 16


class _Input(io.BufferedIOBase):
    """Reads in full, though a pipe may give one byte at a time, or be set not to wait."""

    def __init__(self, file: io.FileIO) -> None:
        self._file = file
        self._ahead = b""
        self._ended = False

    def peek(self, size: int) -> bytes:
        while len(self._ahead) < size and not self._ended:
            data = self._file.read(_CHUNK_BYTES)
            if data is None:
                select.select([self._file], [], [])
            else:
                self._ahead += data
                self._ended = not data
        return self._ahead[:size]

    def read(self, size: int | None = _CHUNK_BYTES) -> bytes:
        assert size is not None and size >= 0
        data = self.peek(size)
        self._ahead = self._ahead[size:]
        return data


def read_bytes(path: Path | None) -> Iterator[bytes]:
    """Yields chunks, of which only the last is short. Without a path, it reads standard input."""
    try:
        with io.FileIO(0, closefd=False) if path is None else io.FileIO(str(path)) as file:
            raw = _Input(file)
            stream = gzip.GzipFile(fileobj=raw, mode="rb") if raw.peek(2) == b"\x1f\x8b" else raw
            while chunk := stream.read(_CHUNK_BYTES):
                yield chunk
    except EOFError:
        raise Fault("the gzip data is cut short; copy or download the file again") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise Fault(f"the gzip data is damaged ({error}); copy or download it again") from None
    except OSError as error:
        raise FileFault(f"cannot be read ({error.strerror}); give a readable file") from None
