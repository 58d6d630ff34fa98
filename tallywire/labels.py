"""Labels: which keys are allowed, and how any value is made fit to keep and to show."""

import hashlib
import numbers
import re
from collections.abc import Iterable, Mapping
from typing import Any, NoReturn

from tallywire.errors import UsageError
from tallywire.names import printable

MAX_LABELS = 8
MAX_KEY_LENGTH = 40
MAX_VALUE_BYTES = 120
RESERVED_KEYS = ("counter", "quota", "window", "job", "instance")

_KEY = re.compile(rf"[a-z][a-z0-9_]{{0,{MAX_KEY_LENGTH - 1}}}")
# To Prometheus, an empty value would be no label at all.
_EMPTY = "(empty)"
_DIGEST_BYTES = 12
_ALTERED = re.compile(rf".*…[0-9a-f]{{{2 * _DIGEST_BYTES}}}|{re.escape(_EMPTY)}")


class Labels(dict[str, str]):
    """A dict that never changes, so that what holds it can be hashed."""

    __slots__ = ()

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __reduce__(self) -> tuple[Any, ...]:
        return Labels, (dict(self),)

    def _refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise TypeError("these labels cannot be changed; copy them with dict()")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse


NO_LABELS = Labels()


def check_keys(keys: Iterable[str]) -> None:
    keys = list(keys)
    for key in keys:
        if not (isinstance(key, str) and _KEY.fullmatch(key)):
            raise UsageError(
                f"{str(key)[:60]!r} cannot be a label's key; use up to {MAX_KEY_LENGTH} of a-z, "
                "0-9 and _, starting with a letter"
            )
        if key in RESERVED_KEYS:
            raise UsageError(f"the label {key!r} is reserved, as are {', '.join(RESERVED_KEYS)}")
    if len(keys) > MAX_LABELS:
        raise UsageError(f"a series can have {MAX_LABELS} labels, and this has {len(keys)}")


def is_fit(text: str) -> bool:
    return text.isprintable() and 0 < len(text.encode()) <= MAX_VALUE_BYTES


def label_value(value: object) -> str:
    """The value as it is kept. Different texts stay different, even if a stranger chose them."""
    text = value if type(value) is str else _as_text(value)
    if is_fit(text) and not (("…" in text or text == _EMPTY) and _ALTERED.fullmatch(text)):
        return text
    if not text:
        return _EMPTY
    digest = hashlib.blake2s(text.encode(errors="surrogatepass"), digest_size=_DIGEST_BYTES)
    ending = f"…{digest.hexdigest()}"
    start = printable(text[:MAX_VALUE_BYTES]).encode()[: MAX_VALUE_BYTES - len(ending.encode())]
    return start.decode(errors="ignore") + ending


def labels_to_match(labels: Mapping[str, object] | None) -> Labels:
    """A reader may give each value as the site was given it, or as a reading shows it."""
    if not isinstance(labels, Mapping | None):
        raise TypeError(f"labels must be a dict, not {type(labels).__name__}")
    check_keys(labels or ())
    texts = sorted((key, _as_text(value)) for key, value in (labels or {}).items())
    return Labels((key, text if is_fit(text) else label_value(text)) for key, text in texts)


def split_pairs(pairs: Iterable[str], source: str) -> dict[str, str]:
    """Reads KEY=VALUE texts. `source` names where they were written, for the error."""
    labels: dict[str, str] = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not equals:
            raise UsageError(f"{source} {pair[:60]!r} has no value; write KEY=VALUE")
        if labels.setdefault(key, value) != value:
            raise UsageError(f"{source} gives {key[:60]!r} two values; keep one")
    check_keys(labels)
    return labels


def _as_text(value: object) -> str:
    if isinstance(value, str):
        return str.__str__(value)  # An enum's own __str__ would give its name.
    if isinstance(value, bytes | bytearray):
        return value.decode(errors="surrogateescape")
    # Numbers that are equal find the same entry in a cache, so they have to be the same text.
    if isinstance(value, numbers.Number):
        try:
            whole = int(value)  # type: ignore[call-overload]
        except (TypeError, ValueError, OverflowError):
            return str(value)
        if whole == value:
            return str(whole) if whole.bit_length() < 2_000 else hex(whole)
    return str(value)
