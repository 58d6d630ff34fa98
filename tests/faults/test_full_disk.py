import resource

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from tallywire import Client, TallywireError
from tests.support.faults import ANY_PORT, confirmed, fed_site, request, wait_for_reading
from tests.support.processes import eventually

pytestmark = pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")


def fill_disk(process):
    """Leaves room for the log, and none for a page of SQLite's journal."""
    resource.prlimit(process.popen.pid, resource.RLIMIT_FSIZE, (4096, resource.RLIM_INFINITY))


def free_disk(process):
    resource.prlimit(process.popen.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)


def wait_for_health(process, status):
    eventually(lambda: request(process.http, "/healthz")[0] == status)


def grpc_health(coordinator):
    with grpc.insecure_channel(coordinator.address) as channel:
        answer = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
    return health_pb2.HealthCheckResponse.ServingStatus.Name(answer.status)


def test_coordinator_confirms_nothing_until_there_is_room_again(processes, tmp_path):
    coordinator = processes.coordinator("--state-dir", tmp_path)
    staying = fed_site(processes, coordinator, events=100)
    leaving = fed_site(processes, coordinator, events=10)
    coordinator.wait_for_total(110)
    eventually(lambda: confirmed(coordinator) == 110)

    fill_disk(coordinator)
    staying.feed(1000)
    coordinator.wait_for_total(1110)
    wait_for_health(coordinator, 503)
    assert grpc_health(coordinator) == "NOT_SERVING"
    assert confirmed(coordinator) == 110
    with Client(coordinator.address) as client, pytest.raises(TallywireError, match="nothing was"):
        client.delete("events")
    leaving.popen.stdin.close()
    wait_for_reading(coordinator, sites=1)
    assert confirmed(coordinator) == 110
    assert leaving.popen.poll() is None

    free_disk(coordinator)
    wait_for_health(coordinator, 200)
    assert grpc_health(coordinator) == "SERVING"
    assert leaving.popen.wait(60) == 0
    eventually(lambda: confirmed(coordinator) == 1110)
    assert coordinator.log.count("cannot save to the state folder") == 1
    assert "can be written again" in coordinator.log


def test_an_unsaved_goodbye_is_handed_in_again(processes, tmp_path):
    folder = ("--state-dir", tmp_path / "coordinator")
    coordinator = processes.coordinator(*folder)
    site = fed_site(processes, coordinator, events=100)
    coordinator.wait_for_total(100)
    fill_disk(coordinator)
    site.feed(23)
    site.popen.stdin.close()
    wait_for_reading(coordinator, sites=0)
    assert coordinator.stop() == 1
    assert "error: the last changes could not be saved" in coordinator.log

    coordinator = processes.coordinator(*folder, listen=coordinator.address)
    assert site.popen.wait(60) == 0
    coordinator.wait_for_total(123)


def test_site_tells_no_count_until_there_is_room_again(processes, tmp_path):
    coordinator = processes.coordinator("--protocol", "deterministic")
    site = fed_site(processes, coordinator, "--state-dir", tmp_path, "--http", ANY_PORT, events=100)
    coordinator.wait_for_total(100)

    fill_disk(site)
    site.feed(900)
    wait_for_health(site, 503)
    assert site.metric("tallywire_site_events_total") == 1000
    assert confirmed(coordinator) == 100

    free_disk(site)
    wait_for_health(site, 200)
    coordinator.wait_for_total(1000)
    assert site.log.count("cannot save to the state folder") == 1
