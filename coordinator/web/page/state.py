"""What the page shows, as JSON values. The size does not grow with the counters or the sites.

Totals are strings, as a browser rounds numbers above 2^53.
"""

import heapq
import itertools
import time
from typing import Any

from coordinator.runtime.queries import Queries
from coordinator.runtime.views import CounterFigures
from coordinator.web.page.history import MAX_TRACES, History, Trace
from tallywire.messages import PROTOCOL_MESSAGES
from tallywire.reading import Reading
from tallywire.wire.codec import KINDS
from tallywire.wire.traffic import TAG_BITS, gamma_bits

MAX_LISTED_COUNTERS = 50
MAX_LISTED_SITES = 100
MAX_ATTACKS_FOLLOWED = MAX_TRACES // 4

# The shortest message that could report an event: a type tag and the first counter's id.
_EVENT_BITS = TAG_BITS + gamma_bits(0)
_PROTOCOL_TYPES = {KINDS[plain].name for plain in PROTOCOL_MESSAGES}


class PageState:
    def __init__(self, queries: Queries) -> None:
        self._queries = queries
        self._history = History()
        # Setting the system's clock must not reorder the points.
        self._epoch = time.time() - time.monotonic()
        # Traffic counts from start-up, so the events that it is compared with do too.
        self._restored = {c.generation: c.estimate for c in queries.all_figures()}

    def sample(self) -> None:
        """Adds a point to every trace. An attack is followed before anyone opens the page."""
        for counter in self._attacked():
            self._history.follow(counter.name, counter.generation)
        for name, trace in list(self._history.traces.items()):
            figures = self._queries.figures(name)
            if figures and figures.generation == trace.generation:
                self._add_point(name, trace)
            else:
                del self._history.traces[name]

    def describe(self, name: str, search: str, since_ms: int) -> dict[str, Any]:
        """The state around the counter of that name; without a name, the most interesting one."""
        queries = self._queries
        counter = queries.figures(name) if name else self._default_counter()
        return {
            "now_ms": self._now_ms(),
            "protocol": queries.settings.protocol,
            "epsilon": queries.settings.epsilon,
            "fault": queries.fault,
            "counters": self._counters(search),
            "chosen": counter and self._chosen(counter, since_ms),
            "cost": self._cost(),
            "sites": self._sites(counter),
        }

    def _now_ms(self) -> int:
        return int(1000 * (self._epoch + time.monotonic()))

    def _attacked(self) -> list[CounterFigures]:
        """The latest counters to be attacked, the newest first."""
        names = itertools.islice(reversed(self._queries.true_counts), MAX_ATTACKS_FOLLOWED)
        return list(filter(None, map(self._queries.figures, names)))

    def _default_counter(self) -> CounterFigures | None:
        attacked = next(iter(self._attacked()), None)
        return attacked or self._queries.figures(min(self._queries.names, default=""))

    def _add_point(self, name: str, trace: Trace) -> Reading:
        reading = self._queries.reading(name)
        assert reading is not None
        trace.add(self._now_ms(), reading, self._queries.true_counts.get(name))
        return reading

    def _counters(self, search: str) -> dict[str, Any]:
        every, wanted = self._queries.names, search.strip().casefold()
        names = [name for name in every if wanted in name.casefold()]
        # A name that is typed in full comes first, however many longer ones contain it.
        first = [search] if search in every else []
        listed = dict.fromkeys(first + heapq.nsmallest(MAX_LISTED_COUNTERS - len(first), names))
        return {
            "total": len(every),
            "matching": len(names),
            "listed": [
                {"name": reading.counter, "estimate": str(reading.estimate)}
                for reading in filter(None, map(self._queries.reading, listed))
            ],
        }

    def _chosen(self, counter: CounterFigures, since_ms: int) -> dict[str, Any]:
        trace = self._history.follow(counter.name, counter.generation)
        reading = self._add_point(counter.name, trace)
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
            "bounded": reading.bounded,
            "stale_sites": reading.stale_sites,
            "lost_sites": reading.lost_sites,
            "step": counter.step,
            "rounds": counter.rounds,
            "first_ms": trace.points[0].time_ms,
            "points": [point for point in trace.points if point.time_ms >= since_ms],
        }

    def _events_since_start(self) -> int:
        events = 0
        for counter in self._queries.all_figures():
            trace = self._history.traces.get(counter.name)
            is_traced = trace and trace.generation == counter.generation and trace.points
            # An estimate that an attack has inflated would flatter the saving.
            true_count = trace.points[-1].true_count if trace and is_traced else None
            events += (true_count or counter.estimate) - self._restored.get(counter.generation, 0)
        return max(0, events)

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
                for (direction, name), cost in self._queries.traffic.by_type().items()
                if cost.messages
            ],
        }

    def _sites(self, counter: CounterFigures | None) -> dict[str, Any]:
        listed = [
            {
                "name": site.name,
                "stale_seconds": None if site.stale_seconds is None else int(site.stale_seconds),
                "estimate": site.estimate,
            }
            for site in self._queries.sites(MAX_LISTED_SITES, counter.name if counter else None)
        ]
        return {**self._queries.sites_by_state(), "listed": listed}
