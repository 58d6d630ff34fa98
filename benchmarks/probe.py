"""Times single events on their way from a site's process to a watcher in this one."""

import time

from benchmarks.rig import Rig
from tallywire import Client, Site

# Long enough for every process on the path to fall asleep again.
GAP_SECONDS = 0.005
_NAME = "probe"


class _ProbeSite:
    def __init__(self, address: str) -> None:
        self._counter = Site(address, linger=0).counter(_NAME)

    def count(self) -> float:
        time.sleep(GAP_SECONDS)
        now = time.monotonic()
        self._counter.inc()
        return now


class Probe:
    """The coordinator's ε must be so small that every event causes a message."""

    def __init__(self, rig: Rig, address: str) -> None:
        self._site = rig.worker(_ProbeSite, address)
        self._readings = rig.enter_context(Client(address)).watch(_NAME)
        self._events = 0
        self.delay_seconds()  # The first event connects.

    def delay_seconds(self) -> float:
        self._events += 1
        self._site.begin("count")
        while next(self._readings).estimate < self._events:
            pass
        return time.monotonic() - self._site.result()
