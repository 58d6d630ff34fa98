"""What a site has counted reaches the coordinator, also when no protocol would report it."""

import logging
import operator
import signal
import time

import pytest

from tallywire import Client, Site
from tests.support.faults import LINES, confirmed, fed_site, wait_for_reading
from tests.support.processes import eventually, free_address

PROTOCOLS = ["robust", "lean", "auto", "deterministic", "hyz12", "blocks", "xzh23"]
SETTLED_SECONDS = 15
# The last events at each of two sites. Sampling is all but certain to overestimate some of them.
LAST = {f"events-{number:02}": 2_500_000 // (1 + number % 10) for number in range(80)}
NAMES = list(LAST)


def estimates(coordinator):
    with Client(coordinator.address) as client:
        return [reading.estimate for reading in client.list()]


def published(coordinator, metric):
    return [sample.value for sample in coordinator.samples() if sample.name == metric]


@pytest.mark.slow
def test_quiet_counters_settle_on_their_true_totals_under_every_protocol(processes):
    coordinators = {name: processes.coordinator("--protocol", name) for name in PROTOCOLS}
    sites = [fed_site(processes, each, *LINES) for each in coordinators.values() for _ in range(2)]
    # In two parts, as `robust` reports every event until some have come after the opening counts.
    for events, total in ((499_999_000, 999_998_000), (1_000, 10**9)):
        for site in sites:
            site.count(dict.fromkeys(NAMES, events))
        for coordinator in coordinators.values():
            coordinator.wait_for_total(total, NAMES[-1])

    for site in sites:
        site.count(LAST)
    last_event, truth = time.monotonic(), [10**9 + 2 * events for events in LAST.values()]
    unsettled, overestimated = dict(coordinators), set()

    def all_have_settled():
        for name, coordinator in list(unsettled.items()):
            seen = estimates(coordinator)
            if any(map(operator.gt, seen, truth)):
                overestimated.add(name)
            if seen == truth:
                del unsettled[name]
        return not unsettled

    eventually(all_have_settled, what=lambda: list(unsettled), pause_seconds=0.2)
    print(f"settled after {time.monotonic() - last_event:.1f} s")
    assert time.monotonic() - last_event < SETTLED_SECONDS
    assert {"robust", "lean"} <= overestimated

    for name, coordinator in coordinators.items():
        assert not coordinator.reading(NAMES[0]).exact, name
        assert published(coordinator, "tallywire_estimate") == truth, name
        assert published(coordinator, "tallywire_confirmed_events_total") == truth, name
    for site in sites:
        site.kill()
    for coordinator in coordinators.values():
        wait_for_reading(coordinator, NAMES[0], stale_sites=2, low=truth[0], estimate=truth[0])


def test_a_site_that_is_never_quiet_confirms_its_events_too(processes, tmp_path):
    coordinator = processes.coordinator("--state-dir", tmp_path)
    site = fed_site(processes, coordinator, *LINES)
    site.count({"events": 10**15})
    coordinator.wait_for_total(10**15)

    def is_confirmed():
        site.count({"events": 1})
        return confirmed(coordinator) > 10**15 + 10  # The first few may still be sampled.

    eventually(is_confirmed, pause_seconds=0.1)


def test_after_a_flush_the_coordinator_has_every_total(processes, caplog):
    coordinator = processes.coordinator()
    with Site(coordinator.address) as site, Client(coordinator.address) as client:
        assert site.flush(0)
        totals = {"old": 10**15}
        site.counter("old").inc(10**15)
        for turn in range(20):
            for name in ("old", f"new-{turn}"):
                site.counter(name).inc(3)
                totals[name] = totals.get(name, 0) + 3
            assert site.flush(60)
            assert {reading.counter: reading.low for reading in client.list()} == totals

        coordinator.signal(signal.SIGSTOP)
        site.counter("old").inc()
        assert not site.flush(0.2)
        coordinator.signal(signal.SIGCONT)
        site.counter("old").inc()
        assert site.flush(60)
        assert client.get("old").low == totals["old"] + 2
    assert site.flush(0)
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


def test_a_flush_fails_while_any_total_cannot_be_delivered(processes):
    address = free_address()
    with Site(address) as site:
        site.counter("events").inc(7)
        assert not site.flush(0.2)
        coordinator = processes.coordinator("--max-counters", "1", listen=address)
        assert site.flush(60)
        assert coordinator.reading().low == 7

        site.counter("refused").inc(2)
        assert not site.flush(0.5)
        with Client(address) as client:
            client.delete("events")
        assert site.flush(60)
        assert coordinator.reading("refused").low == 2


@pytest.mark.parametrize(
    ("timeout", "error"), [(-1, ValueError), (float("nan"), ValueError), ("2", TypeError)]
)
def test_a_flush_refuses_what_is_no_timeout(timeout, error):
    with Site(free_address()) as site, pytest.raises(error, match="give a number of seconds"):
        site.flush(timeout)
