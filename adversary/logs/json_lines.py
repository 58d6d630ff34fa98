"""Reads events from JSON Lines: one object a line."""

import json
import re
from collections.abc import Iterator
from itertools import islice, takewhile

from adversary.logs.columns import Columns, tidy
from adversary.logs.faults import Fault, shown
from adversary.logs.header import MAX_HEADER_LINE
from adversary.logs.lines import Lines
from adversary.logs.weights import parse_weight, whole_number

_START = re.compile(r"""\s*+(\[\s*+)?(\{\s*+(["'}]|$)|\[\s*+$)""")
_TITLE = re.compile(r'([^][{}",;|\t]|, )*+')
_SURROGATE = re.compile("[\ud800-\udfff]")
_MEND = "write one JSON object a line"


class _Number(str):
    """A JSON number as it was written, since a float would round it."""


# Objects come as tuples of pairs, since a dict would hide a key that occurs twice.
_decode = json.JSONDecoder(object_pairs_hook=tuple, parse_float=_Number, parse_int=_Number).decode


def is_json(lines: Lines) -> bool:
    return bool(_START.match(next(lines.peek(_title_lines(lines)), "")))


def json_events(lines: Lines, columns: Columns) -> Iterator[tuple[str, int]]:
    lines.skip(_title_lines(lines))
    located_keys: list[str] | None = None
    for line in filter(_has_content, lines):
        pairs = _parse(line)
        keys = [key for key, _ in pairs]
        if keys != located_keys:
            site_at, weight_at = columns.locate(keys)
            located_keys = keys
        yield _site(*pairs[site_at]), 1 if weight_at is None else _weight(*pairs[weight_at])


def _title_lines(lines: Lines) -> int:
    """Counts the first lines that can be neither a record nor a table's header."""
    top = islice(lines.peek(), MAX_HEADER_LINE - 1)
    return len(list(takewhile(lambda line: _TITLE.fullmatch(line) or not _has_content(line), top)))


def _has_content(line: str) -> bool:
    text = line.lstrip()
    return bool(text) and not text.startswith(("#", "//"))


def _parse(line: str) -> tuple[tuple[str, object], ...]:
    try:
        value = _decode(line)
    except json.JSONDecodeError as error:
        raise Fault(f"not JSON Lines ({error.msg}: character {error.colno}); {_MEND}") from None
    except RecursionError:
        raise Fault("the JSON is nested too deeply; flatten it") from None
    if not isinstance(value, tuple):
        raise Fault(f"the line holds {_kind(value)}, not an object; {_MEND}")
    return value


def _site(key: str, value: object) -> str:
    if isinstance(value, bool):
        return json.dumps(value)
    if not isinstance(value, str):
        raise Fault(f"the site {shown(key)} is {_kind(value)}; give it text or a number")
    if _SURROGATE.search(value):
        raise Fault(f"the site {shown(value)} holds half a character; mend its \\u escape")
    if site := tidy(value):
        return site
    raise Fault(f"the site {shown(key)} is empty; fill it in, or delete the line")


def _weight(key: str, value: object) -> int:
    if isinstance(value, _Number):
        return whole_number(value, value)
    if isinstance(value, str):
        return parse_weight(value)
    raise Fault(f"the weight {shown(key)} is {_kind(value)}; give it a whole number")


def _kind(value: object) -> str:
    kinds: dict[type, str] = {
        tuple: "an object",
        list: "an array",
        str: "text",
        _Number: "a number",
    }
    return kinds.get(type(value)) or json.dumps(value)
