"""`--tail` on the log of a real nginx, rotated by the real logrotate."""

import pytest

from tests.site_agent.sources.tail.programs import LOGROTATE, logrotate
from tests.support.nginx import NGINX, start_nginx
from tests.support.processes import fetch

pytestmark = pytest.mark.skipif(not (NGINX and LOGROTATE), reason="needs nginx and logrotate")

LOCATIONS = """
    location / { return 200; }
    location /empty { return 204; }
    location /unlogged { access_log off; return 200; }
"""


class WebServer:
    def __init__(self, processes, folder):
        self.folder = folder
        self.log = folder / "logs" / "access.log"
        self.served = 0
        self._nginx, self._address = start_nginx(processes, folder, LOCATIONS)

    def serve(self, times):
        """Has nginx answer with 200 and with 204, this many times each."""
        for _ in range(times):
            self.served += 1
            fetch(f"http://{self._address}/page/{self.served}")
            fetch(f"http://{self._address}/empty/{self.served}")
        # nginx logs after it answers. Its one process is past that once it answers again.
        fetch(f"http://{self._address}/unlogged")

    def rotate(self, directives):
        reopen = ["postrotate", f"kill -USR1 {self._nginx.popen.pid}", "endscript"]
        logrotate(self.folder, self.log, *directives, *(reopen if "create" in directives else []))


@pytest.mark.parametrize(
    ("directives", "glob"),
    [
        (["create", "compress", "delaycompress"], "*"),
        (["create", "compress"], ""),
        (["copytruncate"], "*"),
        (["copytruncate", "compress"], ""),
    ],
    ids=str,
)
def test_every_request_counts_once_through_rotations_and_a_kill(
    processes, tmp_path, directives, glob
):
    server = WebServer(processes, tmp_path)
    coordinator = processes.coordinator()
    flags = ["--tail", f"{server.log}{glob}", "--state-dir", tmp_path / "state"]
    flags += ["--match", r'" (?P<status>\d{3}) ', "--counter", "http.{status}"]
    server.serve(5)
    before_the_site = server.served

    def serve_and_rotate(times):
        for _ in range(times):
            server.serve(10)
            server.rotate(directives)
        server.serve(10)

    site = processes.site(coordinator, *flags)
    serve_and_rotate(3)
    coordinator.wait_for_total(server.served - before_the_site, "http.204")

    server.serve(10)
    site.kill()
    serve_and_rotate(2)
    site = processes.site(coordinator, *flags)
    serve_and_rotate(1)

    total = server.served - before_the_site
    coordinator.wait_for_total(total, "http.204")
    assert site.stop() == 0
    for name in "http.200", "http.204":
        assert coordinator.reading(name, exact=True).estimate == total
