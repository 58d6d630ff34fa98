"""A Compose project under a name of its own: started as a user would, and driven by the SDK."""

import json
import os
import secrets
import shlex
import socket
import subprocess

import yaml

from tests.support.processes import ENVIRONMENT, eventually, tallywire

# Generous, as two dozen containers may start at once on a busy machine.
PATIENCE_SECONDS = 300
PORT_VARIABLES = ("GRPC_PORT", "PAGE_PORT", "PROMETHEUS_PORT", "STATSD_PORT")
# Those of the caller that would change what the Compose files, or make, do.
_FOREIGN = ("COMPOSE", "SITES", "PUBLISH_ON", "MAKEFLAGS")


def run(command, folder, environment):
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, f"{command}:\n{done.stdout[-3000:]}{done.stderr[-3000:]}"
    return done.stdout


def wait(condition, what=None):
    return eventually(condition, PATIENCE_SECONDS, what, pause_seconds=0.25)


def health(container):
    container.reload()
    assert container.status == "running", container.logs().decode()
    return container.health


def wait_for_log(container, text):
    wait(lambda: text in container.logs().decode(), lambda: container.logs().decode())


class Project:
    def __init__(self, engine, folder, command, variables):
        self.folder = folder
        self.coordinators = ["coordinator"]  # The services to read from.
        self._engine = engine
        self._command = shlex.split(command)
        name = f"tallywire-test-{secrets.token_hex(4)}"
        self._label = f"com.docker.compose.project={name}"
        # Docker's DNS would pass the name of a stopped service on to the machine's resolver.
        services = yaml.safe_load((folder / "compose.yaml").read_text())["services"]
        sealed = {service: {"dns": ["127.0.0.1"]} for service in services}
        (folder / "sealed.yaml").write_text(yaml.safe_dump({"services": sealed}))
        self.environment = {
            **{k: v for k, v in ENVIRONMENT.items() if not k.startswith(_FOREIGN)},
            **dict.fromkeys(PORT_VARIABLES, "0"),
            "COMPOSE_PROJECT_NAME": name,
            "COMPOSE_FILE": os.pathsep.join(["compose.yaml", "sealed.yaml"]),
            "COMPOSE_HTTP_TIMEOUT": str(PATIENCE_SECONDS),
            **variables,
        }

    def compose(self, *arguments):
        return run([*self._command, *arguments], self.folder, self.environment)

    def containers(self, service=None):
        labels = [self._label] + [f"com.docker.compose.service={service}"] * bool(service)
        found = self._engine.containers.list(True, filters={"label": labels}, ignore_removed=True)
        return sorted(found, key=lambda container: container.name)

    def container(self, service):
        (only,) = self.containers(service)
        return only

    def networks(self):
        return self._engine.networks.list(filters={"label": self._label})

    def volumes(self):
        return self._engine.volumes.list(filters={"label": self._label})

    def address(self, service, port):
        (binding,) = self.container(service).ports[port]
        return f"{binding['HostIp']}:{binding['HostPort']}"

    def published_hosts(self):
        published = (bindings or [] for c in self.containers() for bindings in c.ports.values())
        return [binding["HostIp"] for bindings in published for binding in bindings]

    @property
    def prometheus(self):
        return f"http://{self.address('prometheus', '9090/tcp')}"

    def addresses(self):
        return ",".join(self.address(service, "7420/tcp") for service in self.coordinators)

    def send_statsd(self, packet):
        wait_for_log(self.container("site"), "is counting")
        host, port = self.address("site", "8125/udp").split(":")
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.sendto(packet, (host, int(port)))

    def get(self, *flags):
        return tallywire("get", "--coordinator", self.addresses(), *flags)

    def wait_for_reading(self, *flags, **expected):
        """Repeats `get --exact` until its reading has these fields."""
        answers = []

        def matches():
            answers.append(done := self.get("events", "--exact", "--json", *flags))
            return done.returncode == 0 and expected.items() <= json.loads(done.stdout).items()

        wait(matches, lambda: f"{expected}, but saw {answers[-1]}")

    def remove(self):
        """Prints the logs first, which pytest shows if the test has failed."""
        for container in self.containers():
            print(f"--- {container.name}\n{container.logs(tail=15).decode()}")
            container.remove(force=True, v=True)
        for resource in (*self.networks(), *self.volumes()):
            resource.remove()
