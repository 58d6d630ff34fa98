"""Takes the site and the weight from a JSON object, however deep they lie."""

import functools
import json
import math
import re
from collections.abc import Iterator
from typing import Any

from adversary.logs.columns import Columns, no_column, position, tidy
from adversary.logs.faults import Fault, MissingValue, Row, shown
from adversary.logs.weights import parse_weight, whole_number

Pairs = tuple[tuple[str, Any], ...]

TOO_DEEP = "the JSON is nested too deeply; flatten it"

_SURROGATE = re.compile("[\ud800-\udfff]")
_LISTED_DEPTH = 4
_ABSENT = object()


class _Number(str):
    """A JSON number as it was written, since a float would round it."""


# Objects come as tuples of pairs, since a dict would hide a key that occurs twice.
DECODER = json.JSONDecoder(object_pairs_hook=tuple, parse_float=_Number, parse_int=_Number)


def row_of(record: Pairs, columns: Columns) -> Row:
    try:
        site = _site(columns.site, _value(record, columns.site))
        if columns.weight is None:
            return site, 1
        return site, _weight(columns.weight, _value(record, columns.weight))
    except MissingValue as missing:
        return missing


def _value(record: Pairs, name: str) -> object:
    value = _find(record, name)
    if value is not _ABSENT:
        return value
    cause = no_column(name, list(_names(record, _LISTED_DEPTH)))
    for key, inner in record:
        if isinstance(inner, list) and inner and _find(inner[0], name) is not _ABSENT:
            raise MissingValue(f"{cause}; if the rows are in {shown(key)}, give that array alone")
    raise MissingValue(cause)


def _find(value: object, name: str) -> object:
    if isinstance(value, list):
        value = tuple((str(index), item) for index, item in enumerate(value))
    if isinstance(value, tuple) and value:
        keys, values = zip(*value, strict=True)
        for index, rest in _routes(name, keys):
            found = values[index] if rest is None else _find(values[index], rest)
            if found is not _ABSENT:
                return found
    return _ABSENT


@functools.lru_cache(maxsize=16)
def _routes(name: str, keys: tuple[str, ...]) -> list[tuple[int, str | None]]:
    """The keys that a dotted name starts with, longest first, and what is left of it for each."""
    if (whole := position(name, keys)) is not None:
        return [(whole, None)]
    dots = reversed([at for at, character in enumerate(name) if character == "."])
    starts = ((position(name[:at], keys), name[at + 1 :]) for at in dots)
    return [(index, rest) for index, rest in starts if index is not None]


def _names(record: Pairs, depth: int) -> Iterator[str]:
    for key, value in record:
        if isinstance(value, tuple) and value and depth > 1:
            yield from (f"{key}.{inner}" for inner in _names(value, depth - 1))
        else:
            yield key


def _site(key: str, value: object) -> str:
    if isinstance(value, bool):
        return json.dumps(value)
    if not isinstance(value, str):
        raise _wrong_kind("site", key, value, "give it text or a number")
    if _SURROGATE.search(value):
        raise Fault(f"the site {shown(value)} holds half a character; mend its \\u escape")
    if site := tidy(value):
        return site
    raise MissingValue(f"the site {shown(key)} is empty; fill it in")


def _weight(key: str, value: object) -> int:
    if isinstance(value, _Number):
        return whole_number(value, value)
    if isinstance(value, str):
        return parse_weight(value)
    raise _wrong_kind("weight", key, value, "give it a whole number")


def _wrong_kind(what: str, key: str, value: object, mend: str) -> Fault:
    if isinstance(value, tuple) and value:
        inner = next(_names(value, _LISTED_DEPTH))
        mend = f"name a key inside it, such as {shown(f'{key}.{inner}')}"
    # Python writes NaN where a data frame has no value.
    missing = value is None or (isinstance(value, float) and math.isnan(value))
    return (MissingValue if missing else Fault)(
        f"the {what} {shown(key)} is {kind_of(value)}; {mend}"
    )


def kind_of(value: object) -> str:
    kinds: dict[type, str] = {
        tuple: "an object",
        list: "an array",
        str: "text",
        _Number: "a number",
    }
    return kinds.get(type(value)) or json.dumps(value)
