"""Reads JSON Lines: one object a line."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import islice, takewhile

from adversary.logs.faults import Fault
from adversary.logs.header import MAX_HEADER_LINE
from adversary.logs.json_records import DECODER, TOO_DEEP, Pairs, kind_of
from adversary.logs.lines import FENCE, Lines

COMMENTS = ("#", "//", FENCE)

_START = re.compile(r"""\s*+\{\s*+(["'}]|$)""")
_TITLE = re.compile(r'([^][{}",;|\t]|, )*+')
_MEND = "write one JSON object a line"


def is_json_lines(lines: Lines) -> bool:
    return bool(_START.match(next(lines.peek(title_lines(lines.peek())), "")))


def line_records(lines: Lines) -> Iterator[Pairs]:
    lines.skip(title_lines(lines.peek()))
    return map(_parse, filter(_has_content, lines))


def title_lines(lines: Iterable[str]) -> int:
    """Counts the first lines that can be neither JSON nor a table's header."""
    top = islice(lines, MAX_HEADER_LINE - 1)
    return len(list(takewhile(lambda line: _TITLE.fullmatch(line) or not _has_content(line), top)))


def _has_content(line: str) -> bool:
    text = line.lstrip()
    return bool(text) and not text.startswith(COMMENTS)


def _parse(line: str) -> Pairs:
    try:
        value = DECODER.decode(line)
    except json.JSONDecodeError as error:
        raise Fault(f"not JSON Lines ({error.msg}: character {error.colno}); {_MEND}") from None
    except RecursionError:
        raise Fault(TOO_DEEP) from None
    if not isinstance(value, tuple):
        raise Fault(f"the line holds {kind_of(value)}, not an object; {_MEND}")
    return value
