"""Helps tables that were large give their memory back."""

from typing import Any


def shrink(*tables: dict[Any, Any]) -> None:
    """A dict keeps its size as entries leave it."""
    for table in tables:
        entries = list(table.items())
        table.clear()
        table.update(entries)
