"""An application that counts at import, under the real uWSGI."""

import os
import shutil
import signal
import socket
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from tests.support.processes import ROOT, eventually, fetch

PLUGIN = "python{}{}".format(*sys.version_info)
pytestmark = pytest.mark.skipif(
    not (shutil.which("uwsgi") and Path(f"/usr/lib/uwsgi/plugins/{PLUGIN}_plugin.so").exists()),
    reason="needs uWSGI, with its plugin for this version of Python",
)

APPLICATION = """
import os, uwsgi
from tallywire import Site

site = Site.from_env()
counter = site.counter(os.environ["NAME"])
for _ in range(1000):
    counter.inc()
{more}
print("imported with", len(os.listdir("/proc/self/task")), "threads", flush=True)

def application(environ, start_response):
    counter.inc()
    start_response("200 OK", [])
    return [b"%d" % uwsgi.worker_id()]
"""
THREADS = "--master --enable-threads"
# The flags, and more for the application to do at import.
SETUPS = {
    "threads": (THREADS, ""),
    "no master": ("--enable-threads", ""),
    "workers that are replaced": (f"{THREADS} --max-requests 25 --min-worker-lifetime 0", ""),
    "threaded workers": ("--master --threads 4", ""),
    "lazy": (f"{THREADS} --lazy-apps", ""),
    "uWSGI's fork hooks": (f"{THREADS} --py-call-uwsgi-fork-hooks", ""),
    "a hook of its own": (THREADS, "uwsgi.post_fork_hook = int"),
    "a flush": (THREADS, "assert site.flush(60)"),
    "a state folder": (f"{THREADS} --env TALLYWIRE_STATE_DIR=state", ""),
    "no threads": ("--master", ""),
    "no threads, lazy": ("--master --lazy-apps", ""),
}


def is_idle(server, forks):
    """uWSGI runs no exit handler in a worker that it stops before it has wound up a request."""
    first = psutil.Process(server.popen.pid)
    try:
        threads = [thread for each in (first, *first.children()) for thread in each.threads()]
        if len(first.children()) < forks:
            return False  # It would start the missing one after the signal, and wait for that.
        return all(psutil.Process(thread.id).status() == "sleeping" for thread in threads)
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("setup", SETUPS)
def test_every_request_and_every_import_counts_once(setup, host, processes, tmp_path):
    flags, more = SETUPS[setup]
    (tmp_path / "counted.py").write_text(APPLICATION.format(more=more))
    is_lazy, has_threads = "lazy" in setup, "no threads" not in setup
    at_import, served = 3_000 if is_lazy else 1_000, []
    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(6) as clients:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        command = f"uwsgi --plugin {PLUGIN} --http-socket fd://{listener.fileno()} {flags}"
        command += " --processes 3 --module counted --need-app --disable-logging --die-on-term"
        server = processes.start(
            command.split(),
            env={
                "TALLYWIRE_COORDINATOR": host.coordinator.address,
                "NAME": host.name,
                "PYTHONPATH": f"{ROOT}:{sysconfig.get_path('purelib')}",
            },
            cwd=tmp_path,
            pass_fds=[listener.fileno()],
            start_new_session=True,
        )
        host.end_group_at_close(server.popen.pid)

        def all_have_served():
            served.extend(clients.map(fetch, [url] * 100))
            return len(set(served)) == 3

        if setup == "threads":
            host.assert_total(at_import)  # Before any request.
        eventually(all_have_served, what=lambda: server.log)
        if has_threads:
            host.assert_total(at_import + len(served))
        if "--max-requests" not in flags:  # Those have handed in at their exits already.
            served.extend(clients.map(fetch, [url] * 20))
        eventually(lambda: is_idle(server, 3 if "--master" in flags else 2))
        if "--master" in flags:
            server.stop()
        else:
            os.killpg(server.popen.pid, signal.SIGTERM)
    host.assert_total(at_import + len(served))
    eventually(lambda: host.coordinator.reading(host.name).sites == 0)
    assert is_lazy or "imported with 1 threads" in server.log
    assert ("start it with --enable-threads" in server.log) != has_threads
    assert "Traceback" not in server.log and "NO MERCY" not in server.log
