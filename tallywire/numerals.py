"""Numbers as users type them: 1e6, 100k, 1,000,000 and 1%."""

import contextlib
import numbers
import operator
import re
from decimal import Decimal
from fractions import Fraction
from typing import Any

from tallywire.errors import UsageError
from tallywire.messages import MAX_TOTAL

# Beyond what Python reads by itself. With a short exponent, this bounds the arithmetic.
MAX_LENGTH = 100

# A small m could be milli, million or minutes.
_POWERS = {"k": 3, "K": 3, "M": 6, "G": 9, "T": 12, "%": -2}
_FORM = re.compile(
    r"(?P<digits>[+-]?(?=\.?\d)(?:[1-9]\d{0,2}(?:,\d{3})+|\d+(?:_\d+)*)?(?:\.\d*)?)"
    rf"(?:[eE](?P<exponent>[+-]?\d{{1,3}})|\s?(?P<suffix>[{''.join(_POWERS)}]))?",
    re.ASCII,
)
# Half the world writes one and a half like this, and the other half fifteen hundred.
_ONE_MARK = r"[+-]?[1-9]\d{0,2}[%s]\d{3}"


def whole_number(text: str) -> int:
    """Reads a count, exactly, however large."""
    with contextlib.suppress(ValueError):
        return int(text)
    text = text.strip()
    if re.fullmatch(_ONE_MARK % ",", text):
        return int(text.replace(",", ""))
    if re.fullmatch(_ONE_MARK % ".", text):
        raise UsageError(f"{text!r} is ambiguous; write a whole number without the point")
    plain = None if text.endswith("%") else _plain(text)
    if plain is None or (number := Fraction(plain)).denominator != 1:
        raise UsageError(
            f"{text[:40]!r} is no whole number; write one like 250, 1,000,000, 1e6, 100k or 2.5M"
        )
    return int(number)


def real_number(text: str) -> float:
    """Reads a number that may have a fraction. 7% gives the same float as 0.07."""
    with contextlib.suppress(ValueError):
        return float(text)
    plain = _plain(text.strip())
    if plain is None:
        raise UsageError(f"{text[:40]!r} is no number; write one like 0.01, 1e-2, 1% or 100k")
    return float(plain)


def _plain(text: str) -> str | None:
    """The same number in Python's notation, or None if it is none."""
    if len(text) > MAX_LENGTH:
        return None
    match = _FORM.fullmatch(text)
    if re.fullmatch(r"[+-]?\d*,\d+", match["digits"] if match else text.rstrip("".join(_POWERS))):
        raise UsageError(
            f"{text!r} is ambiguous; write a fraction with a point, or leave the comma out"
        )
    if not match:
        return None
    exponent = match["exponent"] or _POWERS.get(match["suffix"], 0)
    return f"{re.sub('[,_]', '', match['digits'])}e{exponent}"


def whole_amount(amount: Any) -> int:
    """A number of events, from a program. Raises TypeError or ValueError."""
    if not isinstance(amount, numbers.Real | Decimal):
        try:
            amount = operator.index(amount)
        except TypeError:
            kind = type(amount).__name__
            raise TypeError(f"cannot count a {kind}; give a whole number") from None
    # A Decimal's NaN raises when it is compared.
    is_nan = amount.is_nan() if isinstance(amount, Decimal) else amount != amount
    if not is_nan and not 0 <= amount < MAX_TOTAL + 1:
        fault = "a negative number of" if amount < 0 else "2^63 or more"
        raise ValueError(f"cannot count {fault} events; give a whole number from 0")
    if is_nan or amount != int(amount):
        raise ValueError(f"cannot count {amount!r} events; give a whole number")
    return int(amount)
