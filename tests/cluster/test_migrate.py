"""`tallywire migrate`, between real folders and databases, under sites that keep running."""

import asyncio
import collections
import contextlib
import itertools
import shutil
import time

import pytest

from coordinator.core.records import (
    CounterRecord,
    Deletion,
    Dump,
    Records,
    SiteRecord,
    WindowRecord,
    WindowTotal,
)
from coordinator.storage.postgres.transfer import DatabaseTransfer
from coordinator.storage.sqlite_transfer import FolderTransfer
from tallywire import Client, Site, TallywireError
from tests.released.versions import RELEASES, check_out
from tests.support.postgres import PASSWORD
from tests.support.processes import eventually, free_address, tallywire
from tests.support.series import until

TENANTS = [f"t{number}" for number in range(8)]
LIMIT = 100


def migrate(source, target, *flags):
    result = tallywire("migrate", "--from", source, "--to", target, *flags)
    assert result.returncode == 0, result.stderr


def refusal(source, target, *flags):
    result = tallywire("migrate", "--from", source, "--to", target, *flags)
    assert result.returncode and PASSWORD not in result.stderr
    return result.stderr


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def lasting_totals(client):
    readings = (each for each in client.list(exact=True) if each.window is None)
    return {(r.counter, r.labels.get("tenant")): r.estimate if r.exact else r for r in readings}


@pytest.mark.slow
def test_running_sites_carry_on_from_a_folder_to_four_shards_to_two_and_back(
    processes, postgres, tmp_path
):
    address, totals, final_windows = free_address(), collections.Counter(), {}
    places = [tmp_path / "first", postgres.new_database(), postgres.new_database(), tmp_path / "b"]
    ticks = 0

    def count(site, amount):
        nonlocal ticks
        for tenant in TENANTS:
            site.counter(tenant).inc(amount)
            site.counter("hits").labels(tenant=tenant).inc(amount)
            site.counter("ticks", window="2s").labels(tenant=tenant).inc(amount)
            totals.update({(tenant, None): amount, ("hits", tenant): amount})
            ticks += amount

    def check():
        until(lambda: lasting_totals(client), lambda seen: seen == totals)
        history = until(
            lambda: client.history("ticks", 100, exact=True),
            lambda seen: sum(each.estimate for each in seen if each.final) == ticks,
        )
        assert all(each.exact for each in history if each.final and each.estimate)
        seen = {each.window_start: each.estimate for each in history if each.estimate}
        assert final_windows.items() <= seen.items()
        final_windows.update(seen)
        # This one is read from its own shard alone.
        of_one = client.history("ticks", 100, labels={"tenant": TENANTS[3]})
        assert sum(each.estimate for each in of_one) * len(TENANTS) == ticks

    def take(site, times):
        windows = zip(TENANTS, itertools.cycle((None, "8784h")))  # No test sees that one end.
        quotas = [site.quota("api", LIMIT, w, timeout=20).labels(tenant=t) for t, w in windows]
        return [sum(bool(quota.take()) for _ in range(times)) for quota in quotas]

    with contextlib.ExitStack() as stack:
        client = stack.enter_context(Client(address))
        sites = [stack.enter_context(Site(address)) for _ in range(2)]
        for stage, (place, shards) in enumerate(zip(places, (1, 4, 2, 1), strict=True)):
            if stage:
                count(sites[0], 1)  # While there is no coordinator.
                with Site(address, state_dir=tmp_path / "away") as away:
                    count(away, 7)  # Only its folder has these.
                migrate(places[stage - 1], place, "--shards", shards)
            flag = "--database" if shards > 1 else "--state-dir"
            coordinator = processes.coordinator(flag, place, listen=address)
            assert coordinator.metric("tallywire_shards") == shards
            eventually(
                lambda each=coordinator, n=shards: each.metric("tallywire_shards_owned") == n
            )
            for site in sites:
                count(site, 10)
                assert site.flush(60)
                assert take(site, 10) == [10] * len(TENANTS)
            if stage == 0:
                with Site(address, state_dir=tmp_path / "departed") as departed:
                    count(departed, 1_000)
                    assert departed.flush(60)
                    shutil.copytree(tmp_path / "departed", tmp_path / "backup")
            else:
                # It states its totals again, and those that were deleted must not return.
                shutil.copytree(tmp_path / "backup", tmp_path / f"copy-{stage}")
                with Site(address, state_dir=tmp_path / f"copy-{stage}") as returned:
                    count(returned, 100)
                Site(address, state_dir=tmp_path / "away").close()
            check()
            client.delete(TENANTS[stage])
            client.delete("hits", labels={"tenant": TENANTS[0]} if stage == 0 else None)
            deleted = [("hits", each) for each in (TENANTS[:1] if stage == 0 else TENANTS)]
            for key in ((TENANTS[stage], None), *deleted):
                del totals[key]
            count(sites[1], 5)  # These begin after the deletion, which must never void them.
            assert sites[1].flush(60)
            if stage == 3:
                assert take(sites[0], 30) == [LIMIT - 80] * len(TENANTS)
                until(client.quotas, lambda seen: [q.used for q in seen] == [LIMIT] * len(TENANTS))
                stack.close()
            assert coordinator.stop() == 0


