"""Sites that close lose nothing to a healthy coordinator, and their warnings are true."""

import signal
import subprocess
import sys
import time

import pytest

from tallywire import Client, Site
from tests.support.faults import Network
from tests.support.processes import eventually

# Opens its counters, waits to be told, counts a little more in each, and closes.
APPLICATION = """
import sys
from tallywire import Site

address, names, *folder = sys.argv[1:]
with Site(address, state_dir=folder[0] if folder else None, max_counters=int(names)) as site:
    counters = [site.counter(f"shop.orders.{number}") for number in range(int(names))]
    for counter in counters:
        counter.inc(1_000_000)
    print("ready", flush=True)
    sys.stdin.read()
    for counter in counters:
        counter.inc(3)
"""


@pytest.mark.slow
@pytest.mark.alone
@pytest.mark.timeout(600)
@pytest.mark.parametrize("durable", [False, True])
@pytest.mark.parametrize(("sites", "counters"), [(16, 10_000), (3, 100_000)])
def test_sites_with_many_counters_close_together(processes, tmp_path, sites, counters, durable):
    coordinator = processes.coordinator(*(["--state-dir", tmp_path / "state"] if durable else []))
    command = [sys.executable, "-c", APPLICATION, coordinator.address, counters]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    applications = [
        processes.start([*command, *([tmp_path / str(n)] if durable and n % 2 else [])], **pipes)
        for n in range(sites)
    ]
    for application in applications:
        assert application.popen.stdout.readline() == b"ready\n", application.log
    # Some have long been open by now, and others are still opening.
    last = f"shop.orders.{counters - 1}"
    eventually(
        lambda: (reading := coordinator.reading(last)) and reading.sites > sites // 2,
        seconds=300,
        pause_seconds=0.2,
    )

    began = time.monotonic()
    for application in applications:
        application.popen.stdin.close()
    assert [(each.popen.wait(300), each.log) for each in applications] == [(0, "")] * sites
    print(f"closing took {time.monotonic() - began:.1f} s")

    if durable:
        coordinator.kill()
        coordinator = processes.coordinator("--state-dir", tmp_path / "state")
    with Client(coordinator.address) as client:
        readings = client.list()
        assert len(readings) == counters
        assert {(r.estimate, r.lost_sites) for r in readings} == {(sites * 1_000_003, 0)}
        # One that was late for a collection as it left is stale until the next, in half a second.
        eventually(lambda: not any(r.stale_sites for r in client.list()), pause_seconds=0.5)


def last_warning(caplog):
    return caplog.records[-1].getMessage()


def test_a_warning_at_close_counts_only_what_the_coordinator_lacks(processes, caplog):
    coordinator = processes.coordinator()
    with Network(coordinator.address) as network, Site(network.address) as site:
        site.counter("events").inc(10**15)
        assert site.flush(60)
        network.cut()
        site.counter("events").inc(40)
        site.counter("unopened").inc(2)
        site.close()
        assert last_warning(caplog) == (
            f"2 events were not delivered to the coordinator at {network.address}, "
            "which has not confirmed 40 more"
        )
        assert coordinator.reading().low == 10**15


def test_totals_that_may_yet_arrive_are_not_called_lost(processes, caplog):
    coordinator = processes.coordinator()
    with Site(coordinator.address) as site:
        site.counter("events").inc(10**15)
        assert site.flush(60)
        coordinator.signal(signal.SIGSTOP)
        site.counter("events").inc(40)
    assert "not confirmed" in last_warning(caplog)
    assert "up to 40 events may be missing" in last_warning(caplog)
