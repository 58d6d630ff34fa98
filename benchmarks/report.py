"""Printing results."""

from collections.abc import Sequence


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def print_table(*rows: Sequence[str]) -> None:
    """The first row holds the headings, and the first column the labels."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for label, *cells in rows:
        print(f"  {label:{widths[0]}}", *map(str.rjust, cells, widths[1:]), sep="  ", flush=True)
