"""The folders that a release leaves behind, even when it is killed, open with nothing lost."""

import shutil
import signal

from tallywire import Client
from tests.support.processes import eventually, free_address


def totals(coordinator):
    with Client(coordinator.address) as client:
        return {reading.counter: reading.estimate for reading in client.list(exact=True)}


def test_killed_coordinator_keeps_its_active_departed_and_lost_sites_and_its_deletion(
    released, today, processes, tmp_path
):
    address, folder = free_address(), ["--state-dir", tmp_path / "coordinator"]
    old = released.coordinator(processes, *folder, "--lost-after", "1", listen=address)
    active = released.embedded_site(processes, address)
    departed = released.embedded_site(processes, address, tmp_path / "departed")
    lost = released.embedded_site(processes, address, tmp_path / "lost")
    active.count(events=1_000_000)
    departed.count(events=20_000, of_departed=7)
    lost.count(events=300, deleted=9)
    old.wait_for_total(1_020_300)
    old.wait_for_total(7, "of_departed")
    old.wait_for_total(9, "deleted")
    departed.signal(signal.SIGSTOP)
    shutil.copytree(tmp_path / "departed", tmp_path / "backup")
    departed.signal(signal.SIGCONT)
    departed.leave()
    lost.kill()
    eventually(lambda: old.reading().lost_sites)
    with Client(address) as client:
        client.delete("deleted")
    # Frozen, so that the first reading can only have come from the folder.
    active.signal(signal.SIGSTOP)
    old.kill()

    new = today.coordinator(processes, *folder, listen=address)
    assert new.reading("of_departed").estimate == 7
    reading = new.reading()
    assert (reading.estimate, reading.exact) == (1_020_300, False)
    assert (reading.sites, reading.stale_sites, reading.lost_sites) == (0, 1, 1)
    assert new.reading("deleted") is None

    # All three state their totals again, and none may count twice or bring the deleted one back.
    active.signal(signal.SIGCONT)
    active.count(events=4)
    for name in ("backup", "lost"):
        site = today.site(processes, address, "--stdin", "--state-dir", tmp_path / name)
        site.count(events=10)
        site.leave()
    new.wait_for_total(1_020_324)
    assert totals(new) == {"events": 1_020_324, "of_departed": 7}

    # What today's code has made of the folder opens too.
    new.kill()
    again = today.coordinator(processes, *folder, listen=address)
    again.wait_for_total(1_020_324)
    assert totals(again) == {"events": 1_020_324, "of_departed": 7}


def test_killed_site_keeps_its_totals_and_its_bookmarks(released, today, processes, tmp_path):
    logs = tmp_path / "logs"
    logs.mkdir()
    (logs / "a.log").write_text("events 1000\n" * 300)
    (logs / "b.log").write_text("other 5\n")
    flags = ["--tail", logs / "*.log", "--from-start", "--state-dir", tmp_path / "site"]
    old_coordinator = released.coordinator(processes)
    old = released.site(processes, old_coordinator.address, *flags)
    # A site saves before it answers an exact read.
    old_coordinator.wait_for_total(300_000)
    old_coordinator.wait_for_total(5, "other")
    old.kill()
    with (logs / "a.log").open("a") as log:
        log.write("events 20\n")
    (logs / "a.log").rename(logs / "a.log.1")
    (logs / "a.log").write_text("events 1\n")

    # A coordinator that has heard nothing, so that the old totals can only come from the folder.
    coordinator = today.coordinator(processes)
    site = today.site(processes, coordinator.address, *flags, "--http", "127.0.0.1:0")
    expected = {"events": 300_021, "other": 5}
    eventually(lambda: totals(coordinator) == expected, what=lambda: totals(coordinator))
    assert site.metric("tallywire_site_events_total") == 21
    assert site.stop() == 0
    assert totals(coordinator) == expected
