"""Windows through outages, crashes and wrong clocks."""

import time

import pytest

from tallywire import Client, Site, TallywireError
from tests.support.faults import Network
from tests.support.processes import eventually, free_address, tallywire
from tests.support.series import by_start, host, settled, totals, until

pytestmark = pytest.mark.slow


def next_window(start):
    eventually(lambda: time.time() >= start + 1)


def test_events_of_five_windows_land_in_their_own_after_both_ends_are_killed(
    processes, closing, tmp_path
):
    address, flags = free_address(), ("--state-dir", tmp_path / "coordinator")
    coordinator = processes.coordinator(*flags, listen=address)
    client = closing(Client(address))
    coordinator.wait_until_sure()
    survivor, victim = host(processes, address), host(processes, address, "1s", tmp_path / "site")
    expected = {"kept": {}, "killed": {}}

    def count(amount):
        for site, tenant in (survivor, "kept"), (victim, "killed"):
            start = site.count(tenant, amount)
            expected[tenant][start] = amount
        next_window(start)
        return start

    settled(client, count(1_000_000))
    count(7)
    coordinator.kill()
    last = [count(amount) for amount in (1, 20, 300, 4_000, 50_000)][-1]
    # It saves every second, so a change to the folder after this event includes all before it.
    saved = tmp_path / "site" / "state.sqlite3"
    for _ in range(2):
        written = saved.stat().st_mtime_ns
        next_window(victim.count("spare", 1))
        eventually(lambda written=written: saved.stat().st_mtime_ns > written)
    victim.kill()

    host(processes, address, "1s", tmp_path / "site")
    for _ in range(2):
        coordinator = processes.coordinator(*flags, listen=address)
        for tenant, counted in expected.items():
            history = settled(client, last, labels={"tenant": tenant})
            assert totals(history) == counted
            assert all(history[start].exact for start in counted)
        coordinator.kill()


def test_no_window_is_exact_while_a_site_that_never_opened_it_is_cut_off(processes, closing):
    coordinator = processes.coordinator()
    client, network = closing(Client(coordinator.address)), closing(Network(coordinator.address))
    near, far = host(processes, coordinator.address), closing(Site(network.address))
    far.counter("other").inc()
    coordinator.wait_for_total(1, "other")
    network.cut()
    next_window(time.time())
    start = near.count("acme", 5)
    next_window(start)

    def window():
        reading = by_start(client, exact=True)[start]
        assert not (reading.exact or reading.final)
        return reading

    reading = until(window, lambda each: each.stale_sites == 1 and each.estimate == 5)
    assert not reading.bounded
    assert not client.get("hits", exact=True).exact
    network.heal()
    assert totals(settled(client, start)) == {start: 5}


def test_a_killed_site_spoils_only_the_windows_until_it_is_given_up(processes, closing):
    coordinator = processes.coordinator("--lost-after", 2)
    client = closing(Client(coordinator.address))
    coordinator.wait_until_sure()
    survivor, victim = (host(processes, coordinator.address) for _ in range(2))
    victim.count("acme", 1)
    victim.ask("flush")
    victim.kill()
    killed = int(time.time())
    eventually(lambda: coordinator.metric("tallywire_sites", state="lost") == 1)
    next_window(time.time())
    start = survivor.count("acme", 9)

    history = settled(client, start)
    assert history[start].estimate == 9
    spoilt = history[killed]
    assert (spoilt.exact, spoilt.bounded, spoilt.lost_sites) == (False, False, 1)
    assert tallywire("write-off", "hits", "--coordinator", coordinator.address).returncode == 0
    assert totals(settled(client, killed)) == totals(history)


def test_after_a_restart_without_a_folder_only_later_windows_are_exact(processes, closing):
    address = free_address()
    coordinator, client = processes.coordinator(listen=address), closing(Client(address))
    coordinator.wait_until_sure()
    site = host(processes, address)
    settled(client, before := site.count("idle", 5))
    until(client.list, lambda readings: not readings)
    assert totals(by_start(client, labels={"tenant": "idle"})) == {before: 5}

    coordinator.kill()
    processes.coordinator(listen=address).wait_until_sure()
    next_window(int(time.time()))
    history = settled(client, after := site.count("acme", 7))
    assert totals(history) == {after: 7}
    assert not (history[before].exact or history[before].bounded)


def test_a_wrong_clock_is_warned_of_and_totals_beyond_the_history_are_counted(processes, closing):
    coordinator = processes.coordinator("--keep-windows", 3)
    client, site = closing(Client(coordinator.address)), host(processes, coordinator.address, "1h")
    site.ask(-86_400)
    site.ask("acme 40")
    site.wait_for_log(r"clock is 8640\d seconds behind")
    coordinator.wait_for_log("windows that are no longer kept; check its clock")
    assert coordinator.metric("tallywire_dropped_events_total") == 40

    # A clock that briefly reads next year pins nothing.
    for line in (365 * 86_400, "acme 100", 0, "acme 2", "flush"):
        site.ask(line)
    assert sum(totals(by_start(client, 4, exact=True)).values()) == 2
    with pytest.raises(TallywireError, match="raise --keep-windows"):
        client.history("hits", 5)


def test_a_cut_off_site_drops_its_oldest_windows_and_their_readings_say_so(
    processes, closing, caplog
):
    coordinator = processes.coordinator("--keep-windows", 200)
    client, network = closing(Client(coordinator.address)), closing(Network(coordinator.address))
    coordinator.wait_until_sure()
    site = closing(Site(network.address))
    hits = site.counter("hits", window="1s")
    hits.inc()
    assert site.flush(60)
    network.cut()
    began, events = int(time.time()), 1
    while "dropping the oldest windows" not in caplog.text:
        next_window(int(time.time()))
        for tenant in range(9_000):
            hits.labels(tenant=tenant).inc()
        events += 9_000
    last = int(time.time())
    network.heal()
    coordinator.wait_for_log("had no room for the events of some windows")
    history = settled(client, last, count=200)
    assert 100_000 <= sum(totals(history).values()) < events
    assert not all(history[start].bounded for start in range(began, began + 4))
