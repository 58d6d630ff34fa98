"""What the page shows, as JSON values. The size does not grow with the series or the sites.

Totals are strings, as a browser rounds numbers above 2^53.
"""

import contextlib
import itertools
import time
from typing import Any, NamedTuple

from coordinator.runtime.choice import Choice, choose
from coordinator.runtime.queries import Queries
from coordinator.runtime.views import Ranking
from coordinator.web.page.answers import Answers
from coordinator.web.page.history import MAX_TRACES, History, Trace
from tallywire.errors import TallywireError
from tallywire.labels import split_pairs
from tallywire.messages import PROTOCOL_MESSAGES
from tallywire.reading import QuotaReading, Reading
from tallywire.series import Series, is_plain
from tallywire.wire.codec import KINDS
from tallywire.wire.traffic import TAG_BITS, gamma_bits

MAX_LISTED_COUNTERS = 50
MAX_LISTED_SITES = 100
MAX_LISTED_QUOTAS = 10
MAX_SEARCH_WORDS = 10
MAX_BARS = 30
MAX_ATTACKS_FOLLOWED = MAX_TRACES // 4

# The shortest message that could report an event: a type tag and the first counter's id.
_EVENT_BITS = TAG_BITS + gamma_bits(0)
_PROTOCOL_TYPES = {KINDS[plain].name for plain in PROTOCOL_MESSAGES}


class Question(NamedTuple):
    """What a browser asks, unchecked."""

    name: str
    labels: list[str]  # Each as KEY=VALUE.
    window: str
    is_wanted: bool  # Otherwise the page chose it, and may choose another.
    search: str
    trace_id: str  # The browser has that trace's points from before `since_ms`.
    since_ms: int


class _Found(NamedTuple):
    selection: Series
    reading: Reading
    is_sum: bool


