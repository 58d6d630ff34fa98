"""Celery and RQ, whose workers end through os._exit, with a real Redis."""

import shutil
import sys

import pytest
import redis
import rq

from tests.support.processes import ROOT, eventually, free_address

TASKS = 20
COUNT = """
import os

def count():
    from counted import counter
    counter.inc()
"""
COUNTED = """
import os
from tallywire import Site

counter = Site.from_env().counter(os.environ["NAME"])
"""
CELERY = """
import celery
{more}
app = celery.Celery(broker=os.environ["BROKER"])
task = app.task(count, name="count")

@celery.signals.worker_ready.connect
def send(**_):
    for _ in range({tasks}):
        task.delay()
"""


@pytest.fixture
def broker(processes, tmp_path):
    if not shutil.which("redis-server"):
        pytest.skip("needs redis-server")
    address = free_address()
    port = address.partition(":")[2]
    command = ["redis-server", "--bind", "127.0.0.1", "--port", port, "--save", ""]
    processes.start([*command, "--logfile", "/dev/stderr"], cwd=tmp_path).wait_for_log("Ready to")
    return f"redis://{address}"


@pytest.fixture
def start_worker(host, processes, broker, tmp_path):
    def start(command, tasks):
        (tmp_path / "counted.py").write_text(COUNTED)
        (tmp_path / "tasks.py").write_text(tasks)
        env = {"TALLYWIRE_COORDINATOR": host.coordinator.address, "NAME": host.name}
        env |= {"BROKER": broker, "PYTHONPATH": f"{ROOT}:{tmp_path}"}
        worker = processes.start(
            [sys.executable, "-m", *command.split()], env=env, cwd=tmp_path, start_new_session=True
        )
        host.end_group_at_close(worker.popen.pid)
        return worker

    return start


def assert_all_have_left(host, total):
    host.assert_total(total)
    eventually(lambda: host.coordinator.reading(host.name).sites == 0)
    host.assert_total(total)


@pytest.mark.parametrize(
    ("pool", "at_import"),
    [
        pytest.param("prefork --max-tasks-per-child 1", 0, marks=pytest.mark.slow),
        ("prefork --max-tasks-per-child 1", 1),
        ("prefork", 1),
        ("gevent", 1),
        ("eventlet", 1),
    ],
)
def test_celery(host, start_worker, pool, at_import):
    command = f"celery -A tasks worker -c 4 --without-mingle --without-gossip -l info -P {pool}"
    tasks = COUNT + CELERY.format(more="count()" * at_import, tasks=TASKS)
    worker = start_worker(command, tasks)
    eventually(lambda: worker.log.count("succeeded") == TASKS, what=lambda: worker.log)
    host.assert_total(TASKS + at_import)
    assert worker.stop() == 0
    assert_all_have_left(host, TASKS + at_import)
    assert "Traceback" not in worker.log


def test_rq_whose_every_job_imports_the_package_anew(host, start_worker, broker):
    with redis.Redis.from_url(broker) as connection:
        queue = rq.Queue(connection=connection)
        for _ in range(TASKS):
            queue.enqueue("tasks.count")
        worker = start_worker(f"rq.cli worker --burst --quiet --url {broker}", COUNT)
        # Not for its exit: RQ now and then hangs while it stops its own listener.
        eventually(lambda: queue.finished_job_registry.count == TASKS, 200, lambda: worker.log)
    assert_all_have_left(host, TASKS)
