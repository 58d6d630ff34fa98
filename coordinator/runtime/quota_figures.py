"""The figures of a core's quotas."""

from collections.abc import Iterator

from coordinator.core.quota import Quota
from coordinator.core.state import State
from tallywire.reading import MAX_PUBLISHED, QuotaReading
from tallywire.series import Series, name_of, series_of
from tallywire.windows import moment


def current_quotas(state: State, time: float, choice: Series | None = None) -> Iterator[Quota]:
    """Of a choice, the labels count, and the name unless that is empty."""
    name, marks = (choice.name, choice.marks) if choice else ("", ())
    for quota in list(state.quotas.quotas.values()):
        is_named = not name or name_of(quota.key) == name
        if is_named and quota.start <= time < quota.end and all(m in quota.key for m in marks):
            yield quota


def quota_reading(quota: Quota) -> QuotaReading:
    series, totals = series_of(quota.key), quota.totals
    figures = (totals.used, totals.spent - totals.used, totals.refused, totals.unguaranteed)
    used, held, refused, unguaranteed = (min(max(n, 0), MAX_PUBLISHED) for n in figures)
    length = start = end = None
    if window := series.window:
        length, start, end = window.length, moment(quota.start), moment(int(quota.end))
    place = (series.name, series.labels, length, start, end)
    return QuotaReading(*place, quota.limit, used, held, refused, unguaranteed)


def by_name(reading: QuotaReading) -> tuple[object, ...]:
    return reading.quota, reading.window or "", list(reading.labels.items())


def by_use(reading: QuotaReading) -> tuple[object, ...]:
    return -reading.used, by_name(reading)
