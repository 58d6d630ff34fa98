"""Reads a whole number, however it is spelled, and refuses one that can be read in two ways."""

import re
from decimal import Decimal, InvalidOperation

from adversary.logs.faults import Fault, MissingValue, shown

MAX_TOTAL = 2**63 - 1

_AMBIGUOUS = re.compile(r"\+?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(
    r"(?P<whole>[+-]?[1-9]\d{0,2}(?P<mark>[.,'\u2019 \xa0\u2009\u202f])(\d\d(?P=mark))*"
    r"\d{3}((?P=mark)\d{3})*)((?!(?P=mark))[.,](?P<fraction>\d*))?"
)
# How web servers, databases, spreadsheets and data frames write that there is no value.
_NO_VALUE = re.compile(
    r"[-\u2010-\u2015\u2212]+|[.?]|\\N|[#<(]?(n/?a|n\.a\.|nan|null|nil|none|undefined)[>)]?"
    r"|#(DIV/0|VALUE|REF|NUM|NULL)!|#NAME\?",
    re.IGNORECASE,
)
# Excel saves numbers of twelve digits or more as it shows them, with six digits at most.
_ROUNDED = re.compile(r"\d[.,]\d{1,5}E\+1[1-8]")


def parse_weight(text: str) -> int:
    """Reads text in which a point or a comma may mark either decimals or thousands."""
    if text.isdecimal() and len(text) < 19:
        return int(text)
    text = text.strip()
    if not text:
        raise MissingValue("the weight is empty; write 0 for none")
    if _NO_VALUE.fullmatch(text):
        raise MissingValue(f"the weight {shown(text)} is not a whole number; write 0 for none")
    if _AMBIGUOUS.fullmatch(text):
        raise Fault(
            f"the weight {shown(text)} is ambiguous, as {text[-4]!r} can mark thousands or "
            "decimals; write weights in plain digits"
        )
    if _ROUNDED.fullmatch(text):
        raise Fault(f"the weight {shown(text)} looks rounded by a spreadsheet; save all its digits")
    if _PLAIN.fullmatch(text):
        return whole_number(text.replace(",", "."), text)
    if grouped := _GROUPED.fullmatch(text):
        digits = grouped["whole"].replace(grouped["mark"], "")
        return whole_number(f"{digits}.{grouped['fraction'] or 0}", text)
    raise Fault(f"the weight {shown(text)} is not a whole number; write weights in plain digits")


def whole_number(literal: str, written: str) -> int:
    """Reads a number in the notation of Python and JSON, exactly."""
    try:
        number = Decimal(literal)
    except InvalidOperation:
        raise Fault(f"the weight {shown(written)} is out of range; correct it") from None
    if number < 0:
        raise Fault(f"the weight {shown(written)} is negative; a counter only goes up, from 0")
    if number > MAX_TOTAL:
        raise Fault(f"the weight {shown(written)} is above {MAX_TOTAL:,}; use a larger unit")
    if number != number.to_integral_value():
        raise Fault(f"the weight {shown(written)} is not a whole number; use a smaller unit")
    return int(number)


def is_weight(text: str) -> bool:
    try:
        parse_weight(text)
    except Fault:
        return False
    return True
