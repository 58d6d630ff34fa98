import json
import random
import threading
import time

from tallywire import Site
from tests.support.faults import confirmed, fed_site, visit, wait_for_reading
from tests.support.processes import eventually, tallywire

RECONNECT_SECONDS = 5


def exact_read(coordinator):
    result = tallywire("get", "events", "--exact", "--json", "--coordinator", coordinator.address)
    assert (result.returncode, result.stderr) == (0, "")
    reading = json.loads(result.stdout)
    return reading["estimate"], reading["exact"]


def test_with_a_folder_it_keeps_departed_sites_under_other_settings(processes, tmp_path):
    coordinator = processes.coordinator("--state-dir", tmp_path)
    assert "forgets" not in coordinator.log
    visit(coordinator.address, {"events": 7_000})
    sites = [fed_site(processes, coordinator, events=20_000) for _ in range(2)]
    total = coordinator.wait_for_total(47_000).estimate

    for settings in (["--protocol", "deterministic"], ["--epsilon", "0.3", "--p-grid", "4"]):
        eventually(lambda: confirmed(coordinator) == total)  # noqa: B023
        coordinator.kill()
        for site in sites:
            site.feed(1_001)
        coordinator = processes.coordinator(
            "--state-dir", tmp_path, *settings, listen=coordinator.address
        )
        returned = time.monotonic()
        assert confirmed(coordinator) >= total
        wait_for_reading(coordinator, sites=2)
        assert time.monotonic() - returned < RECONNECT_SECONDS
        total += 2_002
        assert exact_read(coordinator) == (total, True)


def test_without_a_folder_it_rebuilds_from_the_live_sites(processes):
    coordinator = processes.coordinator()
    assert "forgets deletions and the events of sites that have left" in coordinator.log
    visit(coordinator.address, {"events": 7_000})
    sites = [fed_site(processes, coordinator, events=20_000) for _ in range(2)]
    coordinator.wait_for_total(47_000)
    coordinator.kill()
    for site in sites:
        site.feed(1_001)

    coordinator = processes.coordinator("--epsilon", "0.2", listen=coordinator.address)
    # At once: the read has to wait for the first site, and then for the other.
    reading = coordinator.reading(exact=True)
    assert (reading.estimate, reading.sites) == (42_002, 2)
    assert not (reading.exact or reading.bounded)  # They tell it that some site had left.


def test_kills_in_the_middle_of_work_neither_lose_nor_repeat(processes, tmp_path):
    coordinator = processes.coordinator("--state-dir", tmp_path)
    chance, stop, counted = random.Random(5), threading.Event(), [0]

    def count(sites):
        while not stop.wait(0.002):
            # Growing, so that rounds keep ending and there is always something to save.
            weight = 1 + counted[0] // 500
            counted[0] += weight
            chance.choice(sites).counter("events").inc(weight)

    with Site(coordinator.address) as first, Site(coordinator.address) as second:
        counting = threading.Thread(target=count, args=([first, second],))
        counting.start()
        shown = [0]

        def has_grown_past(floor):
            shown.append(confirmed(coordinator))
            assert shown[-2] <= shown[-1] <= counted[0]
            return shown[-1] > floor

        try:
            for _ in range(4):
                floor = counted[0]
                eventually(lambda: has_grown_past(floor))  # noqa: B023
                coordinator.kill()
                address = coordinator.address
                coordinator = processes.coordinator("--state-dir", tmp_path, listen=address)
        finally:
            stop.set()
            counting.join()
        coordinator.wait_for_total(counted[0])
