"""Numbered lines of bounded length, with a way to look ahead."""

from collections import deque
from collections.abc import Iterator

from adversary.logs.faults import Fault
from adversary.logs.text import Text

MAX_LINE_CHARS = 1_000_000

# Markdown's mark round a block, which gets copied along with it.
FENCE = "```"


class Lines:
    """A file's lines without their ends. `number` is that of the last one taken."""

    def __init__(self, text: Text) -> None:
        self.number = 0
        self.text = text
        self._unfinished = ""
        self._ahead: deque[str] = deque()

    @property
    def place(self) -> str:
        return f"line {self.number}" if self.number else ""

    def __iter__(self) -> Iterator[str]:
        ahead = self._ahead
        while ahead or self._read_more():
            self.number += 1
            yield ahead.popleft()

    def peek(self, start: int = 0) -> Iterator[str]:
        """Yields coming lines without taking them, up to one long line's worth of text."""
        index, chars = start, 0
        while chars <= MAX_LINE_CHARS and (index < len(self._ahead) or self._read_more()):
            line = self._ahead[index]
            yield line
            index += 1
            chars += len(line) + 1

    def skip(self, count: int) -> None:
        """Takes lines that have been peeked at."""
        for _ in range(count):
            self._ahead.popleft()
        self.number += count

    def _read_more(self) -> bool:
        for piece in self.text:
            *lines, self._unfinished = (self._unfinished + piece).split("\n")
            # A piece is far shorter than the limit, so only a line begun earlier can pass it.
            if len(lines[0] if lines else self._unfinished) > MAX_LINE_CHARS:
                raise Fault(
                    f"the line is longer than {MAX_LINE_CHARS:,} characters; "
                    "write one event a line, or give a JSON array of them",
                    self.number + len(self._ahead) + 1,
                )
            if lines:
                self._ahead.extend(lines)
                return True
        # DOS programs end a file with Ctrl-Z.
        last, self._unfinished = self._unfinished.rstrip("\x1a"), ""
        if last:
            self._ahead.append(last)
        return bool(last)
