import json
import signal
import time

import pytest

from tests.support.faults import Network, confirmed, fed_site, wait_for_reading
from tests.support.processes import eventually, tallywire

STALE_SECONDS = 15


@pytest.mark.slow
def test_frozen_cut_off_and_killed_sites_go_stale_then_lost_and_return(processes, tmp_path):
    coordinator = processes.coordinator("--lost-after", "2")
    with Network(coordinator.address) as network:
        frozen = fed_site(processes, coordinator, "--name", "frozen", events=1_000)
        cut_off = fed_site(processes, network.address, "--name", "cut-off", events=2_000)
        killed = fed_site(processes, coordinator, "--state-dir", tmp_path, events=4_000)
        coordinator.wait_for_total(7_000)

        frozen.signal(signal.SIGSTOP)
        network.cut()
        killed.kill()
        began = time.monotonic()
        frozen.feed(10)
        cut_off.feed(20)

        # Nobody asks them anything, so only the keepalives can find the first two.
        def all_missed():
            reading = coordinator.reading()
            return reading.stale_sites + reading.lost_sites == 3 and reading

        assert eventually(all_missed).stale_sites > 0
        assert time.monotonic() - began < STALE_SECONDS
        wait_for_reading(coordinator, lost_sites=3, stale_sites=0, estimate=7_000, exact=False)
        assert coordinator.metric("tallywire_sites", state="lost") == 3
        assert confirmed(coordinator) == 7_000
        assert "site frozen is lost" in coordinator.log

        frozen.signal(signal.SIGCONT)
        network.heal()
        fed_site(processes, coordinator, "--state-dir", tmp_path, events=40)
        assert coordinator.wait_for_total(7_070).lost_sites == 0
        assert coordinator.metric("tallywire_sites", state="lost") == 0
        assert "site cut-off is back" in coordinator.log


def test_a_frozen_site_stalls_neither_rounds_nor_exact_reads(processes):
    coordinator = processes.coordinator()
    healthy, frozen = (fed_site(processes, coordinator, events=1_000) for _ in range(2))
    coordinator.wait_for_total(2_000)
    frozen.signal(signal.SIGSTOP)
    frozen.feed(5)

    result = tallywire("get", "events", "--exact", "--json", "--coordinator", coordinator.address)
    reading = json.loads(result.stdout)
    assert (reading["estimate"], reading["exact"], reading["stale_sites"]) == (2_000, False, 1)
    assert result.returncode == 0
    assert result.stderr.startswith("warning: events is not exact")

    rounds = coordinator.metric("tallywire_rounds_total")
    for _ in range(3):
        healthy.feed(20_000)
        eventually(lambda: coordinator.metric("tallywire_rounds_total") > rounds)  # noqa: B023
        rounds = coordinator.metric("tallywire_rounds_total")
    wait_for_reading(coordinator, collect=True, estimate=62_000, exact=False, stale_sites=1)

    frozen.signal(signal.SIGCONT)
    coordinator.wait_for_total(62_005)
