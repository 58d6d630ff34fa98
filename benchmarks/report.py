"""Printing results."""

from collections.abc import Sequence

from tallywire.cli.tables import table_lines


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def print_table(*rows: Sequence[str]) -> None:
    """The first row holds the headings, and the first column the labels."""
    for line in table_lines(rows):
        print(f"  {line}", flush=True)
