"""Times single events on their way from a site to a watcher, each in a process of its own."""

import time

from benchmarks.fleet import prompt_site
from benchmarks.rig import Rig
from tallywire import Client

# Long enough for every process on the path to fall asleep again.
GAP_SECONDS = 0.005
_NAME = "probe"


class _ProbeSite:
    def __init__(self, address: str) -> None:
        self._counter = prompt_site(address).counter(_NAME)

    def count(self) -> float:
        time.sleep(GAP_SECONDS)
        now = time.monotonic()
        self._counter.inc()
        return now


class _Watcher:
    def __init__(self, address: str) -> None:
        self._readings = Client(address).watch(_NAME)

    def time_of(self, total: int) -> float:
        while next(self._readings).estimate < total:
            pass
        return time.monotonic()


class Probe:
    """The coordinator's ε must be so small that every event causes a message."""

    def __init__(self, rig: Rig, address: str) -> None:
        self.site = rig.worker(_ProbeSite, address)
        self._watcher = rig.worker(_Watcher, address)
        self._events = 0
        self.delay_seconds()  # The first event connects.

    def delay_seconds(self) -> float:
        self._events += 1
        self._watcher.begin("time_of", self._events)
        self.site.begin("count")
        return self._watcher.result() - self.site.result()