@pytest.mark.slow
def test_a_released_folder_moves_to_a_database_and_stays_as_it_was(processes, postgres, tmp_path):
    (tmp_path / "release").mkdir()
    released = check_out(RELEASES[0], tmp_path / "release")
    address, folder, url = free_address(), tmp_path / "state", postgres.new_database()
    old = released.coordinator(processes, "--state-dir", folder, "--lost-after", 1, listen=address)
    active = released.embedded_site(processes, address)
    lost = released.embedded_site(processes, address, tmp_path / "lost")
    active.count(events=1_000)
    lost.count(events=30, deleted=9)
    old.wait_for_total(1_030)
    old.wait_for_total(9, "deleted")
    lost.kill()
    eventually(lambda: old.reading().lost_sites)
    with Client(address) as client:
        client.delete("deleted")
    assert "is in use" in refusal(folder, url)
    old.kill()

    before = contents(folder)
    migrate(folder, url)
    assert "already holds state" in refusal(folder, url)
    new = processes.coordinator("--database", url, listen=address)
    active.count(events=4)
    reading = until(lambda: new.reading(exact=True), lambda r: r and r.estimate == 1_034)
    assert (reading.lost_sites, reading.bounded) == (1, False)
    released.embedded_site(processes, address, tmp_path / "lost").leave()
    new.wait_for_total(1_034)
    assert new.reading("deleted") is None

    assert "is in use" in refusal(url, tmp_path / "other")
    assert new.stop() == 0
    assert "already holds state" in refusal(url, folder)
    assert "one shard" in refusal(url, tmp_path / "other", "--shards", 2)
    assert "holds no state" in refusal(tmp_path / "other", url)
    assert "holds no state" in refusal(postgres.new_database(), tmp_path / "other")
    assert contents(folder) == before and not (tmp_path / "other").exists()


@pytest.mark.parametrize("kind", ["folder", "database"])
def test_an_interrupted_write_leaves_no_state_and_a_whole_one_reads_back(kind, request, tmp_path):
    def transfer():
        return FolderTransfer(place) if kind == "folder" else DatabaseTransfer(place)

    def failing():
        yield WindowTotal("w\t1s", 1, "\t", "a", 4)
        raise TallywireError("interrupted")

    place = (
        str(tmp_path) if kind == "folder" else request.getfixturevalue("postgres").new_database()
    )
    records = Records(
        [Deletion("gone", 3), Deletion("hits\t\t1/2", 2)],
        [CounterRecord("events", 5, 30, 2, 1, True)],
        [
            SiteRecord("a", "active", "active", {5: (1, 2)}, has_series=True),
            SiteRecord("l", "lost", "lost", {5: (10, 12)}, frozenset({5})),
            SiteRecord("d", "departed", "departed", {5: (20, 20)}),
        ],
        "partial",
        lost_sites=1,
        has_retired=True,
        entries={("times", ""): [9, time.time(), 0, 1.5]},
        windows=[WindowRecord("w\t1s", 1, "closed"), WindowRecord("w\t1s", 2, "open")],
    )
    records.window_totals = failing()
    with pytest.raises(TallywireError, match="interrupted"):
        asyncio.run(transfer().write([Dump(records, True)], 1))
    with pytest.raises(TallywireError, match="holds no state"):
        asyncio.run(transfer().read())
    records.window_totals = [WindowTotal("w\t1s", start, "\t", "a", start) for start in (2, 1)]
    asyncio.run(transfer().write([Dump(records, True)], 1))
    assert asyncio.run(transfer().read()) == [Dump(records, True)]
