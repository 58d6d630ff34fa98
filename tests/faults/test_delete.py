import signal
import sys

import pytest

from tallywire import Client, Site, UnknownCounterError
from tests.support.faults import ANY_PORT, Network, assert_refused, confirmed, fed_site, visit
from tests.support.processes import Coordinator, eventually, tallywire

A_DAY_AHEAD = """
import runpy, time
true_ns = time.time_ns
time.time_ns = lambda: true_ns() + 86_400 * 10**9
time.time = lambda: time.time_ns() / 1e9
runpy.run_module("tallywire", run_name="__main__")
"""


def test_a_deleted_counter_starts_again_from_zero(processes):
    coordinator = processes.coordinator()
    visit(coordinator.address, {"events": 5_000})
    site = fed_site(processes, coordinator, events=300)
    coordinator.wait_for_total(5_300)

    command = ("delete", "events", "--coordinator", coordinator.address)
    result = tallywire(*command)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")
    assert not [sample for sample in coordinator.samples() if "counter" in sample.labels]
    assert_refused(tallywire(*command), 1, "no counter 'events'")

    site.feed(4)
    coordinator.wait_for_total(4)
    assert confirmed(coordinator) == 4


def test_absent_sites_cannot_bring_it_back_even_after_a_crash(processes, tmp_path):
    folder = ("--state-dir", tmp_path / "coordinator")
    coordinator = processes.coordinator(*folder)
    with Network(coordinator.address) as network, Client(coordinator.address) as client:
        cut_off = fed_site(processes, network.address, events=300)
        killed = fed_site(processes, coordinator, "--state-dir", tmp_path / "site", events=5_000)
        coordinator.wait_for_total(5_300)
        network.cut()
        killed.kill()
        client.delete("events")
        coordinator.kill()

        coordinator = processes.coordinator(*folder, listen=coordinator.address)
        network.drop_connections()
        network.heal()
        assert fed_site(processes, coordinator, "--state-dir", tmp_path / "site").finish() == 0
        eventually(lambda: coordinator.metric("tallywire_messages_total", type="closed") == 2)
        assert coordinator.reading() is None
        cut_off.feed(4)
        coordinator.wait_for_total(4)


@pytest.mark.slow
def test_a_series_stays_deleted_when_the_clock_is_earlier_after_a_restart(processes):
    flags = ("coordinator", "--listen", ANY_PORT, "--http", ANY_PORT)
    coordinator = processes.start([sys.executable, "-c", A_DAY_AHEAD, *flags], Coordinator)
    absent = fed_site(processes, coordinator, "--label", "shop=north", events=5_000)
    coordinator.wait_for_total(5_000)
    absent.signal(signal.SIGSTOP)
    coordinator.kill()

    coordinator = processes.coordinator(listen=coordinator.address)
    assert fed_site(processes, coordinator, "--label", "shop=north", events=70).finish() == 0
    with Client(coordinator.address) as client:
        client.delete("events")
    assert fed_site(processes, coordinator, "--label", "shop=north", events=1).finish() == 0
    absent.signal(signal.SIGCONT)
    eventually(lambda: coordinator.metric("tallywire_sites", state="connected") == 1)
    assert absent.finish() == 0
    assert coordinator.reading(exact=True).estimate == 1


@pytest.mark.slow
@pytest.mark.parametrize("durable", [False, True])
def test_it_stays_deleted_when_the_clock_is_earlier_after_a_restart(processes, tmp_path, durable):
    folder = ("--state-dir", tmp_path) if durable else ()
    flags = ("coordinator", "--listen", ANY_PORT, "--http", ANY_PORT, *folder)
    coordinator = processes.start([sys.executable, "-c", A_DAY_AHEAD, *flags], Coordinator)
    absent = fed_site(processes, coordinator, events=5_000)
    coordinator.wait_for_total(5_000)
    absent.signal(signal.SIGSTOP)
    coordinator.kill()

    coordinator = processes.coordinator(*folder, listen=coordinator.address)
    with Client(coordinator.address) as client:
        for _ in range(2):
            visit(coordinator.address, {"events": 70})
            client.delete("events")
    visit(coordinator.address, {"events": 1})
    absent.signal(signal.SIGCONT)
    eventually(lambda: coordinator.metric("tallywire_messages_total", type="closed") == 1)
    absent.feed(3)
    coordinator.wait_for_total(4)


def test_it_frees_a_place_at_the_coordinator_and_at_the_site(processes, caplog):
    coordinator = processes.coordinator("--max-counters", "1")
    with Site(coordinator.address, max_counters=1) as site, Client(coordinator.address) as client:
        site.counter("old").inc(5)
        coordinator.wait_for_total(5, "old")
        waiting = fed_site(processes, coordinator, events=70)
        waiting.wait_for_log("limit of 1 counters; delete some, or raise --max-counters")
        site.counter("new").inc()
        assert "the site has its limit of 1 counters" in caplog.text

        client.delete("old")
        site.counter("events").inc(2)
        assert waiting.finish() == 0
        coordinator.wait_for_total(72)
        with pytest.raises(UnknownCounterError):
            client.get("old")
