"""What the tests of faults and strangers share: fed sites, a network to cut, and raw requests."""

import contextlib
import http.client
import queue
import socket
import subprocess
import threading
import time
from pathlib import Path
from urllib.parse import urlsplit

from site_agent.runtime.agent import Agent, AgentOptions
from tallywire.wire.address import Address, Addresses
from tests.support.processes import Process, eventually

ANY_PORT = "127.0.0.1:0"
# The flags of a site that takes `count`.
LINES = ("--match", r"(?P<name>\S+) (?P<weight>\d+)", "--counter", "{name}")


class FedSite(Process):
    def feed(self, events):
        self.popen.stdin.write(b"\n".join([b"event"] * events) + b"\n")
        self.popen.stdin.flush()

    def count(self, amounts):
        self.popen.stdin.write("".join(f"{n} {a}\n" for n, a in amounts.items()).encode())
        self.popen.stdin.flush()

    def finish(self):
        """Ends its input, and returns the exit status."""
        self.popen.stdin.close()
        return self.popen.wait(60)


def fed_site(processes, coordinator, *flags, events=0, **options):
    """A site process that counts what `feed` gives it."""
    site = processes.site(
        coordinator, "--stdin", *flags, kind=FedSite, stdin=subprocess.PIPE, **options
    )
    if events:
        site.feed(events)
    return site


def visit(address, amounts, patience_seconds=30, **options):
    """A site in this process that counts and leaves. It is more patient than `Site.close`."""
    agent = Agent(AgentOptions(Addresses.parse(address), **options))
    agent.count(amounts)
    agent.start()
    assert agent.close(patience_seconds)


def wait_for_reading(coordinator, name="events", collect=False, **expected):
    """Waits until a reading has these fields, and returns it."""
    seen = [None]

    def matches():
        reading = seen[0] = coordinator.reading(name, exact=collect)
        fits = reading and all(getattr(reading, key) == value for key, value in expected.items())
        return fits and reading

    return eventually(matches, what=lambda: f"{expected}, but saw {seen[0]}")


def confirmed(coordinator):
    return coordinator.metric("tallywire_confirmed_events_total", counter="events")


def contents(folder):
    return {file.name: file.read_bytes() for file in Path(folder).iterdir()}


def assert_refused(result, status, *phrases):
    """That a command printed one line of error and nothing else."""
    assert (result.returncode, result.stdout) == (status, ""), result.stderr
    (line,) = result.stderr.splitlines()
    assert line.startswith("error: ")
    for phrase in phrases:
        assert phrase in line


def request(base, path, authorization=None, context=None):
    """The status and the text of a GET, whose path is sent as it is written."""
    url = urlsplit(base)
    if context is None:
        connection = http.client.HTTPConnection(url.netloc, timeout=30)
    else:
        connection = http.client.HTTPSConnection(url.netloc, timeout=30, context=context)
    with contextlib.closing(connection):
        headers = {"Authorization": authorization} if authorization else {}
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode()


class Network:
    """A TCP proxy. While it is cut, nothing crosses it, not even the news of a closed socket."""

    def __init__(self, target, round_trip_seconds=0):
        self._round_trip_seconds = round_trip_seconds
        self._forgotten, self._near_end_of = set(), {}
        self._target = Address.parse(target)
        self._whole = threading.Event()
        self._whole.set()
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets = [self._listener]
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        _in_background(self._accept)

    def cut(self):
        self._whole.clear()

    def heal(self):
        self._whole.set()

    def drop_connections(self):
        """Discards whatever waits to cross."""
        for end in self._sockets[1:]:
            _hang_up(end)

    def lose_power(self):
        """The target says no more on its connections, and resets each at the next thing it gets."""
        self._forgotten.update(self._sockets)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.heal()
        for end in self._sockets:
            _hang_up(end)
            end.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                self._sockets.append(near)
                self._whole.wait()
                try:
                    far = socket.create_connection((self._target.host, self._target.port))
                except ConnectionError:
                    _hang_up(near)
                    continue
                self._sockets.append(far)
                self._near_end_of[far] = near
                # TCP's own handshake takes a round trip.
                opens_at = time.monotonic() + self._round_trip_seconds
                for source, sink in ((near, far), (far, near)):
                    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
                    line = queue.Queue(64)
                    _in_background(self._read, source, line, opens_at)
                    _in_background(self._write, sink, line)

    def _read(self, source, line, opens_at):
        data = True
        while data:
            try:
                data = source.recv(65536)
            except OSError:
                data = b""
            line.put((max(time.monotonic(), opens_at) + self._round_trip_seconds / 2, data))

    def _write(self, sink, line):
        data = True
        while data:
            due, data = line.get()
            time.sleep(max(due - time.monotonic(), 0))
            self._whole.wait()
            if sink in self._forgotten:
                if sink in self._near_end_of:
                    _hang_up(self._near_end_of[sink])
            elif data:
                with contextlib.suppress(OSError):
                    sink.sendall(data)
            else:
                _hang_up(sink)


def _in_background(work, *arguments):
    threading.Thread(target=work, args=arguments, daemon=True).start()


def _hang_up(end):
    with contextlib.suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
