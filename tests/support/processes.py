"""Real Tallywire processes on free loopback ports. The `processes` fixture ends them all."""

import contextlib
import os
import re
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import psutil
from prometheus_client.parser import text_string_to_metric_families

from tallywire import Client, TallywireError

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"
COMMAND = [sys.executable, "-m", "tallywire"]
ENVIRONMENT = {
    name: value
    for name, value in os.environ.items()
    if not name.startswith(("TALLYWIRE_", "GRPC_"))
}


def eventually(condition, seconds=60, what=None, pause_seconds=0.02):
    """Polls until the condition gives something true, and returns that."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            detail = what() if callable(what) else what
            raise AssertionError(f"not within {seconds} s: {detail or condition}")
        time.sleep(pause_seconds)
    return result


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def tallywire(*arguments, env=None, timeout=200, **options):
    """Runs a command to its end."""
    return subprocess.run(
        [*COMMAND, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=timeout,
        env=ENVIRONMENT | (env or {}),
        **options,
    )


def fetch(url):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(url, timeout=30) as response:
        return response.read().decode()


class Process:
    def __init__(self, command, log_path, env=None, **options):
        self.log_path = log_path
        options.setdefault("stdin", subprocess.DEVNULL)
        with log_path.open("wb") as log:
            self.popen = subprocess.Popen(
                list(map(str, command)), stderr=log, env=ENVIRONMENT | (env or {}), **options
            )

    @property
    def log(self):
        return self.log_path.read_text(errors="replace")

    def wait_for_log(self, pattern):
        def found():
            ended = self.popen.poll() is not None
            match = re.search(pattern, self.log)
            assert match or not ended, f"it ended without {pattern!r}:\n{self.log}"
            return match

        return eventually(found, what=lambda: f"{pattern!r} in\n{self.log}")

    @property
    def http(self):
        return self.wait_for_log(r"HTTP on (\S+)\n")[1]

    def samples(self):
        families = text_string_to_metric_families(fetch(f"{self.http}/metrics"))
        return [sample for family in families for sample in family.samples]

    def metric(self, name, **labels):
        """The sum of the samples that have this name and these labels."""
        return sum(
            sample.value
            for sample in self.samples()
            if sample.name == name and labels.items() <= sample.labels.items()
        )

    def signal(self, number):
        self.popen.send_signal(number)
        if number == signal.SIGSTOP:
            # Its other threads run on until one of them has taken the signal.
            os.waitid(os.P_PID, self.popen.pid, os.WSTOPPED | os.WNOWAIT)

    def stop(self):
        """Sends SIGTERM, and returns the exit status."""
        self.signal(signal.SIGTERM)
        return self.popen.wait(60)

    def kill(self):
        self.popen.kill()
        self.popen.wait()
        for pipe in (self.popen.stdin, self.popen.stdout):
            if pipe and not pipe.closed:
                try:
                    pipe.close()
                except BrokenPipeError:
                    continue


class Parent(Process):
    """One whose workers would outlive it."""

    def kill(self):
        is_alive = self.popen.poll() is None
        workers = psutil.Process(self.popen.pid).children() if is_alive else []
        super().kill()
        for worker in workers:
            with contextlib.suppress(psutil.NoSuchProcess):
                worker.kill()


class Coordinator(Process):
    @property
    def address(self):
        return self.wait_for_log(r"gRPC on (\S+),")[1]

    def reading(self, name="events", exact=False, **credentials):
        """The reading, or None if there is none to be had yet."""
        with Client(self.address, **credentials) as client:
            try:
                return client.get(name, exact)
            except TallywireError:
                return None

    def wait_until_sure(self):
        """One that starts without state doubts its readings until earlier sites could be back."""
        self.reading(exact=True)

    def wait_for_total(self, total, name="events", **credentials):
        """Waits until an exact read gives this total, and returns the reading."""
        seen = [None]

        def reached():
            reading = seen[0] = self.reading(name, exact=True, **credentials)
            return reading and reading.exact and reading.estimate == total and reading

        return eventually(reached, what=lambda: f"exactly {total}, but saw {seen[0]}")


class Processes:
    def __init__(self, folder):
        self._folder = folder
        self._started = []

    def start(self, command, kind=Process, **options):
        process = kind(command, self._folder / f"process-{len(self._started)}.log", **options)
        self._started.append(process)
        return process

    def coordinator(self, *flags, listen="127.0.0.1:0", **options):
        command = [*COMMAND, "coordinator", "--listen", listen, "--http", "127.0.0.1:0", *flags]
        coordinator = self.start(command, Coordinator, **options)
        coordinator.wait_for_log("gRPC on")
        return coordinator

    def site(self, coordinator, *flags, **options):
        """Starts `tallywire site` for a Coordinator or an address, and waits until it counts."""
        address = getattr(coordinator, "address", coordinator)
        site = self.start([*COMMAND, "site", "--coordinator", address, *flags], **options)
        site.wait_for_log("is counting")
        return site

    def close(self):
        for process in self._started:
            process.kill()
