"""A reading says when events may be missing, until they return or are written off."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from tallywire import Client, Site
from tests.support.faults import (
    LINES,
    assert_refused,
    confirmed,
    fed_site,
    request,
    visit,
    wait_for_reading,
)
from tests.support.processes import eventually, tallywire


def gauges(coordinator):
    lost = coordinator.metric("tallywire_sites", state="lost")
    return lost, coordinator.metric("tallywire_unbounded_counters")


def command(coordinator, *arguments):
    return tallywire(*arguments, "--coordinator", coordinator.address)


def test_a_killed_site_leaves_a_lower_bound_until_it_is_written_off(processes, tmp_path):
    flags = ("--state-dir", tmp_path / "state", "--lost-after", "1")
    coordinator = processes.coordinator(*flags)
    folder = ("--state-dir", tmp_path / "site")
    killed = fed_site(processes, coordinator, *LINES, *folder)
    killed.count({"events": 40, "other": 7, "deleted": 1})
    coordinator.wait_for_total(1, "deleted")
    assert coordinator.wait_for_total(40).bounded
    assert gauges(coordinator) == (0, 0)
    killed.kill()

    wait_for_reading(coordinator, lost_sites=1, bounded=False, exact=False, low=40)
    eventually(lambda: gauges(coordinator) == (1, 3))
    result = command(coordinator, "get", "events", "--exact")
    assert result.stdout == "events  40  (at least 40; 0 sites, 0 stale, 1 lost)\n"
    assert "`tallywire write-off` accepts the loss" in result.stderr
    assert json.loads(request(coordinator.http, "/v1/counters/events")[1])["bounded"] is False

    assert_refused(command(coordinator, "write-off", "unknown"), 1, "no counter 'unknown'")
    result = command(coordinator, "write-off", "events")
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")
    coordinator.kill()
    coordinator = processes.coordinator(*flags)
    assert coordinator.wait_for_total(40).bounded
    assert not coordinator.reading("other").bounded
    assert gauges(coordinator) == (1, 2)

    with Client(coordinator.address) as client:
        client.write_off("other")
        assert gauges(coordinator) == (1, 1)
        client.delete("deleted")
    assert gauges(coordinator) == (0, 0)

    # Its folder brings back the totals that were kept, which must not count twice.
    assert fed_site(processes, coordinator, *folder, events=2).finish() == 0
    assert coordinator.wait_for_total(42).lost_sites == 0
    assert gauges(coordinator) == (0, 0)


@pytest.mark.slow
def test_a_write_off_keeps_what_is_known_and_a_site_that_returns_adds_the_rest(processes):
    coordinator = processes.coordinator("--protocol", "deterministic", "--lost-after", "1")
    site = fed_site(processes, coordinator, *LINES)
    site.count({"events": 1})
    coordinator.wait_for_total(1)
    site.count({"events": 999_999})
    eventually(lambda: confirmed(coordinator) == 1_000_000)
    site.signal(signal.SIGSTOP)
    site.count({"events": 5_000})

    # The read asks the site, which is how its silence is noticed.
    assert not coordinator.reading(exact=True).bounded
    wait_for_reading(coordinator, lost_sites=1, low=1_000_000)
    assert command(coordinator, "write-off").returncode == 0
    assert coordinator.wait_for_total(1_000_000).bounded
    assert (confirmed(coordinator), gauges(coordinator)) == (1_000_000, (0, 0))

    site.signal(signal.SIGCONT)
    coordinator.wait_for_total(1_005_000)


def test_a_stale_site_is_not_written_off(processes):
    coordinator = processes.coordinator()
    site = fed_site(processes, coordinator, events=40)
    coordinator.wait_for_total(40)
    site.kill()
    wait_for_reading(coordinator, stale_sites=1, bounded=False)
    result = command(coordinator, "write-off")
    assert result.returncode == 0
    assert result.stderr.startswith("warning: events still has stale sites")
    assert not coordinator.reading(exact=True).bounded


def test_after_a_restart_an_exact_read_waits_for_old_sites_though_a_new_one_is_first(processes):
    coordinator = processes.coordinator()
    old = fed_site(processes, coordinator, *LINES)
    old.count({"events": 1_000_000})
    coordinator.wait_for_total(1_000_000)
    old.signal(signal.SIGSTOP)
    coordinator.kill()

    coordinator = processes.coordinator(listen=coordinator.address)
    with Site(coordinator.address) as new, ThreadPoolExecutor(1) as pool:
        new.counter("events").inc(5)
        assert new.flush(60)
        early = coordinator.reading()
        exact = pool.submit(coordinator.reading, exact=True)
        old.signal(signal.SIGCONT)
        assert (early.estimate, early.exact, early.bounded) == (5, False, False)
        assert (exact.result().estimate, exact.result().exact) == (1_000_005, True)


@pytest.mark.slow
def test_a_restart_that_forgets_departed_sites_is_known_to_have(processes):
    coordinator = processes.coordinator()
    address = coordinator.address
    with Site(address) as stays:
        stays.counter("events").inc(40)
        stays.counter("other").inc(1)
        assert stays.flush(60)
        visit(address, {"events": 1_000_520})
        coordinator.wait_for_total(1_000_560)

        for _ in range(2):  # The second coordinator passes on what it was told.
            coordinator.kill()
            coordinator = processes.coordinator(listen=address)
            coordinator.wait_for_log("readings are only lower bounds")
            reading = coordinator.reading(exact=True)
            assert (reading.estimate, reading.exact, reading.bounded) == (40, False, False)
        result = command(coordinator, "get", "events", "--exact")
        assert result.stdout == "events  40  (at least 40; 1 site)\n"
        assert "tallywire write-off" in result.stderr
        assert gauges(coordinator) == (0, 2)

        with Client(address) as client:
            client.write_off("events")
            assert coordinator.wait_for_total(40).bounded
            assert gauges(coordinator) == (0, 1)
            client.write_off()
        assert coordinator.wait_for_total(1, "other").bounded
        assert gauges(coordinator) == (0, 0)


@pytest.mark.slow
def test_a_restart_misses_a_site_that_the_others_knew_of_until_it_is_back(processes):
    coordinator = processes.coordinator()
    late = fed_site(processes, coordinator, events=3_000)
    coordinator.wait_for_total(3_000)
    fed_site(processes, coordinator, events=30)
    coordinator.wait_for_total(3_030)
    late.signal(signal.SIGSTOP)
    coordinator.kill()

    coordinator = processes.coordinator(listen=coordinator.address)
    coordinator.wait_for_log("readings are only lower bounds")
    reading = coordinator.reading(exact=True)
    assert (reading.estimate, reading.exact, reading.bounded) == (30, False, False)
    late.signal(signal.SIGCONT)
    assert coordinator.wait_for_total(3_030).bounded
