"""Quotas while the coordinator is frozen or dead, and after it has come back."""

import asyncio
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.faults import Network
from tests.support.processes import eventually, free_address, tallywire
from tests.support.quotas import PATIENT, drain, read_quota


def test_a_frozen_coordinator_costs_one_wait_and_then_on_outage_decides(processes, sites, tmp_path):
    coordinator = processes.coordinator("--state-dir", tmp_path)
    other, site = sites(2, coordinator.address)
    assert other.quota("held", 1_000, timeout=PATIENT).take()
    assert site.quota("held", 1_000, timeout=PATIENT).take(10)
    coordinator.signal(signal.SIGSTOP)

    held = site.quota("held", 1_000, timeout=0.5)
    assert all(decision and decision.guaranteed for decision in [held.take() for _ in range(10)])
    began = time.monotonic()
    refusal = held.take()
    assert time.monotonic() - began >= 0.5
    assert (refusal.allowed, refusal.guaranteed, refusal.retry_after) == (False, False, 1)

    # If these waited too, they would outlast the test's time limit.
    right = {"deny": 0, "local": 51, "allow": 500}
    for mode, allowed in right.items():
        quota = site.quota(mode, 101, on_outage=mode, timeout=0.5)
        decisions = [quota.take() for _ in range(500)]
        assert sum(map(bool, decisions)) == allowed
        assert not any(decision.guaranteed for decision in decisions)

    coordinator.signal(signal.SIGCONT)
    assert site.flush(PATIENT)
    assert {mode: read_quota(coordinator, mode).used for mode in right} == right
    assert read_quota(coordinator, "local").unguaranteed == 500
    assert coordinator.metric("tallywire_quota_unguaranteed_decisions_total") == 1_501
    rest = {mode: drain(other.quota(mode, 101, timeout=PATIENT)) for mode in right}
    assert rest == {"deny": 101, "local": 50, "allow": 0}


def test_closing_a_site_decides_the_requests_that_wait(sites, coordinator, name):
    async def wait_and_close(site, quota, threads):
        waiting = [asyncio.wrap_future(threads.submit(quota.take))]
        waiting += [asyncio.create_task(site.take_all_async([quota, quota.labels(t=1)]))]
        assert not (await asyncio.wait(waiting, timeout=0.2))[0]
        await asyncio.to_thread(site.close)
        return await asyncio.wait_for(asyncio.gather(*waiting), PATIENT / 2)

    with Network(coordinator.address) as network, ThreadPoolExecutor(1) as threads:
        (site,) = sites(1, network.address)
        assert site.quota(f"{name}.first", 5, timeout=PATIENT).take()
        network.cut()
        decisions = asyncio.run(wait_and_close(site, site.quota(name, 5, timeout=PATIENT), threads))
    assert [(each.allowed, each.retry_after) for each in decisions] == [(False, None)] * 2


def test_nothing_waits_for_a_coordinator_that_refuses_the_connection(sites):
    (site,) = sites(1, free_address())
    modes = ("deny", "local", "allow")
    decisions = [site.quota("api", 5, on_outage=mode, timeout=3_600).take() for mode in modes]
    assert list(map(bool, decisions)) == [False, False, True]


def test_a_coordinator_that_is_killed_with_a_state_folder_grants_nothing_twice(
    processes, sites, tmp_path
):
    address, limit, taken = free_address(), 3_000, []
    coordinator = processes.coordinator("--state-dir", tmp_path, listen=address)

    def spend(site):
        quota, deadline = site.quota("api", limit, timeout=PATIENT), time.monotonic() + 120
        while (decision := quota.take()) or not decision.guaranteed:
            if decision:
                taken.append(decision)
            assert time.monotonic() < deadline
            time.sleep(0.002)

    # Only the folder can tell the next coordinator of this one.
    (gone,) = sites(1, address)
    assert gone.quota("api", limit, timeout=PATIENT).take(500)
    gone.close()
    spenders = sites(3, address)
    with ThreadPoolExecutor(3) as threads:
        spending = threads.map(spend, spenders)
        for mark in (500, 1_500):
            eventually(lambda mark=mark: len(taken) >= mark, pause_seconds=0.001)
            coordinator.kill()
            coordinator = processes.coordinator("--state-dir", tmp_path, listen=address)
        list(spending)
    assert len(taken) == limit - 500
    assert all(decision.guaranteed for decision in taken)


@pytest.mark.slow
def test_a_coordinator_without_a_store_learns_from_the_sites_and_admits_what_it_lost(
    processes, sites
):
    address = free_address()
    coordinator = processes.coordinator(listen=address)
    stayer, leaver = sites(2, address)
    kept, lost = (stayer.quota(name, 100, timeout=PATIENT) for name in ("kept", "lost"))
    assert kept.take(60) and lost.take(10)
    assert leaver.quota("lost", 100, timeout=PATIENT).take(50)
    leaver.close()

    coordinator.kill()
    coordinator = processes.coordinator(listen=address)
    assert stayer.flush(PATIENT)
    assert not kept.take(41) and kept.take(40)
    over = lost.take(80)
    assert over and not over.guaranteed

    assert tallywire("write-off", "--coordinator", address).returncode == 0
    assert lost.take(5).guaranteed
