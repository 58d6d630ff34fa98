import resource
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from tallywire import Client, TallywireError
from tallywire import messages as m
from tests.support.faults import ANY_PORT, confirmed, fed_site, request, wait_for_reading
from tests.support.peers import LINK, await_message, frame, raw_call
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
    site = fed_site(processes, coordinator, events=100)
    coordinator.wait_for_total(100)
    eventually(lambda: confirmed(coordinator) == 100)

    fill_disk(coordinator)
    site.feed(1000)
    coordinator.wait_for_total(1100)
    wait_for_health(coordinator, 503)
    assert grpc_health(coordinator) == "NOT_SERVING"
    assert confirmed(coordinator) == 100
    with Client(coordinator.address) as client, pytest.raises(TallywireError, match="nothing was"):
        client.delete("events")

    free_disk(coordinator)
    wait_for_health(coordinator, 200)
    assert grpc_health(coordinator) == "SERVING"
    eventually(lambda: confirmed(coordinator) == 1100)
    assert coordinator.log.count("cannot save to the state folder") == 1
    assert "can be written again" in coordinator.log


def test_a_goodbye_is_answered_once_there_is_room_again(processes, tmp_path):
    coordinator = processes.coordinator("--state-dir", tmp_path)
    # By hand, as a site would give up after a few seconds.
    greeting = frame(m.Hello(m.VERSION, "patient", "web"), m.Open(0, "events"))
    with ThreadPoolExecutor(1) as pool, raw_call(coordinator.address, LINK, greeting) as call:
        await_message(call, m.Opened)
        fill_disk(coordinator)
        call.send(frame(m.OpeningCount(0, 0), m.FinalCount(0, 10), m.Goodbye()))
        farewell = pool.submit(await_message, call, m.Farewell)
        wait_for_health(coordinator, 503)
        wait_for_reading(coordinator, sites=0, estimate=10)
        assert (confirmed(coordinator), farewell.done()) == (0, False)
        free_disk(coordinator)
        farewell.result(60)
    assert confirmed(coordinator) == 10


def test_an_unsaved_goodbye_is_handed_in_again(processes, tmp_path):
    folder = ("--state-dir", tmp_path / "coordinator")
    coordinator = processes.coordinator(*folder)
    site = fed_site(processes, coordinator, "--state-dir", tmp_path / "site", events=100)
    coordinator.wait_for_total(100)
    fill_disk(coordinator)
    site.feed(23)
    site.popen.stdin.close()
    wait_for_reading(coordinator, sites=0)
    assert coordinator.stop() == 1
    assert "error: the last changes could not be saved" in coordinator.log

    site.kill()
    coordinator = processes.coordinator(*folder)
    assert confirmed(coordinator) <= 100
    fed_site(processes, coordinator, "--state-dir", tmp_path / "site")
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
