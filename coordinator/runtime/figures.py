"""The figures of a core's series, for the metrics and the page."""

import asyncio
from collections.abc import Iterator, Mapping

from coordinator.core import sums
from coordinator.core.counter import GlobalCounter
from coordinator.core.family import Family
from coordinator.core.state import State
from coordinator.runtime.views import CounterFigures
from tallywire.series import is_plain

# Between which the streams get their turn.
PAGE_COUNTERS = 2_000


class EventsSinceStart:
    """What to compare the traffic with, which also counts from start-up."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._restored = {c.generation: c.estimate for c in state.counters.by_name.values()}
        self._restored_in_windows = sum(c.estimate for c in self._window_counters())

    async def total(self, truths: Mapping[tuple[str, int], int]) -> int:
        """`truths` replace the estimates of counters, by name and generation."""
        # All at one moment, so that a window that closes meanwhile counts once.
        lasting, windowed = list(self._state.counters.by_name.values()), self._window_counters()
        events = self._state.series.closed_events - self._restored_in_windows
        for start in range(0, max(len(lasting), len(windowed)), PAGE_COUNTERS):
            page = slice(start, start + PAGE_COUNTERS)
            events += sum(counter.estimate for counter in windowed[page])
            for counter in lasting[page]:
                events += truths.get((counter.name, counter.generation)) or counter.estimate
                events -= self._restored.get(counter.generation, 0)
            await asyncio.sleep(0)
        return max(0, events)

    def _window_counters(self) -> list[GlobalCounter]:
        periods = [p for family in self._state.series.windowed for p in family.periods.values()]
        return [counter for period in periods for counter in period.counters.values()]


def figures_of(state: State, counter: GlobalCounter, bounded: bool | None = None) -> CounterFigures:
    """For one without a window."""
    bounded = state.is_bounded(counter) if bounded is None else bounded and counter.is_bounded
    name, protocol, confirmed = counter.name, counter.protocol, state.writes.confirmed(counter)
    return CounterFigures(
        name,
        counter.generation,
        counter.estimate,
        confirmed,
        bounded,
        protocol.rounds,
        protocol.step,
    )


def all_figures(state: State) -> Iterator[CounterFigures]:
    """The plain counters first, and then the others in the order in which they came."""
    bounded = None if state.has_doubts else True
    for counter in list(state.counters.by_name.values()):
        if is_plain(counter.name):
            yield figures_of(state, counter, bounded)
    for family in list(state.series.families.values()):
        span = family.series.span_at(state.wall)
        bounded = sums.doubt_of(state, family.series, span).is_bounded
        for counter in list(family.counters.values()):
            yield figures_of(state, counter, bounded)
        if span is not None:
            yield from _windowed(state, family, span[0], bounded)


def sites_by_state(state: State) -> dict[str, int]:
    stale, every = len(state.sites.stale_since()), len(state.sites.by_incarnation)
    return {"connected": every - stale, "stale": stale, "lost": _lost_sites(state)}


def _lost_sites(state: State) -> int:
    """Those that keep a current reading from being exact."""
    lost = 0
    for family in state.series.families.values() if state.coverage.gaps else ():
        span = family.series.span_at(state.wall)
        lost = max(lost, sums.doubt_of(state, family.series, span).lost_sites)
    return max(lost, state.sites.lost)


def _windowed(state: State, family: Family, start: int, bounded: bool) -> Iterator[CounterFigures]:
    last_span = family.series.span_at(family.last_end - 1)
    has_last = family.is_last_final and sums.doubt_of(state, family.series, last_span).is_bounded
    for key in list(family.carried):
        if (confirmed := family.carried.get(key)) is None:
            continue
        estimate, rounds, step = 0, 0, 1
        for period in family.periods.values():
            if period.is_whole and (counter := period.counters.get(key)):
                confirmed += state.writes.confirmed(counter)
                if period.start == start:
                    estimate, protocol = counter.estimate, counter.protocol
                    rounds, step = protocol.rounds, protocol.step
        last = family.last.get(key, 0) if has_last and family.last else None
        yield CounterFigures(key, 0, estimate, confirmed, bounded, rounds, step, last)
