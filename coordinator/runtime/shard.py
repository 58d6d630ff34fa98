"""What one core can be asked about its counters. All that goes in and comes out is plain values."""

import asyncio
import heapq
from collections.abc import Iterator

from coordinator.core import steps, sums
from coordinator.core.family import Family
from coordinator.core.state import State
from coordinator.runtime.figures import EventsSinceStart, figures_of, sites_by_state
from coordinator.runtime.loop import Runtime
from coordinator.runtime.quota_figures import by_use, current_quotas, quota_reading
from coordinator.runtime.views import CounterFigures, Kind, Ranking, SiteFigures
from tallywire.reading import QuotaReading, Reading
from tallywire.series import Series, family_of, is_plain

# Between which the streams get their turn.
PAGE_COUNTERS = 500


class Shard:
    """A `time` picks the window. `flushed` says that `flush` has just returned."""

    def __init__(self, runtime: Runtime) -> None:
        self.runtime = runtime
        self.events = EventsSinceStart(runtime.core.state)

    async def kinds(self, name: str) -> list[Kind]:
        state = self.runtime.look()
        families = state.series.by_name.get(name, {})
        kinds = [Kind(each, False, tuple(sorted(f.label_keys))) for each, f in families.items()]
        return kinds + ([Kind("", True, None)] if name in state.counters.by_name else [])

    async def plain(self, names: list[str], exact: bool) -> list[Reading]:
        """Of those of the counters that exist."""
        if exact:
            readings: list[Reading] = await self.runtime.ask(steps.ReadExactly(names))
            return readings
        state = self.runtime.look()
        return [state.reading(c) for c in filter(None, map(state.counters.by_name.get, names))]

    async def lone(self, name: str) -> Reading | None:
        """Of a name that has a plain counter, and no other series in this shard."""
        state = self.runtime.look()
        counter = None if name in state.series.by_name else state.counters.by_name.get(name)
        return state.reading(counter) if counter else None

    async def flush(self) -> None:
        await self.runtime.ask(steps.FlushSites())

    async def total(self, selection: Series, time: float, flushed: bool) -> tuple[Reading, bool]:
        """Also says whether any series without a window matches."""
        state, span = self.runtime.look(), selection.span_at(time)
        family = state.series.families.get(selection.family)
        matches = bool(family and any(family.keys_among(family.counters, selection)))
        return sums.total(state, selection, span, flushed), matches

    async def top(self, selection: Series, time: float, flushed: bool, count: int) -> list[Reading]:
        return sums.top(self.runtime.look(), selection, selection.span_at(time), flushed, count)

    async def history(
        self, selection: Series, time: float, flushed: bool, count: int
    ) -> list[Reading]:
        assert selection.window is not None
        request = steps.ReadHistory(selection, selection.window.up_to(time, count), flushed)
        readings: list[Reading] = await self.runtime.ask(request)
        return readings

    async def everything(self, time: float, exact: bool) -> list[Reading]:
        """A reading for each series, in no order."""
        state, readings = self.runtime.look(), []
        if exact:
            await self.plain([], True)  # Waits for an earlier run's sites, which may bring more.
            await self.flush()
        for page in _pages(list(filter(is_plain, state.counters.by_name))):
            readings += await self.plain(page, exact)
            await asyncio.sleep(0)
        for family in list(state.series.families.values()):
            for page in _pages(list(family.carried or family.counters)):
                span = family.series.span_at(time)
                readings += sums.each(self.runtime.look(), family, page, span, exact)
                await asyncio.sleep(0)
        return readings

    async def busiest(self, time: float, words: list[str], count: int) -> Ranking:
        """The series with the highest totals now, among those whose keys hold all the words."""
        state = self.runtime.look()
        totals = {key: counter.estimate for key, counter in state.counters.by_name.items()}
        for family in state.series.windowed:
            totals |= dict.fromkeys(family.carried, 0)
            if (span := family.series.span_at(time)) and (period := family.periods.get(span[0])):
                totals |= {key: counter.estimate for key, counter in period.counters.items()}
        keys = list(totals)
        for word in words:
            keys = [key for key in keys if word in key.casefold()]
        ranked = heapq.nsmallest(count, keys, key=lambda key: (-totals[key], key))
        return Ranking(len(totals), len(keys), [_reading(state, key, time) for key in ranked])

    async def quotas(self, choice: Series, time: float, top: int) -> list[QuotaReading]:
        """In no order. With a `top`, so many of the most used."""
        readings = []
        for number, quota in enumerate(current_quotas(self.runtime.look(), time, choice), 1):
            readings.append(quota_reading(quota))
            if number % PAGE_COUNTERS == 0:
                await asyncio.sleep(0)
        return heapq.nsmallest(top, readings, key=by_use) if top else readings

    async def figures(self, key: str) -> CounterFigures | None:
        """For a series without a window."""
        state = self.runtime.look()
        counter = state.counters.by_name.get(key)
        return figures_of(state, counter) if counter else None

    async def sites(self, most: int, key: str | None) -> tuple[dict[str, int], list[SiteFigures]]:
        """How many are in each state, and some with their shares of a counter, the stale first."""
        state = self.runtime.look()
        table, counter = state.sites, state.counters.by_name.get(key or "")
        stale, every = table.stale_since(), table.by_incarnation.values()
        listed = []
        for site in heapq.nsmallest(most, every, key=lambda site: (site not in stale, site.name)):
            account = site.accounts.get(counter) if counter else None
            seconds = state.now - stale[site] if site in stale else None
            share = account.estimate if account else None
            listed.append(SiteFigures(site.name, seconds, share, site.incarnation))
        return sites_by_state(state), listed

    async def delete(self, name: str) -> None:
        await self.runtime.ask(steps.Delete(name))

    async def delete_series(self, selection: Series) -> None:
        await self.runtime.ask(steps.DeleteSeries(selection))

    async def write_off(self, name: str | None) -> None:
        await self.runtime.ask(steps.WriteOff(name))

    async def write_off_series(self, families: list[Series]) -> None:
        await self.runtime.ask(steps.WriteOffSeries(families))


def _reading(state: State, key: str, time: float) -> Reading:
    if is_plain(key):
        return state.reading(state.counters.by_name[key])
    family: Family = state.series.families[family_of(key)]
    return sums.each(state, family, [key], family.series.span_at(time), False)[0]


def _pages(keys: list[str]) -> Iterator[list[str]]:
    return (keys[start : start + PAGE_COUNTERS] for start in range(0, len(keys), PAGE_COUNTERS))
