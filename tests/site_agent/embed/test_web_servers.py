"""The applications in examples/, under real servers."""

import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.processes import ROOT, eventually, fetch

GUNICORN = "gunicorn examples.wsgi_app:app --bind fd://{} --workers 3"
UVICORN = "uvicorn examples.asgi_app:app --fd {} --no-access-log"
# With the number of processes that must have served a request.
SERVERS = {
    f"{GUNICORN} --preload --max-requests 40": 7,
    f"{GUNICORN} --threads 4": 3,
    f"{GUNICORN} --preload --worker-class gevent": 3,
    f"{UVICORN} --workers 3": 3,
    UVICORN: 1,
}


@pytest.mark.parametrize("command", SERVERS)
def test_the_exact_count_equals_the_requests_served(command, host, processes, tmp_path):
    before = host.coordinator.reading("requests", exact=True)
    served = []
    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(6) as clients:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        server = processes.start(
            [sys.executable, "-m", *command.format(listener.fileno()).split()],
            env={"TALLYWIRE_COORDINATOR": host.coordinator.address, "HOME": str(tmp_path)},
            cwd=ROOT,
            pass_fds=[listener.fileno()],
            stdout=subprocess.DEVNULL,
        )

        def enough_have_served():
            served.extend(clients.map(fetch, [url] * 60))
            return len(set(served)) >= SERVERS[command]

        def assert_all_counted():
            total = len(served) + (before.estimate if before else 0)
            host.coordinator.wait_for_total(total, "requests")

        try:
            eventually(enough_have_served, what=lambda: server.log)
            assert_all_counted()
            served.extend(clients.map(fetch, [url] * 60))
        finally:
            server.stop()
    assert_all_counted()
    assert "Traceback" not in server.log and "not delivered" not in server.log
