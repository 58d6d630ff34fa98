"""Runs a manifest's probes against a local process, by the rules that a kubelet documents."""

import socket
import subprocess
import sys
import urllib.request
from dataclasses import dataclass

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from tests.support.processes import ROOT

IN_THE_IMAGE = {
    "python3": sys.executable,
    "/opt/tallywire/healthcheck.py": str(ROOT / "deploy/healthcheck.py"),
}


@dataclass
class Container:
    spec: dict
    # The local port that stands for each of the container's.
    ports: dict[int, int]

    def failing_probes(self):
        probes = [name for name in self.spec if name.endswith("Probe")]
        assert probes
        return [name for name in probes if not self.passes(name)]

    def passes(self, name, timeout=None):
        probe = self.spec[name]
        (kind,) = probe.keys() & {"exec", "grpc", "httpGet", "tcpSocket"}
        run = getattr(self, f"_{kind.lower()}")
        try:
            return run(probe[kind], timeout or probe.get("timeoutSeconds", 1))
        except (OSError, subprocess.TimeoutExpired, grpc.RpcError):
            return False

    def _port(self, action):
        named = {port["name"]: port["containerPort"] for port in self.spec["ports"]}
        return self.ports[named.get(action["port"], action["port"])]

    def _exec(self, action, timeout):
        command = [IN_THE_IMAGE.get(word, word) for word in action["command"]]
        env = {"TALLYWIRE_HTTP": f"0.0.0.0:{self.ports[7421]}"}
        done = subprocess.run(command, env=env, timeout=timeout, capture_output=True)
        return done.returncode == 0

    def _tcpsocket(self, action, timeout):
        with socket.create_connection(("127.0.0.1", self._port(action)), timeout):
            return True

    def _httpget(self, action, timeout):
        assert action.get("scheme", "HTTP") == "HTTP"
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://127.0.0.1:{self._port(action)}{action['path']}", None, timeout):
            return True

    def _grpc(self, action, timeout):
        options = [("grpc.enable_http_proxy", 0)]
        with grpc.insecure_channel(f"127.0.0.1:{self._port(action)}", options) as channel:
            request = health_pb2.HealthCheckRequest(service=action.get("service"))
            answer = health_pb2_grpc.HealthStub(channel).Check(request, timeout)
        return answer.status == answer.SERVING
