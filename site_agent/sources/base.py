"""What a source is, and what it may ask of the site that it feeds."""

import threading
from collections.abc import Mapping
from typing import Protocol

# How long an idle source waits before it looks at its input, and at `stop`, again.
POLL_SECONDS = 0.1
# How long a stopped source may go on with input that has already arrived.
DRAIN_SECONDS = 0.5


class Sink(Protocol):
    """The site, as its sources see it. Any thread may call it."""

    def count(
        self, amounts: Mapping[str, int], positions: Mapping[str, str | None] | None = None
    ) -> Mapping[str, str]:
        """Adds amounts to series by key, and returns the reason for each key that it refused.

        `positions` are bookmarks by key, and None removes one. They change in the same step as
        the totals and are saved in the same transaction, so a restart neither recounts nor skips.
        The caller reports the refused input through `reject`.
        """

    def reject(self, reason: str, lines: int = 1) -> None:
        """Records input that was not counted. `reason` is a metric label from a fixed set."""

    def positions(self) -> Mapping[str, str]:
        """The bookmarks as they stand, or as the state folder held them at start-up."""

    def save(self) -> object:
        """Writes totals and bookmarks to the state folder now, if there is one."""


class Source(Protocol):
    """Reads events from somewhere. Its constructor opens what it needs, or raises."""

    def run(self, stop: threading.Event) -> None:
        """Feeds the sink until the input ends or `stop` is set, then hands in what has arrived."""
