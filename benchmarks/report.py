"""Printing results."""

import math
from collections.abc import Sequence

from tallywire.cli.tables import table_lines


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def print_table(*rows: Sequence[str]) -> None:
    """The first row holds the headings, and the first column the labels."""
    for line in table_lines(rows):
        print(f"  {line}", flush=True)


def judge(what: str, ours: float, theirs: float, most: float) -> None:
    share = ours / theirs if theirs else math.inf
    print(
        f"  {what}: {share:.2f}; target at most {most:.3g} ({verdict(share <= most)})", flush=True
    )
