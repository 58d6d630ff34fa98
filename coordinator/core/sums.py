"""Readings of selections of series. Each claims no more than the coordinator knows."""

import heapq
from collections.abc import Collection
from operator import attrgetter

from coordinator.core.counter import GlobalCounter
from coordinator.core.coverage import Doubt
from coordinator.core.family import Family
from coordinator.core.state import State
from tallywire.protocols.settings import band
from tallywire.reading import MAX_PUBLISHED, Reading
from tallywire.series import Series, series_of
from tallywire.windows import moment

Span = tuple[int, int] | None

_NAME = attrgetter("name")


def doubt_of(state: State, selection: Series, span: Span) -> Doubt:
    """For any of its family's series in that window, be they in memory or in the store."""
    coverage, recovery = state.coverage, state.recovery
    doubt = coverage.doubt(selection.name, selection.family, span, state.now, state.wall)
    family = state.series.families.get(selection.family)
    if span is None:
        is_forgotten = recovery.has_forgotten
    else:
        # The sites of an earlier run that are not back are given up after the usual time.
        given_up = state.born + state.limits.lost_after_seconds
        is_forgotten = recovery.missing_sites > 0 and span[0] < given_up
        # A site whose clock has stepped back opens a window again before it tells the time.
        if family and (period := family.periods.get(span[0])) and period.open_accounts:
            doubt = doubt._replace(is_final=False)
    is_forgotten &= selection.family not in coverage.written_off
    is_unsure = state.now < recovery.unsure_until
    last_dropped = state.series.last_dropped.get(selection.window_id, -1)
    is_dropped = bool(span and span[0] <= max(last_dropped, family.kept_from - 1 if family else -1))
    if is_forgotten or is_unsure or is_dropped:
        return doubt._replace(is_bounded=False, is_final=doubt.is_final and not is_unsure)
    return doubt


def is_in_store(family: Family | None, span: Span) -> bool:
    return bool(family and span and span[0] in family.stored)


def total(state: State, selection: Series, span: Span, flushed: bool) -> Reading:
    """From memory. `flushed` says that the sites have just told their exact totals."""
    counters, doubt = _selected(state, selection, span)
    return _reading(state, selection, span, counters, doubt, flushed)


def top(state: State, selection: Series, span: Span, flushed: bool, count: int) -> list[Reading]:
    counters, doubt = _selected(state, selection, span)
    totals = [c.books.known for c in counters] if flushed else [c.estimate for c in counters]
    least = min(heapq.nlargest(count, totals), default=0)
    larger = sorted((-n, c.name, c) for n, c in zip(totals, counters, strict=True) if n > least)
    # Equal ones go by their keys, so that every coordinator picks the same. They may be nearly all.
    equal = [c for n, c in zip(totals, counters, strict=True) if n == least]
    chosen = [c for _, _, c in larger] + heapq.nsmallest(count - len(larger), equal, _NAME)
    return [_reading(state, series_of(c.name), span, [c], doubt, flushed) for c in chosen]


def each(
    state: State, family: Family, keys: Collection[str], span: Span, flushed: bool
) -> list[Reading]:
    """A reading for each of these series alone, if it is still in memory."""
    doubt, table = _doubt_in_memory(state, family.series, span), _table(family, span)
    return [
        _reading(state, series_of(key), span, [table[key]] if key in table else [], doubt, flushed)
        for key in keys
        if key in table or key in family.carried
    ]


def stored(
    state: State, selection: Series, span: Span, doubt: Doubt, total: int | None, is_kept: bool
) -> Reading:
    """`total` is None where the store has had to drop the window."""
    if total is None or not is_kept:
        doubt = doubt._replace(is_bounded=False)
    return _claim(state, selection, span, doubt, (total or 0, total or 0, True), 0)


def _table(family: Family | None, span: Span) -> dict[str, GlobalCounter]:
    if family is None:
        return {}
    if span is None:
        return family.counters
    period = family.periods.get(span[0])
    return period.counters if period else {}  # type: ignore[return-value]


def _doubt_in_memory(state: State, selection: Series, span: Span) -> Doubt:
    doubt = doubt_of(state, selection, span)
    # The current window has left memory only if a clock has stepped.
    is_partial = is_in_store(state.series.families.get(selection.family), span)
    return doubt._replace(is_bounded=False) if is_partial else doubt


def _selected(state: State, selection: Series, span: Span) -> tuple[list[GlobalCounter], Doubt]:
    family = state.series.families.get(selection.family)
    counters = family.select(_table(family, span), selection) if family else []
    return counters, _doubt_in_memory(state, selection, span)


def _reading(
    state: State,
    selection: Series,
    span: Span,
    counters: list[GlobalCounter],
    doubt: Doubt,
    flushed: bool,
) -> Reading:
    estimate = known = 0
    exact = bounded = True
    sites: set[object] = set()
    most_sites = len(state.coverage.until) - len(state.coverage.absent)
    for counter in counters:
        books = counter.books
        figure, is_exact = counter.figure()
        known += books.known
        estimate += figure if figure > books.known else books.known
        exact &= is_exact
        bounded = bounded and counter.is_bounded
        if len(sites) < most_sites:
            sites.update([account.outlet for account in books.online])
    if doubt.is_bounded and (flushed or doubt.is_final):
        estimate, exact, bounded = known, True, True
    doubt = doubt._replace(is_bounded=doubt.is_bounded and bounded)
    return _claim(state, selection, span, doubt, (estimate, known, exact), len(sites))


def _claim(
    state: State,
    selection: Series,
    span: Span,
    doubt: Doubt,
    figures: tuple[int, int, bool],
    sites: int,
) -> Reading:
    estimate, known, exact = figures
    # A site whose clock is behind may still be counting in a window that has ended.
    exact &= doubt.is_bounded and (doubt.is_final or span is None or span[1] > state.wall)
    low, high = (estimate, estimate) if exact else band(estimate, state.settings.epsilon)
    estimate, low, high = (min(n, MAX_PUBLISHED) for n in (estimate, max(low, known), high))
    window = selection.window
    return Reading(
        selection.name,
        *(estimate, low, high, exact, sites, doubt.stale_sites, doubt.lost_sites),
        bounded=doubt.is_bounded,
        labels=selection.labels,
        window=window.length if window else None,
        window_start=span and moment(span[0]),
        window_end=span and moment(span[1]),
        final=doubt.is_final,
    )
