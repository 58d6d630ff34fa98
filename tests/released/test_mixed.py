"""A cluster can be upgraded in any order: the coordinator first, or the sites and clients."""

import json

import pytest

from tallywire import Client, Site
from tests.released.versions import ANY_PORT
from tests.support.faults import wait_for_reading
from tests.support.processes import eventually, free_address

PRODUCTION_PROTOCOLS = [
    "robust",
    pytest.param("deterministic", marks=pytest.mark.slow),
    pytest.param("auto", marks=pytest.mark.slow),
    pytest.param("lean", marks=pytest.mark.slow),
]


@pytest.fixture(params=["coordinator-upgraded", "others-upgraded"])
def versions(request, released, today):
    """The coordinator's version, and that of everything else."""
    return (today, released) if request.param == "coordinator-upgraded" else (released, today)


def wait_for_estimate(coordinator, total):
    """Without an exact read, so it is the protocol's own messages that must get through."""

    def is_near():
        reading = coordinator.reading()
        return reading and abs(reading.estimate - total) < 0.05 * total

    eventually(is_near, what=lambda: f"about {total}, but saw {coordinator.reading()}")


@pytest.mark.parametrize("protocol", PRODUCTION_PROTOCOLS)
def test_sites_count_through_a_delete_a_reconnect_and_a_goodbye(
    versions, protocol, processes, tmp_path
):
    server, others = versions
    address, flags = free_address(), ["--protocol", protocol, "--state-dir", tmp_path]
    coordinator = server.coordinator(processes, *flags, listen=address)
    daemon = others.site(processes, address, "--stdin")
    embedded = others.embedded_site(processes, address)

    daemon.count(events=600_000, deleted=50)
    embedded.count(events=400_000, deleted=70)
    wait_for_estimate(coordinator, 1_000_000)
    assert coordinator.wait_for_total(1_000_000).sites == 2
    coordinator.wait_for_total(120, "deleted")

    with Client(address) as client:
        client.delete("deleted")
    assert coordinator.reading("deleted") is None
    daemon.count(deleted=1)
    embedded.count(deleted=2)
    coordinator.wait_for_total(3, "deleted")

    coordinator.kill()
    daemon.count(events=300_000)
    embedded.count(events=700_000)
    coordinator = server.coordinator(processes, *flags, listen=address)
    wait_for_estimate(coordinator, 2_000_000)
    coordinator.wait_for_total(2_000_000)

    # Too few to be reported, so only the goodbyes can bring them.
    daemon.count(events=4)
    embedded.count(events=5)
    daemon.leave()
    embedded.leave()
    reading = coordinator.wait_for_total(2_000_009)
    assert (reading.sites, reading.stale_sites, reading.lost_sites) == (0, 0, 0)
    coordinator.wait_for_total(3, "deleted")


def test_a_flush_says_that_a_released_coordinator_is_too_old(released, processes, caplog):
    coordinator = released.coordinator(processes)
    with Site(coordinator.address) as site:
        for _ in range(2):
            site.counter("events").inc(10**9)
            assert not site.flush(60)
        assert caplog.text.count("is too old for flush(); upgrade it") == 1
    assert coordinator.wait_for_total(2 * 10**9).bounded
    assert len(caplog.records) == 1


def test_a_killed_site_unbounds_a_reading_in_either_version(versions, processes):
    server, others = versions
    coordinator = server.coordinator(processes)
    site = others.embedded_site(processes, coordinator.address)
    site.count(events=40)
    assert coordinator.wait_for_total(40).bounded
    site.kill()
    wait_for_reading(coordinator, stale_sites=1, bounded=False)


def test_clients_and_commands_read_and_delete(versions, processes):
    server, others = versions
    coordinator = server.coordinator(processes)
    totals = {"for-sync": 1, "for-async": 2, "for-command": 3, "kept": 40}
    server.embedded_site(processes, coordinator.address).count(**totals)
    coordinator.wait_for_total(40, "kept")

    sync, with_asyncio = others.script("clients.py", coordinator.address)
    common = {"exact": True, "get": {"kept": 40}, "watch": {"kept": 40}, "deleted": True}
    assert sync == common | {"list": {"for-async": 2, "for-command": 3, "kept": 40}}
    assert with_asyncio == common | {"list": {"for-command": 3, "kept": 40}}

    commands = [
        "delete for-command",
        "get kept --exact",
        "get --exact --json",
        "watch kept --until 1 --json",
    ]
    lines = [[*command.split(), "--coordinator", coordinator.address] for command in commands]
    _, text, listed, watched = others.script("commands.py", stdin=json.dumps(lines))
    assert text.split()[:2] == ["kept", "40"]
    assert "(exact" in text
    expected = {"counter": "kept", "estimate": 40, "low": 40, "high": 40, "exact": True}
    expected |= {"sites": 1, "stale_sites": 0, "lost_sites": 0}
    assert expected.items() <= json.loads(listed).items()
    assert expected.keys() <= json.loads(watched).keys()
    assert json.loads(watched)["estimate"] == 40


@pytest.mark.slow
def test_adversary_drives_a_running_cluster_of_the_other_version(versions, processes):
    server, others = versions
    coordinator = server.coordinator(processes, "--lab")
    site = server.site(processes, coordinator.address, "--stdin", "--lab-listen", ANY_PORT)
    site.count(ready=1)
    coordinator.wait_for_total(1, "ready")

    flags = ["--counter", "attacked", "--events", "500", "--json"]
    result = json.loads(others.tallywire("attack", "--coordinator", coordinator.address, *flags))

    assert (result["sites"], result["events"]) == (1, 500)
    coordinator.wait_for_total(500, "attacked")
