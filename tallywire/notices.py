"""What a core has to say to the operator. Its runtime writes it to the log."""

from typing import NamedTuple

# The standard library's levels, which a core may not import.
INFO, WARNING, ERROR = 20, 30, 40


class Notice(NamedTuple):
    level: int
    text: str
