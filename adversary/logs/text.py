"""A file's text in pieces, checked for what no log holds."""

import logging
import re
from collections.abc import Iterator
from pathlib import Path

from adversary.logs.decoding import UNDECODABLE, read_text
from adversary.logs.faults import GIVE_A_LOG, Fault
from tallywire.names import printable

_log = logging.getLogger(__name__)

_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
# Windows reads the five bytes that its code page leaves out as Latin-1.
_AS_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte)
    for byte in range(0x80, 0x100)
}


class Text:
    """Yields each piece once, however often it is iterated. No path means standard input."""

    def __init__(self, path: Path | None, encoding: str | None) -> None:
        self.name = "standard input" if path is None else printable(str(path))
        self.guessed_code_page = False
        self._pieces = read_text(path, encoding)
        self._peeked = ""
        self._line_ends = 0

    def __iter__(self) -> Iterator[str]:
        return self

    def __next__(self) -> str:
        piece, self._peeked = self._peeked, ""
        if not piece:
            piece = self._checked(next(self._pieces))
            self._line_ends += piece.count("\n")
        return piece

    def peek(self) -> str:
        """The coming piece, which holds thousands of characters unless it is the last."""
        self._peeked = next(self, "")
        return self._peeked

    def close(self) -> None:
        self._pieces.close()

    def _checked(self, piece: str) -> str:
        for mark, cause in (
            ("\0", f"the file holds binary data (a zero byte); {GIVE_A_LOG}"),
            (UNDECODABLE, "some bytes do not fit the encoding; mend them, or check --encoding"),
        ):
            if mark in piece:
                raise Fault(cause, self._line_after(piece.partition(mark)[0]))
        if piece.isascii():
            return piece
        if escaped := _ESCAPED_BYTE.search(piece):
            if not self.guessed_code_page:
                _log.warning(
                    "%s, line %d: not UTF-8, so read as Windows-1252; "
                    "give --encoding for another code page",
                    self.name,
                    self._line_after(piece[: escaped.start()]),
                )
            self.guessed_code_page = True
            piece = piece.translate(_AS_WINDOWS_1252)
        # Files that were joined have byte-order marks in the middle too.
        return piece.replace("\ufeff", "")

    def _line_after(self, text: str) -> int:
        return self._line_ends + text.count("\n") + 1
