"""Gives memory back to the system after many series have gone."""

import contextlib
import gc
import math

# A fall from fewer series frees too little to be worth it.
MIN_SERIES = 10_000
# The tables that name a series' last window empty a little later than it does.
DELAY_SECONDS = 12.0


class Trimmer:
    """The C library keeps freed memory for the process, unless it is asked to give it up."""

    def __init__(self, collects: bool) -> None:
        """A collection empties Python's free lists too, but would pause a host application."""
        self._collects = collects
        self._most = 0
        self._trim_at = math.inf

    def note(self, series: int, now: float) -> None:
        """Call it every few seconds at least, with the number that are in memory."""
        if series > self._most:
            self._most = series
        elif self._most >= MIN_SERIES and 4 * series < self._most:
            self._most, self._trim_at = series, now + DELAY_SECONDS
        if now >= self._trim_at:
            self._trim_at = math.inf
            if self._collects:
                gc.collect()
            trim()


def trim() -> None:
    # Only glibc has it, and few processes ever need ctypes.
    with contextlib.suppress(ImportError, AttributeError, OSError, TypeError):
        import ctypes

        ctypes.CDLL(None).malloc_trim(0)
