"""Tallywire beside Redis: one INCRBY for each event, and local sums pushed on a timer."""

import dataclasses
import os
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from benchmarks import shapes
from benchmarks.race import Result, race
from benchmarks.report import print_table, verdict
from benchmarks.senders import EveryEventSender, PushSender, TallywireSender
from benchmarks.shapes import TICK_SECONDS, Traffic
from tests.support.processes import SHARED

FLIGHTS = Path(os.environ.get("FLIGHTS") or SHARED / "data" / "flights.csv.gz")
PUSH_SECONDS = (0.1, 1, 10)
# For bursts, to find an interval that is as accurate. They are so busy that they race in pairs.
FAST_PUSH_SECONDS = ((0.024, 0.02), (0.016, 0.012))
IDLE_EVENTS_A_SITE = 30
# What one Python process can send one by one, with room for bursts.
SINGLE_EVENTS_A_SECOND = 10_000

COLUMNS = (
    "wire kB",
    "× ours",
    "payload kB",
    "× ours",
    "p99",
    "worst",
    "p99 from 0",
    "server CPU s",
)
OURS = "Tallywire auto"
EVERY_EVENT = "INCRBY per event"
TARGET_TIMES_EVERY_EVENT = 100
AIM_TIMES_PUSHING = 10


def pushers(intervals: Iterable[float]) -> dict[str, tuple[Any, ...]]:
    return {f"push every {seconds:g} s": (PushSender, seconds) for seconds in intervals}


def every_event(traffic: Traffic) -> Result:
    """A run a tenth as long with fewer events, whose costs are scaled up by the events."""
    ticks, events = len(traffic) // 10, int(traffic.sum())
    sent = min(events, round(ticks * TICK_SECONDS * SINGLE_EVENTS_A_SECOND))
    short = shapes.thinned(traffic, ticks, sent)
    result = race(short, {EVERY_EVENT: (EveryEventSender,)})[EVERY_EVENT]
    costs = ("wire_bytes", "payload_bytes", "cpu_seconds")
    scaled = {cost: getattr(result, cost) * events / sent for cost in costs}
    return dataclasses.replace(result, **scaled)


def compare(
    title: str, traffic: Traffic, fast: Iterable[Iterable[float]] = ()
) -> dict[str, Result]:
    ticks, sites = traffic.shape
    print(f"{title}: {traffic.sum():,} events at {sites} sites in {ticks * TICK_SECONDS:g} s")
    results = race(traffic, {OURS: (TallywireSender, {"linger": 0}), **pushers(PUSH_SECONDS)})
    for intervals in fast:
        results |= race(traffic, pushers(intervals))
    results[EVERY_EVENT] = every_event(traffic)
    print_results(results, results[OURS])
    return results


def print_results(results: dict[str, Result], ours: Result) -> None:
    print_table(
        ("", *COLUMNS),
        *(
            (
                name,
                f"{result.wire_bytes / 1000:,.0f}",
                f"{result.wire_bytes / ours.wire_bytes:,.2f}",
                f"{result.payload_bytes / 1000:,.0f}",
                f"{result.payload_bytes / ours.payload_bytes:,.2f}",
                f"{result.p99_error:.2%}",
                f"{result.worst_error:.2%}",
                f"{result.overall_p99_error:.2%}",
                f"{result.cpu_seconds:.2f}",
            )
            for name, result in results.items()
        ),
    )


def judge(name: str, results: dict[str, Result], target: int) -> None:
    theirs, ours = results[name], results[OURS]
    # By whichever way of counting is kinder to Redis.
    ratio = min(theirs.wire_bytes / ours.wire_bytes, theirs.payload_bytes / ours.payload_bytes)
    print(f"  {name}: {ratio:,.1f}× our bytes; target {target}× ({verdict(ratio >= target)})")


def rival_pusher(results: dict[str, Result]) -> str:
    """The cheapest whose worst error is no more than ours, or else the most accurate."""
    names = [name for name in results if name not in (OURS, EVERY_EVENT)]
    enough = max(results[OURS].worst_error, min(results[name].worst_error for name in names))
    accurate = [name for name in names if results[name].worst_error <= enough]
    return min(accurate, key=lambda name: results[name].wire_bytes)


def main(sites: int = 64, events: int = 10**7, seconds: float = 40, log: Path = FLIGHTS) -> None:
    if not shutil.which("redis-server"):
        print("skipped: redis-server is not installed")
        return
    ticks = round(seconds / TICK_SECONDS)
    results = compare("Steady", shapes.steady(ticks, sites, events))
    judge(EVERY_EVENT, results, TARGET_TIMES_EVERY_EVENT)
    results = compare("Bursty", shapes.bursty(ticks, sites, events), FAST_PUSH_SECONDS)
    judge(EVERY_EVENT, results, TARGET_TIMES_EVERY_EVENT)
    judge(rival_pusher(results), results, AIM_TIMES_PUSHING)
    compare("Mostly idle", shapes.idle(ticks, sites, IDLE_EVENTS_A_SITE * sites))
    if log.exists():
        compare("Flights", shapes.flights(ticks, sites, log))
    else:
        print(f"Flights: skipped, as there is no {log}; name a log with FLIGHTS=FILE")
