"""Finds columns by name, whatever their case and the spaces round them."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from adversary.logs.faults import Fault, shortened, shown

_LISTED_COLUMNS = 30


def tidy(text: str) -> str:
    """Drops differences that a reader cannot see: outer spaces, and how accents are composed."""
    return unicodedata.normalize("NFC", text.replace("\u200b", "").strip())


def name_key(name: str) -> str:
    # Some programs write their header as a comment.
    return " ".join(tidy(name).casefold().split()).removeprefix("#").lstrip() or name.strip()


@dataclass(frozen=True)
class Columns:
    """The names that the user asked for."""

    site: str
    weight: str | None

    def missing_from(self, names: Sequence[str]) -> list[str]:
        keys = set(map(name_key, names))
        wanted = (self.site,) if self.weight is None else (self.site, self.weight)
        return [name for name in wanted if name_key(name) not in keys]

    def locate(self, names: Sequence[str]) -> tuple[int, int | None]:
        """Gives the positions of the site and the weight, in names that lack neither."""
        site = position(self.site, names)
        assert site is not None, "the names lack the site's column"
        return site, None if self.weight is None else position(self.weight, names)


def no_column(wanted: str, names: Sequence[str]) -> str:
    named = [shortened(name.strip()) for name in names if name.strip()]
    listed = ", ".join(named[:_LISTED_COLUMNS]) or "none"
    if len(named) > _LISTED_COLUMNS:
        listed += f" and {len(named) - _LISTED_COLUMNS} more"
    return f"no column {shown(wanted)}; the columns are {listed}"


def position(wanted: str, names: Sequence[str]) -> int | None:
    key = name_key(wanted)
    alike = [index for index, name in enumerate(names) if name_key(name) == key]
    if not alike:
        return None
    best = [index for index in alike if tidy(names[index]) == tidy(wanted)] or alike
    if len(best) > 1:
        raise Fault(
            f"columns {best[0] + 1} and {best[1] + 1} are both named {shown(wanted)}; rename one"
        )
    return best[0]
