"""The manifests' containers as real processes, probed and stopped as a kubelet would."""

import resource
import signal
import socket
import subprocess
import sys

import pytest
import trustme

from tests.deploy.kubelet import Container
from tests.deploy.manifests import APPLICATION, COORDINATOR
from tests.support.processes import COMMAND, ROOT, eventually, free_address
from tests.support.processes import Coordinator as CoordinatorProcess

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="pods run on Linux")

(SERVER,) = COORDINATOR["spec"]["containers"]
(SIDECAR,) = APPLICATION["spec"]["initContainers"]
(SHOP,) = APPLICATION["spec"]["containers"]


def port_of(address):
    return int(address.rpartition(":")[2])


class Pods:
    """Starts containers with their own arguments, with volumes and ports moved to local ones."""

    def __init__(self, processes, folder):
        self._processes, self.folder = processes, folder
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.bind(("127.0.0.1", 0))
            self._statsd_port = probe.getsockname()[1]
        self._address = free_address()
        self.credentials = {"token": "write"}
        self._tls_flags = {"coordinator": [], "site": []}
        (folder / "token").write_text("write")
        (folder / "read-token").write_text("read")

    def add_certificates(self, for_clients):
        authority, ca, pem = trustme.CA(), self.folder / "ca.pem", self.folder / "own.pem"
        authority.cert_pem.write_to_path(ca)
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
        own, trust = [f"--tls-cert={pem}", f"--tls-key={pem}"], [f"--tls-ca={ca}"]
        self._tls_flags = {
            "coordinator": own + trust * for_clients,
            "site": trust + own * for_clients,
        }
        self.credentials |= {"tls_ca": ca} | (
            {"tls_cert": pem, "tls_key": pem} if for_clients else {}
        )

    def _local(self, spec, words):
        moves = {
            "/var/lib/tallywire": self.folder / spec["name"],
            "/run/tallywire": self.folder,
            "tallywire:7420": self._address,
            "127.0.0.1:8125": f"127.0.0.1:{self._statsd_port}",
            "127.0.0.1/8125": f"127.0.0.1/{self._statsd_port}",
        }
        for there, here in moves.items():
            words = [word.replace(there, str(here)) for word in words]
        return words

    def _tallywire(self, spec, **options):
        command = [*COMMAND, *self._local(spec, spec["args"]), *self._tls_flags[spec["name"]]]
        env = {"TALLYWIRE_LISTEN": self._address, "TALLYWIRE_HTTP": "127.0.0.1:0"}
        process = self._processes.start(command, env=env, **options)
        ports = {7420: port_of(self._address), 7421: port_of(process.http)}
        return process, Container(spec, ports)

    def coordinator(self):
        return self._tallywire(SERVER, kind=CoordinatorProcess)

    def sidecar(self):
        return self._tallywire(SIDECAR)

    def shop(self):
        return self._processes.start(self._local(SHOP, SHOP["command"]))


@pytest.fixture
def pods(processes, tmp_path):
    return Pods(processes, tmp_path)


def fill_volume(process):
    """Leaves room for the log, and none for a page of SQLite's journal."""
    resource.prlimit(process.popen.pid, resource.RLIMIT_FSIZE, (4096, resource.RLIM_INFINITY))


def docker_health(container):
    command = [sys.executable, "-I", "-S", ROOT / "deploy/healthcheck.py"]
    env = {"TALLYWIRE_HTTP": f"0.0.0.0:{container.ports[7421]}"}
    return subprocess.run(command, env=env, capture_output=True).returncode


def orders(pods, coordinator):
    reading = coordinator.reading("orders", exact=True, **pods.credentials)
    return reading.estimate if reading else 0


@pytest.mark.parametrize("tls", ["none", pytest.param("server", marks=pytest.mark.slow), "mutual"])
def test_every_probe_passes_with_any_certificates_and_then_with_full_volumes(pods, tls):
    if tls != "none":
        pods.add_certificates(for_clients=tls == "mutual")
    (coordinator, server), (site, sidecar) = pods.coordinator(), pods.sidecar()
    assert server.failing_probes() == sidecar.failing_probes() == []
    pods.shop()
    eventually(lambda: orders(pods, coordinator))

    fill_volume(coordinator)
    eventually(lambda: orders(pods, coordinator) and docker_health(server) == 1)
    assert server.failing_probes() == []

    fill_volume(site)
    eventually(lambda: docker_health(sidecar) == 1)
    assert sidecar.failing_probes() == []


def test_liveness_fails_for_a_coordinator_that_hangs_and_every_probe_for_one_that_is_gone(pods):
    coordinator, server = pods.coordinator()
    coordinator.signal(signal.SIGSTOP)
    assert not server.passes("livenessProbe", timeout=1)
    coordinator.kill()
    assert server.failing_probes() == ["startupProbe", "readinessProbe", "livenessProbe"]


@pytest.mark.parametrize(
    "stop_signal", [signal.SIGTERM, pytest.param(signal.SIGINT, marks=pytest.mark.slow)]
)
def test_application_ends_by_itself_and_the_sidecar_then_says_its_goodbye(pods, stop_signal):
    (coordinator, _), (site, _) = pods.coordinator(), pods.sidecar()
    shop = pods.shop()
    eventually(lambda: orders(pods, coordinator))

    shop.signal(stop_signal)
    # Not ended by the signal itself, which process 1 of a container would have ignored.
    assert shop.popen.wait(20) == 0
    site.signal(stop_signal)
    assert site.popen.wait(60) == 0

    reading = coordinator.reading("orders", exact=True, **pods.credentials)
    assert (reading.exact, reading.sites, reading.stale_sites) == (True, 0, 0)
