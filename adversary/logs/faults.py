"""What is wrong with a file, told with its place."""

from tallywire.names import printable

GIVE_A_LOG = "give a CSV, TSV or JSON file"

_SHOWN_CHARS = 60


class Fault(Exception):
    """A cause and its mend. One without a line is about the place that was read last."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.line = line

    def told(self, file: str, place_read: str) -> str:
        place = place_read if self.line is None else self.line and f"line {self.line}"
        return printable(f"{file}, {place}: {self}" if place else f"{file}: {self}")


class MissingValue(Fault):
    """A row has no site or no weight. The rows after it can still be read."""


# What a reader yields for each row: its site and weight, or why it has none.
Row = tuple[str, int] | MissingValue


class FileFault(Fault):
    """A fault of the whole file, which no line is to blame for."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause, line=0)


def shortened(text: str) -> str:
    return text if len(text) <= _SHOWN_CHARS else text[:_SHOWN_CHARS] + "..."


def shown(text: str) -> str:
    return repr(shortened(text))
