import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from site_agent.core.incarnation import FolderEntry, Snapshot
from site_agent.runtime.store import SiteStore
from tallywire import TallywireError
from tests.support.faults import confirmed, fed_site, visit
from tests.support.processes import eventually, free_address

SHORT_LIVED_SITES = int(os.environ.get("SHORT_LIVED_SITES", 200))


def append(file, lines):
    with file.open("a") as stream:
        stream.write("event\n" * lines)


def saved_total(folder, scratch):
    """What a site that was killed now would find. It is read from a copy, as the site has it."""
    shutil.copytree(folder, scratch, dirs_exist_ok=True)
    try:
        store = SiteStore(scratch)
    except TallywireError:
        return None  # Copied in the middle of a save.
    store.folder.close()
    return sum(total for left in store.leftovers for _, total in left.totals.values())


def test_rolling_restart_of_sites_that_share_one_name(processes, tmp_path):
    coordinator = processes.coordinator()
    flags = [("--name", "web"), ("--name", "web", "--state-dir", tmp_path)]
    sites = [fed_site(processes, coordinator, *own, events=10_000) for own in flags]
    assert coordinator.wait_for_total(20_000).sites == 2
    shown = [confirmed(coordinator)]
    for site, own in zip(sites, flags, strict=True):
        site.feed(7)  # Too few to be sampled: only the final count carries them.
        assert site.stop() == 0
        shown.append(confirmed(coordinator))
        fed_site(processes, coordinator, *own, events=100)
    assert coordinator.wait_for_total(20_214).sites == 2
    assert shown == sorted(shown)


def test_a_killed_site_keeps_what_it_saved_unasked(processes, tmp_path):
    address, folder = free_address(), tmp_path / "state"
    site = fed_site(processes, address, "--state-dir", folder, events=500)
    eventually(lambda: saved_total(folder, tmp_path / "copy") == 500)
    site.kill()
    coordinator = processes.coordinator(listen=address)
    assert fed_site(processes, coordinator, "--state-dir", folder, events=1).finish() == 0
    coordinator.wait_for_total(501)


def test_a_killed_site_loses_nothing_of_a_tailed_file(processes, tmp_path):
    coordinator = processes.coordinator()
    file, written = tmp_path / "access log", 0
    file.touch()
    flags = ("--state-dir", tmp_path / "state", "--from-start")
    tail = {"TALLYWIRE_TAIL": str(file)}
    for _ in range(3):
        site = processes.site(coordinator, *flags, env=tail)
        append(file, 30_000)
        written += 30_000
        eventually(lambda: (r := coordinator.reading()) and r.estimate > written - 20_000)  # noqa: B023
        append(file, 11)
        site.kill()
        written += 11
    processes.site(coordinator, *flags, env=tail)
    coordinator.wait_for_total(written)


def test_a_copied_folder_is_reported_and_counts_once(processes, tmp_path):
    coordinator = processes.coordinator()
    original = fed_site(processes, coordinator, "--state-dir", tmp_path / "a", events=1_000)
    coordinator.wait_for_total(1_000)
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    original.feed(200)
    copy = fed_site(processes, coordinator, "--state-dir", tmp_path / "b", events=30)
    copy.wait_for_log("was its state folder copied")
    coordinator.wait_for_log("was its state folder copied")
    coordinator.wait_for_total(1_230)

    assert original.finish() == 0
    coordinator.wait_for_log("started from an old copy of its state folder")
    assert copy.finish() == 0
    coordinator.wait_for_total(1_230)
    assert coordinator.log.count("was its state folder copied") == 1


def test_copied_totals_that_are_turned_away_hold_up_no_others(processes, tmp_path):
    coordinator = processes.coordinator()
    for name in ("east", "west"):
        fed_site(processes, coordinator, "--name", name, "--state-dir", tmp_path / name, events=500)
    coordinator.wait_for_total(1_000)
    store = SiteStore(tmp_path / "mixed")
    for name in ("east", "west"):
        copied = SiteStore(shutil.copytree(tmp_path / name, tmp_path / f"copy of {name}"))
        store.write([FolderEntry(*copied.leftovers, ())])
        copied.folder.close()
    # Saved last, so that its turn comes after both refusals.
    store.write([FolderEntry(Snapshot("f" * 32, totals={"events": (0, 70)}), ())])
    store.folder.close()

    site = fed_site(processes, coordinator, "--state-dir", tmp_path / "mixed", events=3)
    coordinator.wait_for_total(1_073)
    site.wait_for_log("the site east that saved this state is still connected")
    site.wait_for_log("the site west that saved this state is still connected")


def test_saved_totals_of_a_site_that_is_no_longer_on_record_are_reported(processes, tmp_path):
    coordinator = processes.coordinator()
    site = fed_site(processes, coordinator, "--state-dir", tmp_path / "a", events=500)
    coordinator.wait_for_total(500)
    # As the folder would be if the site had missed the answer to its goodbye.
    eventually(lambda: saved_total(tmp_path / "a", tmp_path / "b") == 500)
    assert site.finish() == 0
    # It fills the table of departed sites.
    visit(coordinator.address, {f"other-{number}": 1 for number in range(10_000)})

    site = fed_site(processes, coordinator, "--state-dir", tmp_path / "b", events=3)
    site.wait_for_log("ERROR .* dropped its record .* the 500 events in the state folder")
    assert site.finish() == 0
    coordinator.wait_for_total(503)


@pytest.mark.slow
@pytest.mark.parametrize("durable", [False, True])
def test_short_lived_sites_add_up_and_leave_nothing_behind(processes, tmp_path, durable):
    coordinator = processes.coordinator(
        "--max-sites", "20", *(["--state-dir", tmp_path] if durable else [])
    )
    address, process = coordinator.address, psutil.Process(coordinator.popen.pid)

    def memory_after(totals):
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda events: visit(address, {"events": events}), totals))
        return process.memory_info().rss

    # Of 10,000, the first part fills the table of departed sites.
    totals, first_part = range(1, SHORT_LIVED_SITES + 1), SHORT_LIVED_SITES * 3 // 5
    before, after = memory_after(totals[:first_part]), memory_after(totals[first_part:])
    print(f"resident memory went from {before / 2**20:.1f} to {after / 2**20:.1f} MiB")
    assert after - before < 4 * 2**20
    assert coordinator.reading().estimate == confirmed(coordinator) == sum(totals)
    eventually(lambda: coordinator.reading().exact)  # Not in the first seconds without a store.
    assert coordinator.metric("tallywire_sites") == 0
