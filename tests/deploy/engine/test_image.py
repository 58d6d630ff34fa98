"""What deploy/Dockerfile promises."""

import contextlib
import json

import pytest

from tests.deploy.engine.project import PATIENCE_SECONDS, health, wait, wait_for_log
from tests.deploy.manifests import APPLICATION
from tests.deploy.manifests import COORDINATOR as COORDINATOR_POD

MAX_ADDED_BYTES = 100_000_000
COORDINATOR = ["coordinator", "--insecure", "--state-dir=/var/lib/tallywire"]
SECOND = 10**9


@pytest.fixture(scope="module")
def image(engine, images, source):
    built, _ = engine.images.build(
        path=str(source),
        dockerfile="deploy/Dockerfile",
        tag=images["TALLYWIRE_IMAGE"],
        buildargs={"BASE_IMAGE": images["BASE_IMAGE"]},
        forcerm=True,
    )
    return built


@pytest.fixture
def start(engine, image):
    with contextlib.ExitStack() as stack:

        def start(command, network_mode="none", **options):
            container = engine.containers.create(
                image, command, network_mode=network_mode, **options
            )
            stack.callback(container.remove, force=True, v=True)
            container.start()
            return container

        yield start


def stop(container):
    """The exit status after `docker stop`, which is 137 if the container had to be killed."""
    container.stop(timeout=60)
    return container.wait()["StatusCode"]


def test_image_adds_little_to_its_base(engine, images, image):
    added = image.attrs["Size"] - engine.images.get(images["BASE_IMAGE"]).attrs["Size"]
    assert 0 < added < MAX_ADDED_BYTES


def test_default_command_refuses_to_listen_without_a_token(start):
    container = start(None)
    assert container.wait(timeout=PATIENCE_SECONDS)["StatusCode"] == 2
    assert "--token-file" in container.logs().decode()


def test_process_is_not_root_and_can_write_its_state_but_not_its_code(start):
    coordinator = start(COORDINATOR)
    wait_for_log(coordinator, "gRPC on")
    status = coordinator.exec_run("grep ^Uid: /proc/1/status").output
    assert status.split()[1:] == [b"10001"] * 4
    writable = coordinator.exec_run("find /opt/tallywire /var/lib/tallywire -type d -writable")
    assert writable.output.split() == [b"/var/lib/tallywire"]


def test_health_check_follows_the_process(start):
    # The image's own command, asked more often and with less patience.
    often = {"interval": SECOND // 2, "timeout": 5 * SECOND, "start_period": SECOND, "retries": 1}
    coordinator = start(COORDINATOR, healthcheck=often, init=True)
    wait(lambda: health(coordinator) == "healthy")
    # Docker's init passes on no SIGSTOP, so it goes to the coordinator from inside.
    children = coordinator.exec_run("cat /proc/1/task/1/children").output.decode().split()
    coordinator.exec_run(["bash", "-c", f"kill -STOP {children[0]}"])
    wait(lambda: health(coordinator) == "unhealthy")
    coordinator.exec_run(["bash", "-c", f"kill -CONT {children[0]}"])
    wait(lambda: health(coordinator) == "healthy")


def test_docker_stop_loses_no_event(start):
    coordinator = start([*COORDINATOR, "--epsilon=0.5"])
    site = start(
        ["site", "--statsd=127.0.0.1:8125"],
        network_mode=f"container:{coordinator.id}",
        environment={"TALLYWIRE_HTTP": "127.0.0.1:7431"},
    )
    wait_for_log(site, "is counting")
    wait_for_log(site, "connected to the coordinator")
    site.exec_run(["bash", "-c", "echo 'events:100003|c' > /dev/udp/127.0.0.1/8125"])
    assert (stop(site), stop(coordinator)) == (0, 0)
    assert b"Traceback" not in site.logs() + coordinator.logs()

    coordinator.start()
    wait(lambda: coordinator.logs().count(b"gRPC on") == 2)
    answer = coordinator.exec_run("tallywire get events --exact --json", stderr=False)
    assert json.loads(answer.output)["estimate"] == 100_003


def test_docker_stop_ends_a_command_that_has_no_handler_of_its_own(start):
    attack = start(["attack", "--simulate", f"--events={10**12}", "--batch=1"])
    wait_for_log(attack, "events")
    assert stop(attack) == 1
    assert attack.logs().endswith(b"error: interrupted\n")


def test_liveness_probe_of_the_manifests_runs_in_the_image(start):
    coordinator = start(COORDINATOR)
    wait_for_log(coordinator, "gRPC on")
    probe = COORDINATOR_POD["spec"]["containers"][0]["livenessProbe"]
    assert tuple(coordinator.exec_run(probe["exec"]["command"])) == (0, b"ok\n")


@pytest.mark.parametrize("signal", ["SIGTERM", None], ids=["SIGTERM", "the image's"])
def test_example_application_ends_as_process_1(start, signal):
    command = APPLICATION["spec"]["containers"][0]["command"]
    application = start([], entrypoint=command, stop_signal=signal)
    wait(lambda: application.exec_run("cat /proc/1/task/1/children").output)
    assert stop(application) == 0


def test_days_follow_a_time_zone_even_if_the_base_image_knows_none(start):
    coordinator = start(COORDINATOR, environment={"PYTHONTZPATH": ""})
    wait_for_log(coordinator, "gRPC on")
    program = """
import tallywire
with tallywire.Site() as site:
    site.counter("events", window="1d", timezone="Asia/Tokyo").inc(3)
"""
    counted = coordinator.exec_run(["python3", "-c", program])
    assert counted.exit_code == 0, counted.output
    # Two days, as midnight may pass in between.
    answer = coordinator.exec_run("tallywire get events --history=2 --exact --json", stderr=False)
    days = [json.loads(line) for line in answer.output.splitlines()]
    assert sum(day["estimate"] for day in days) == 3
    assert [day["window_start"][10:] for day in days] == ["T15:00:00Z"] * 2
