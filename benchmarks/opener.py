"""A site with many series. The last release has to be able to run this file too."""

import os
import time

from tallywire import Site

NAME = "requests"
PATIENCE_SECONDS = 120


class Opener:
    """A site that counts an event for each of many tenants. The release has them in its names."""

    def __init__(
        self, address: str, most: int, window: str | None, by_name: bool, folder: str | None = None
    ) -> None:
        self._site = Site(address, max_counters=most + 1, state_dir=folder)
        self._requests = None if by_name else self._site.counter(NAME, window)
        self._site.counter("ready").inc()

    def open(self, tenants: range, pause_seconds: float = 0) -> None:
        for tenant in tenants:
            if pause_seconds:
                time.sleep(pause_seconds)
            if self._requests is None:
                counter = self._site.counter(f"{NAME}:tenant-{tenant}")
            else:
                counter = self._requests.labels(tenant=f"tenant-{tenant}")
            counter.inc()

    def flush(self) -> None:
        if not self._site.flush(PATIENCE_SECONDS):
            raise RuntimeError("the coordinator has not confirmed the totals")

    def pid(self) -> int:
        return os.getpid()
