"""What is wrong with a file, told with its place."""

from pathlib import Path

from tallywire.errors import TallywireError
from tallywire.names import printable

_SHOWN_CHARS = 60


class Fault(Exception):
    """A cause and its mend. One without a line is about the line that was read last."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.line = line

    def in_file(self, path: Path, line_read: int) -> TallywireError:
        line = line_read if self.line is None else self.line
        place = f"{path}, line {line}" if line else str(path)
        return TallywireError(printable(f"{place}: {self}"))


class FileFault(Fault):
    """A fault of the whole file, which no line is to blame for."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause, line=0)


def shortened(text: str) -> str:
    return text if len(text) <= _SHOWN_CHARS else text[:_SHOWN_CHARS] + "..."


def shown(text: str) -> str:
    return repr(shortened(text))
