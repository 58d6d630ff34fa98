"""What the page shows, as JSON values. The size does not grow with the counters or the sites.

Totals are strings, as a browser rounds numbers above 2^53.
"""

import heapq
import itertools
import time
from typing import Any

from coordinator.core.counter import Counter
from coordinator.runtime.loop import Runtime, clock
from coordinator.web.metrics import sites_by_state
from coordinator.web.page.history import MAX_TRACES, History, Trace
from tallywire.messages import PROTOCOL_MESSAGES
from tallywire.wire.codec import KINDS
from tallywire.wire.traffic import TAG_BITS, gamma_bits

MAX_LISTED_COUNTERS = 50
MAX_LISTED_SITES = 100
MAX_ATTACKS_FOLLOWED = MAX_TRACES // 4

# The shortest message that could report an event: a type tag and the first counter's id.
_EVENT_BITS = TAG_BITS + gamma_bits(0)
_PROTOCOL_TYPES = {KINDS[plain].name for plain in PROTOCOL_MESSAGES}


class PageState:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._hub = hub = runtime.hub
        self._history = History()
        # Setting the system's clock must not reorder the points.
        self._epoch = time.time() - clock()
        # Traffic counts from start-up, so the events that it is compared with do too.
        self._restored = {c.generation: c.protocol.estimate for c in hub.counters.values()}

    def sample(self) -> None:
        """Adds a point to every trace. An attack is followed before anyone opens the page."""
        for generation in self._attacked():
            self._history.follow(generation)
        for generation, trace in list(self._history.traces.items()):
            if counter := self._hub.catalog.by_generation.get(generation):
                self._add_point(counter, trace)
            else:
                del self._history.traces[generation]

    def describe(self, name: str, search: str, since_ms: int) -> dict[str, Any]:
        """The state around the counter of that name; without a name, the most interesting one."""
        counter = self._hub.counters.get(name) if name else self._default_counter()
        return {
            "now_ms": self._now_ms(),
            "protocol": self._hub.settings.protocol,
            "epsilon": self._hub.settings.epsilon,
            "fault": self._runtime.fault,
            "counters": self._counters(search),
            "chosen": counter and self._chosen(counter, since_ms),
            "cost": self._cost(),
            "sites": self._sites(counter),
        }

    def _now_ms(self) -> int:
        return int(1000 * (self._epoch + clock()))

    def _attacked(self) -> list[int]:
        """The generations of the latest counters to be attacked, the newest first."""
        return list(itertools.islice(reversed(self._runtime.true_counts), MAX_ATTACKS_FOLLOWED))

    def _default_counter(self) -> Counter | None:
        counters = self._hub.counters
        attacked = filter(None, map(self._hub.catalog.by_generation.get, self._attacked()))
        return next(attacked, None) or counters.get(min(counters, default=""))

    def _add_point(self, counter: Counter, trace: Trace) -> None:
        supplied = self._runtime.true_counts.get(counter.generation)
        trace.add(self._now_ms(), self._hub.reading(counter, clock()), supplied)

    def _counters(self, search: str) -> dict[str, Any]:
        counters, wanted = self._hub.counters, search.strip().casefold()
        names = [name for name in counters if wanted in name.casefold()]
        # A name that is typed in full comes first, however many longer ones contain it.
        first = [search] if search in counters else []
        listed = dict.fromkeys(first + heapq.nsmallest(MAX_LISTED_COUNTERS - len(first), names))
        return {
            "total": len(counters),
            "matching": len(names),
            "listed": [
                {"name": name, "estimate": str(counters[name].reading().estimate)}
                for name in listed
            ],
        }

    def _chosen(self, counter: Counter, since_ms: int) -> dict[str, Any]:
        trace = self._history.follow(counter.generation)
        self._add_point(counter, trace)
        reading = self._hub.reading(counter, clock())
        # The figures are those of the last point, so that the estimate and the truth are a pair.
        last = trace.points[-1]
        return {
            "name": counter.name,
            "generation": str(counter.generation),
            "estimate": str(last.estimate),
            "low": str(last.low),
            "high": str(last.high),
            "true_count": None if last.true_count is None else str(last.true_count),
            "exact": reading.exact and last.low == last.high,
            "stale_sites": reading.stale_sites,
            "lost_sites": reading.lost_sites,
            "step": counter.protocol.step,
            "rounds": counter.protocol.rounds,
            "first_ms": trace.points[0].time_ms,
            "points": [point for point in trace.points if point.time_ms >= since_ms],
        }

    def _events_since_start(self) -> int:
        events = sum(counter.protocol.estimate for counter in self._hub.counters.values())
        for generation, trace in self._history.traces.items():
            counter = self._hub.catalog.by_generation.get(generation)
            if counter and trace.points and (true_count := trace.points[-1].true_count):
                # An estimate that an attack has inflated would flatter the saving.
                events += true_count - counter.protocol.estimate
        alive = self._restored.keys() & self._hub.catalog.by_generation.keys()
        return max(0, events - sum(self._restored[generation] for generation in alive))

    def _cost(self) -> dict[str, Any]:
        events = self._events_since_start()
        return {
            "every_event": {"messages": events, "bits": events * _EVENT_BITS},
            "types": [
                {
                    "name": name,
                    "direction": direction,
                    "of_protocol": name in _PROTOCOL_TYPES,
                    "messages": cost.messages,
                    "bits": cost.bits,
                }
                for (direction, name), cost in self._runtime.traffic.by_type().items()
                if cost.messages
            ],
        }

    def _sites(self, counter: Counter | None) -> dict[str, Any]:
        roster = self._hub.roster
        stale = roster.stale_since()
        listed = []
        for member in heapq.nsmallest(
            MAX_LISTED_SITES, roster.members.values(), key=lambda m: (m not in stale, m.name)
        ):
            account = counter and member.accounts.get(counter)
            listed.append(
                {
                    "name": member.name,
                    "stale_seconds": int(clock() - stale[member]) if member in stale else None,
                    "estimate": account and account.estimate,
                }
            )
        return {**sites_by_state(self._hub), "listed": listed}
