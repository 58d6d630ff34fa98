"""Reads the events of a CSV, TSV or JSON file, however it was saved."""

from adversary.logs.events import read_events

__all__ = ["read_events"]
