"""Times `Counter.inc()` beside the same call in the usual metrics clients.

Times are the CPU time of the whole process, so they include each client's background threads. Every
turn takes a new counter, and checks its total. From zero, Tallywire nearly always has a message
waiting, and pools the events behind it. From a large count, it hardly ever has one.
"""

import contextlib
import itertools
import socket
import statistics
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from timeit import Timer
from typing import Any

import datadog
import prometheus_client
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader

from benchmarks.report import print_table, verdict
from benchmarks.rig import Rig
from tallywire import Site
from tests.support.processes import Coordinator

TARGET_SHARE = 0.5
LONE_GAP_SECONDS = 0.01
LARGE_COUNT = 10**12
OURS = "Tallywire"
# The amount of a call, and the threads that share the calls.
CASES = {"inc()": (1, 1), "inc(5)": (5, 1), "inc(), 8 threads": (1, 8)}


@dataclass
class Subject:
    """A new counter, with its calls as an application writes them."""

    counter: Any
    add_one: str
    add_amount: str
    total: Callable[[], float]


Opener = Callable[[], AbstractContextManager[Subject]]
_names = (f"turn{number}" for number in itertools.count())


@contextlib.contextmanager
def tallywire_counter(coordinator: Coordinator, coins: str, start: int = 0) -> Iterator[Subject]:
    name = next(_names)
    with Site(coordinator.address, coins=coins, linger=0) as site:
        counter = site.counter(name)
        # Until the coordinator has opened the counter, no event is sampled or sent.
        counter.inc(0)
        coordinator.wait_for_total(0, name)
        counter.inc(start)
        coordinator.wait_for_total(start, name)

        def total() -> int:
            return coordinator.reading(name, exact=True).estimate - start

        total()  # The site answers only after it has heard the step for that count.
        yield Subject(counter, "counter.inc()", "counter.inc({})", total)


@contextlib.contextmanager
def prometheus_counter() -> Iterator[Subject]:
    registry = prometheus_client.CollectorRegistry()
    counter = prometheus_client.Counter("events", "Events", registry=registry)
    total = partial(registry.get_sample_value, "events_total")
    yield Subject(counter, "counter.inc()", "counter.inc({})", total)


@contextlib.contextmanager
def dogstatsd_counter() -> Iterator[Subject]:
    """With aggregation, its fastest mode: by default it sends a packet for every call."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 0))
        server.setblocking(False)
        client = datadog.DogStatsd(
            *server.getsockname(),
            disable_aggregation=False,
            disable_telemetry=True,
            origin_detection_enabled=False,
        )

        def total() -> float:
            client.stop()
            lines = []
            with contextlib.suppress(BlockingIOError):
                while True:
                    lines += server.recv(65_535).split()
            return sum(float(line.partition(b":")[2].partition(b"|")[0]) for line in lines)

        with contextlib.ExitStack() as stack:
            stack.callback(client.stop)
            call = "counter.increment('events'{})"
            yield Subject(client, call.format(""), call.format(", {}"), total)


@contextlib.contextmanager
def opentelemetry_counter() -> Iterator[Subject]:
    reader = InMemoryMetricReader()
    provider = MeterProvider([reader], shutdown_on_exit=False)
    counter = provider.get_meter("benchmark").create_counter("events")

    def total() -> float:
        (metric,) = reader.get_metrics_data().resource_metrics[0].scope_metrics[0].metrics
        return metric.data.data_points[0].value

    yield Subject(counter, "counter.add(1)", "counter.add({})", total)
    provider.shutdown()


def nanoseconds_a_call(opener: Opener, calls: int, amount: int, threads: int) -> float:
    each = calls // threads
    with opener() as subject, ThreadPoolExecutor(threads) as pool:
        call = subject.add_one if amount == 1 else subject.add_amount.format(amount)
        # timeit turns the garbage collector off, and applications do not.
        setup = "import gc; gc.enable(); counter = subject.counter"
        timer = Timer(call, setup, globals={"subject": subject})
        began = time.process_time()
        list(pool.map(timer.timeit, [each] * threads))
        seconds = time.process_time() - began
        if (total := subject.total()) != each * threads * amount:
            raise RuntimeError(f"{call} counted {total} of {each * threads * amount} events")
    return 1e9 * seconds / (each * threads)


def microseconds_a_lone_event(opener: Opener, events: int) -> float:
    """The dearest events: a new counter reports each one, and these are too far apart to merge."""
    with opener() as subject:
        began = time.process_time()
        for _ in range(events):
            subject.counter.inc()
            time.sleep(LONE_GAP_SECONDS)
        return 1e6 * (time.process_time() - began) / events


def main(calls: int = 1_000_000, turns: int = 5, lone_events: int = 200) -> None:
    with Rig() as rig:
        coordinator = rig.processes.coordinator()
        ours = partial(tallywire_counter, coordinator)
        # A tenth of the calls is enough to time the slow ones.
        others: dict[str, tuple[Opener, int]] = {
            "prometheus_client": (prometheus_counter, calls),
            "DogStatsD, aggregating": (dogstatsd_counter, calls // 10),
            "OpenTelemetry SDK": (opentelemetry_counter, calls // 10),
        }
        clients = {
            OURS: (partial(ours, "skip"), calls),
            f"{OURS}, from 10^12": (partial(ours, "skip", LARGE_COUNT), calls),
            "fresh coins": (partial(ours, "fresh"), calls),
            "fresh coins, from 10^12": (partial(ours, "fresh", LARGE_COUNT), calls // 10),
            **others,
        }
        samples: dict[tuple[str, str], list[float]] = {}
        for _, case, client in itertools.product(range(turns), CASES, clients):
            sample = nanoseconds_a_call(*clients[client], *CASES[case])
            samples.setdefault((client, case), []).append(sample)
        lone = microseconds_a_lone_event(partial(ours, "skip"), lone_events)
        sleeping = microseconds_a_lone_event(prometheus_counter, lone_events)
    times = {key: statistics.median(values) for key, values in samples.items()}
    print(f"CPU ns a call, and Tallywire's share of that; the median of {turns} turns")

    def cell(client: str, case: str) -> str:
        return f"{times[client, case]:,.0f} ({times[OURS, case] / times[client, case]:.2f})"

    print_table(["", *CASES], *([name, *(cell(name, case) for case in CASES)] for name in clients))
    for client in others:
        share = times[OURS, "inc()"] / times[client, "inc()"]
        print(
            f"  inc() takes {share:.2f} of the time of {client}; target {TARGET_SHARE}"
            f" ({verdict(share <= TARGET_SHARE)})"
        )
    print(
        f"  a new counter's first {lone_events} events, {1000 * LONE_GAP_SECONDS:.0f} ms apart:"
        f" {lone:,.0f} µs each with its messages and the sleep; prometheus_client {sleeping:,.0f}"
    )


if __name__ == "__main__":
    main()
