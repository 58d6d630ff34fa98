"""Thousands of sites on one thread, each with the real core and a connection of its own.

With a thread for each, they would leave the coordinator too little of a small machine.
"""

import heapq
import math
import secrets
import select
import socket
import threading
import time

from site_agent.core import steps
from site_agent.core.incarnation import Snapshot
from site_agent.core.site import SiteCore
from site_agent.core.stream import LINGER_SECONDS, LinkSettings
from site_agent.transport.call import Call
from tallywire.messages import ACCEPTED_HEADER
from tallywire.protocols.coins import Chance
from tallywire.wire import codec
from tallywire.wire.address import Address
from tallywire.wire.security import Security
from tests.support.peers import LINK

POLL_SECONDS = 0.02


class _Connection:
    """Its few bytes always fit the socket's buffer."""

    backlog = b""

    def open(self, addresses: list[Address], security: Security, greeting: bytes) -> None:
        self.socket = socket.create_connection((addresses[0].host, addresses[0].port))
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.send = self.socket.sendall
        self.send(greeting)

    def receive(self, seconds: float) -> bytes:
        if data := self.socket.recv(65_536):
            return data
        raise ConnectionResetError


class _Site:
    """It counts one event, and raises where a real one would connect again."""

    def __init__(self, address: Address, counter: str) -> None:
        name = secrets.token_hex(16)
        settings = LinkSettings(name, linger_seconds=LINGER_SECONDS)
        self._core = SiteCore(Snapshot(name), settings, Chance())
        self._core.live.add(self._core.live.counter(counter), 1)
        self.connection, self.wake_at = _Connection(), math.inf
        self._call = Call(self.connection, ACCEPTED_HEADER)
        self.step(steps.Tick())
        self._call.open([address], Security(), LINK)

    def read(self) -> steps.Input:
        frames = self._call.exchange(0)
        messages = [message for frame in frames for message in codec.decode("down", frame)]
        return steps.Received(messages) if messages else steps.Tick()

    def step(self, input: steps.Input) -> None:
        self._core.advance(time.time())
        effects = self._core.link.step(input, time.monotonic())
        self.wake_at = effects.wake_at
        if effects.hang_up:
            raise RuntimeError(f"a site hung up: {effects.notices}")
        if effects.send:
            self._call.write(codec.encode(effects.send))
            self.step(steps.Written(True))


class Swarm:
    def __init__(self, address: str, counter: str) -> None:
        self._address, self._counter = Address.parse(address), counter
        self._wanted = 0
        self._sites: dict[int, _Site] = {}
        self._timers: list[tuple[float, int]] = []
        self._poll = select.epoll()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def grow(self, sites: int) -> None:
        self._wanted = sites

    def is_whole(self) -> bool:
        return self._thread.is_alive()

    def _run(self) -> None:
        while True:
            while len(self._sites) < self._wanted:
                site = _Site(self._address, self._counter)
                self._sites[number := site.connection.socket.fileno()] = site
                self._poll.register(number, select.EPOLLIN)
                self._step(number, steps.Connected())
            now = time.monotonic()
            for number, _ in self._poll.poll(POLL_SECONDS):
                self._step(number, self._sites[number].read())
            while self._timers and self._timers[0][0] <= now:
                wake_at, number = heapq.heappop(self._timers)
                if wake_at == self._sites[number].wake_at:
                    self._step(number, steps.Tick())

    def _step(self, number: int, input: steps.Input) -> None:
        site = self._sites[number]
        site.step(input)
        heapq.heappush(self._timers, (site.wake_at, number))
