"""A counter's total at one moment."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

from tallywire.labels import NO_LABELS, Labels

if TYPE_CHECKING:
    from datetime import datetime

MAX_PUBLISHED = 2**64 - 1


@dataclass(frozen=True, slots=True)
class Reading:
    """The estimate, and the true totals from `low` to `high` that are within ε of it.

    `exact` says that it holds no sampling error, and that no site is stale or lost. `sites` counts
    the sites that have the counter open and are answering. Unless it is `bounded`, some events may
    be missing, and the total is only known to be at least `low`.

    It covers the series that have its `labels`, from `window_start` until `window_end` if they have
    a window. That is `final` once every site has handed in its totals for it.
    """

    counter: str
    estimate: int
    low: int
    high: int
    exact: bool
    sites: int
    stale_sites: int
    lost_sites: int
    bounded: bool = True
    labels: Labels = NO_LABELS
    window: str | None = None
    window_start: "datetime | None" = None
    window_end: "datetime | None" = None
    final: bool = False


@dataclass(frozen=True, slots=True)
class QuotaReading:
    """One quota in its current window.

    `limit` is the last that a site has stated, and `held` is granted and not known to be used.
    `refused` and `unguaranteed` are numbers of decisions.
    """

    quota: str
    labels: Labels
    window: str | None
    window_start: "datetime | None"
    window_end: "datetime | None"
    limit: int
    used: int
    held: int
    refused: int
    unguaranteed: int


def json_fields(value: Any) -> dict[str, Any]:
    """The fields of a Reading or a QuotaReading, as JSON values."""
    values = {field.name: getattr(value, field.name) for field in fields(value)}
    for name in ("window_start", "window_end"):
        values[name] = values[name] and values[name].isoformat().replace("+00:00", "Z")
    return values


def add_readings(parts: Sequence[Reading]) -> Reading:
    """The reading of several parts of one selection, which the same sites feed."""
    if len(parts) == 1:
        return parts[0]
    sums = ("estimate", "low", "high")
    values: dict[str, Any] = {
        n: min(sum(getattr(p, n) for p in parts), MAX_PUBLISHED) for n in sums
    }
    values |= {n: max(getattr(p, n) for p in parts) for n in ("sites", "stale_sites", "lost_sites")}
    values |= {n: all(getattr(p, n) for p in parts) for n in ("exact", "bounded", "final")}
    return replace(parts[0], **values)


def narrowed(
    readings: list[Reading], labels: Labels, window: str | None, top: int | None
) -> list[Reading]:
    """Those of a list of all series that have these labels and this window, or the largest."""
    readings = [
        r for r in readings if labels.items() <= r.labels.items() and window in (None, r.window)
    ]
    return readings if top is None else sorted(readings, key=lambda r: -r.estimate)[: max(top, 0)]
