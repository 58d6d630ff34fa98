"""Times the calls of a counter with labels, with and without a window, beside prometheus_client."""

import contextlib
import itertools
from collections.abc import Iterator
from functools import partial
from statistics import median

import prometheus_client

from benchmarks.inc import Subject, nanoseconds_a_call
from benchmarks.report import judge, print_table
from benchmarks.rig import Rig
from tallywire import Client, Site
from tests.support.processes import Coordinator

THEIRS = "prometheus_client"
LABELS = {"tenant": "acme"}
# The amount of a call, whether it looks up its series, and the target for our share of the time.
CASES = {"inc()": (1, False, 0.5), "labels(...).inc()": (1, True, 0.5), "inc(5)": (5, False, 1)}

_names = (f"turn{number}" for number in itertools.count())


def _calls(counter: object, looks_up: bool) -> tuple[object, str, str]:
    if looks_up:
        return counter, "counter.labels(tenant='acme').inc()", ""
    return counter.labels(**LABELS), "counter.inc()", "counter.inc({})"


@contextlib.contextmanager
def ours(coordinator: Coordinator, window: str | None, looks_up: bool) -> Iterator[Subject]:
    name = next(_names)
    with Site(coordinator.address) as site, Client(coordinator.address) as client:
        counter = site.counter(name, window)
        counter.labels(**LABELS).inc(0)
        site.flush(60)
        yield Subject(*_calls(counter, looks_up), lambda: client.get(name, exact=True).estimate)


@contextlib.contextmanager
def theirs(looks_up: bool) -> Iterator[Subject]:
    registry = prometheus_client.CollectorRegistry()
    counter = prometheus_client.Counter("events", "Events", list(LABELS), registry=registry)
    total = partial(registry.get_sample_value, "events_total", LABELS)
    yield Subject(*_calls(counter, looks_up), total)


def main(calls: int = 500_000, turns: int = 7) -> None:
    samples: dict[tuple[str, str], list[float]] = {}
    with Rig() as rig:
        coordinator = rig.coordinator("auto")
        coordinator.wait_until_sure()
        clients = {
            "Tallywire": partial(ours, coordinator, None),
            "with a window": partial(ours, coordinator, "1mo"),
            THEIRS: theirs,
        }
        for _, case, client in itertools.product(range(turns), CASES, clients):
            amount, looks_up, _ = CASES[case]
            sample = nanoseconds_a_call(partial(clients[client], looks_up), calls, amount, 1)
            samples.setdefault((client, case), []).append(sample)
    times = {key: median(values) for key, values in samples.items()}
    print(f"CPU ns a call; the median of {turns} turns")
    print_table(
        ("", *CASES), *((c, *(f"{times[c, case]:,.0f}" for case in CASES)) for c in clients)
    )
    for client, case in itertools.product(list(clients)[:-1], CASES):
        what = f"{client}, {case}, of {THEIRS}'s"
        judge(what, times[client, case], times[THEIRS, case], CASES[case][2])
