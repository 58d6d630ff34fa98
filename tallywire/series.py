"""Series, and their keys: one text that holds the name, the window setting and the labels.

A plain counter's key is its name. Any other key has the name, the window's id and each KEY=VALUE in
order, with a tab after each, which none of them can hold. Its first two parts name its family.
"""

import zlib
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from tallywire.errors import UsageError
from tallywire.labels import NO_LABELS, Labels, check_keys, is_fit
from tallywire.names import check_name, printable
from tallywire.windows import Window, window_of


class Series(NamedTuple):
    """It also stands for a selection: all series of the family that have these labels."""

    name: str
    window_id: str = ""
    labels: Labels = NO_LABELS

    @property
    def key(self) -> str:
        return series_key(*self)

    @property
    def family(self) -> str:
        return f"{self.name}\t{self.window_id}"

    @property
    def window(self) -> Window | None:
        return window_of(self.window_id) if self.window_id else None

    @property
    def marks(self) -> tuple[str, ...]:
        """The texts that a key of the family holds if it is in this selection."""
        return tuple(f"\t{key}={value}\t" for key, value in self.labels.items())

    def span_at(self, time: float) -> tuple[int, int] | None:
        return window_of(self.window_id).around(time) if self.window_id else None


def series_key(name: str, window_id: str, labels: Mapping[str, str]) -> str:
    """The values have to be those that `label_value` gives."""
    if not (window_id or labels):
        return name
    return f"{name}\t{window_id}\t" + "".join([f"{k}={v}\t" for k, v in sorted(labels.items())])


def shard_of(key: str, shards: int) -> int:
    """Part of the wire and of the stored state, so it never changes."""
    return zlib.crc32(key.encode(errors="surrogatepass")) % shards


def is_plain(key: str) -> bool:
    return "\t" not in key


def name_of(key: str) -> str:
    return key.partition("\t")[0]


def family_of(key: str) -> str:
    """For a key that is not plain."""
    return key[: key.find("\t", key.find("\t") + 1)]


def series_of(key: str) -> Series:
    """For a key that is known to be sound."""
    name, *rest = key.split("\t")
    if not rest:
        return Series(name)
    return Series(name, rest[0], Labels(pair.split("=", 1) for pair in rest[1:-1]))


def checked_series(key: str) -> Series:
    """For a key from a peer or a file. Raises UsageError."""
    name, *rest = key.split("\t")
    if not rest:
        return Series(check_name(name))
    try:
        labels = Labels([pair.split("=", 1) for pair in rest[1:-1]])
    except ValueError:
        raise UsageError(f"a label of {key[:80]!r} has no value") from None
    is_whole = len(rest) == len(labels) + 2 and not rest[-1] and (rest[0] or labels)
    if not (_is_in_order(name, *labels) and is_whole and all(map(is_fit, labels.values()))):
        raise UsageError(f"{key[:80]!r} is no series")
    return Series(name, rest[0], labels)


@lru_cache(maxsize=256)
def _is_in_order(name: str, *keys: str) -> bool:
    """Checks what the series of a name have in common. What is unfit raises, so is not kept."""
    check_name(name)
    check_keys(keys)
    return list(keys) == sorted(keys)


def describe(name: str, labels: Mapping[str, str], window: str | None) -> str:
    """For people, as in `requests{tenant=acme}[1d]`."""
    pairs = ", ".join(f"{key}={value}" for key, value in labels.items())
    return printable(name + (f"{{{pairs}}}" if pairs else "") + (f"[{window}]" if window else ""))


def describe_key(key: str) -> str:
    name, window_id, labels = series_of(key)
    return describe(name, labels, window_id)