class PageState:
    def __init__(self, queries: Queries) -> None:
        self._queries = queries
        self._readings = queries.readings
        self._history = History()
        # Setting the system's clock must not reorder the points.
        self._epoch = time.time() - time.monotonic()
        self._rankings = Answers[Ranking]()
        self._sums = Answers[_Found]()
        self._windows = Answers[list[Reading]]()
        self._events = Answers[int]()
        self._used_quotas = Answers[list[QuotaReading]]()

    async def sample(self) -> None:
        """Adds a point to the plain counters' traces. An attack is followed before anyone looks.

        The others get theirs only while someone looks, as each may be a sum of many series.
        """
        names = dict.fromkeys([*self._attacked(), *filter(is_plain, self._history.traces)])
        for name in names:
            try:
                if not (await self._readings.resolve(Choice(name))).has_series:
                    await self._add_point(await self._find(Choice(name)))
            except TallywireError:
                self._history.traces.pop(name, None)

    async def describe(self, question: Question) -> dict[str, Any]:
        queries, problem = self._queries, None
        try:
            found = await self._choose(question)
            chosen = found and await self._chosen(found, question)
        except TallywireError as error:
            found, chosen, problem = None, None, str(error)
        return {
            "chosen": chosen,
            "problem": problem,
            "now_ms": self._now_ms(),
            "protocol": queries.settings.protocol,
            "epsilon": queries.settings.epsilon,
            "fault": queries.fault,
            "counters": await self._counters(question.search),
            "quotas": await self._quotas(),
            "cost": await self._cost(),
            "sites": await self._sites(found.selection.key if found and not found.is_sum else None),
        }

    def _now_ms(self) -> int:
        return int(1000 * (self._epoch + time.monotonic()))

    def _attacked(self) -> list[str]:
        """The latest counters to be attacked, the newest first."""
        return list(itertools.islice(reversed(self._queries.true_counts), MAX_ATTACKS_FOLLOWED))

    async def _choose(self, question: Question) -> _Found | None:
        """Unless one is wanted: the latest under attack, the one on show, or else the busiest."""

        def asked() -> Choice:
            return choose(question.name, split_pairs(question.labels, "label"), question.window)

        if question.is_wanted:
            return await self._find(asked())
        for name in self._attacked():
            with contextlib.suppress(TallywireError):
                return await self._find(Choice(name))
        with contextlib.suppress(TallywireError):
            return await self._find(asked())
        for reading in (await self._busiest([])).readings[:1]:
            return await self._find(_identity(reading))
        return None

    async def _find(self, choice: Choice) -> _Found:
        selection, _, has_series, _ = await self._readings.resolve(choice)

        async def find() -> _Found:
            parts = await self._readings.top(choice, 2) if has_series else []
            is_sum = any(part.labels != choice.labels for part in parts)
            return _Found(selection, await self._readings.get(choice), is_sum)

        return await (self._sums.get(selection, find) if has_series else find())

    async def _busiest(self, words: list[str]) -> Ranking:
        return await self._rankings.get(
            tuple(words), lambda: self._readings.busiest(words, MAX_LISTED_COUNTERS)
        )

    async def _add_point(self, found: _Found) -> tuple[Trace, dict[str, int]]:
        """Also gives the protocol's figures, which a sum or a window does not have."""
        key, reading = found.selection.key, found.reading
        figures = None if found.is_sum else await self._queries.figures(key)
        start = int(reading.window_start.timestamp()) if reading.window_start else 0
        trace = self._history.follow(key, figures.generation if figures else start)
        trace.add(self._now_ms(), reading, self._queries.true_counts.get(key) if figures else None)
        return trace, {"step": figures.step, "rounds": figures.rounds} if figures else {}

    async def _counters(self, search: str) -> dict[str, Any]:
        ranking = await self._busiest(search.split()[:MAX_SEARCH_WORDS])
        listed = [_row(reading) for reading in ranking.readings]
        # A name that is typed in full comes first, however many busier ones contain it.
        with contextlib.suppress(TallywireError):
            _, reading, is_sum = await self._find(choose(search))
            if is_sum:
                listed.insert(0, _row(reading) | {"is_sum": True})
            else:
                others = (r for r in ranking.readings if _identity(r) != _identity(reading))
                listed = [_row(r) for r in [reading, *others][: len(listed)]]
        return {"total": ranking.total, "matching": ranking.matching, "listed": listed}

    async def _quotas(self) -> dict[str, Any]:
        readings = await self._used_quotas.latest(
            None, lambda: self._readings.quotas(top=MAX_LISTED_QUOTAS + 1)
        )
        rows = [_quota_row(reading) for reading in readings or ()]
        return {"listed": rows[:MAX_LISTED_QUOTAS], "has_more": len(rows) > MAX_LISTED_QUOTAS}

    async def _chosen(self, found: _Found, question: Question) -> dict[str, Any]:
        trace, figures = await self._add_point(found)
        since_ms = question.since_ms if question.trace_id == trace.id else 0
        # The figures are those of the last point, so that the estimate and the truth are a pair.
        reading, last = found.reading, trace.points[-1]
        return {
            **_row(reading),
            **figures,
            "is_sum": found.is_sum,
            "estimate": str(last.estimate),
            "low": str(last.low),
            "high": str(last.high),
            "true_count": None if last.true_count is None else str(last.true_count),
            "exact": reading.exact and last.low == last.high,
            "bounded": reading.bounded,
            "stale_sites": reading.stale_sites,
            "lost_sites": reading.lost_sites,
            "trace_id": trace.id,
            "first_ms": trace.points[0].time_ms,
            "points": [point for point in trace.points if point.time_ms >= since_ms],
            "windows": await self._past_windows(found),
        }

    async def _past_windows(self, found: _Found) -> dict[str, Any] | None:
        selection, current, _ = found
        if (window := selection.window) is None:
            return None
        choice = Choice(selection.name, selection.labels, window.length)
        count = min(MAX_BARS, self._queries.limits.keep_windows + 1)
        try:
            past = await self._windows.latest(
                selection, lambda: self._readings.history(choice, count)
            )
            note = "" if past else "Reading the past windows…"
        except TallywireError as error:
            past, note = None, f"The coordinator cannot give the past windows: {error}."
        # The history may be older than the current window's reading, or newer.
        bars = {bar["start_ms"]: bar for bar in map(_bar, past or ())}
        if not bars.get((bar := _bar(current))["start_ms"], {}).get("final"):
            bars[bar["start_ms"]] = bar
        newest = [bars[start] for start in sorted(bars)[-count:]]
        return {"timezone": window.timezone, "bars": newest, "note": note}

    async def _cost(self) -> dict[str, Any]:
        # An estimate that an attack has inflated would flatter the saving.
        truths = {
            (key, trace.generation): truth
            for key, trace in self._history.traces.items()
            if trace.points and (truth := trace.points[-1].true_count)
        }
        events = (
            await self._events.latest(None, lambda: self._queries.events_since_start(truths)) or 0
        )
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

    async def _sites(self, key: str | None) -> dict[str, Any]:
        by_state, sites = await self._queries.sites(MAX_LISTED_SITES, key)
        listed = [
            {
                "name": site.name,
                "stale_seconds": None if site.stale_seconds is None else int(site.stale_seconds),
                "estimate": site.estimate,
            }
            for site in sites
        ]
        return {**by_state, "listed": listed}


def _identity(reading: Reading) -> Choice:
    return Choice(reading.counter, reading.labels, reading.window)


def _row(reading: Reading) -> dict[str, Any]:
    row = {"name": reading.counter, "labels": reading.labels, "window": reading.window}
    return {key: value for key, value in row.items() if value} | {"estimate": str(reading.estimate)}


def _quota_row(reading: QuotaReading) -> dict[str, Any]:
    row = {"name": reading.quota, "labels": reading.labels, "window": reading.window}
    figures = ("limit", "used", "refused", "unguaranteed")
    return row | {name: str(getattr(reading, name)) for name in figures}


def _bar(reading: Reading) -> dict[str, Any]:
    assert reading.window_start and reading.window_end
    return {
        "start_ms": int(1000 * reading.window_start.timestamp()),
        "end_ms": int(1000 * reading.window_end.timestamp()),
        "total": str(reading.estimate if reading.bounded else reading.low),
        "exact": reading.exact,
        "final": reading.final,
        "bounded": reading.bounded,
    }
