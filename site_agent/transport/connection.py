"""A connection to whichever of a name's addresses answers, which another thread can wake."""

import contextlib
import errno
import itertools
import select
import socket
import ssl
import threading
from collections import deque
from collections.abc import Callable, Sequence
from time import monotonic
from typing import Any

from site_agent.transport.own_socket import DescriptorLostError, OwnSocket
from site_agent.transport.peer import NO_SIGPIPE, READ_BYTES, Peer
from site_agent.transport.tls import client_context
from tallywire.wire.address import Address
from tallywire.wire.causes import hung_up, known_cause
from tallywire.wire.security import Security

HEAD_START_SECONDS = 0.25  # Of each address over the next (RFC 8305).
# Nothing can wake a thread whose descriptors the application has closed, so it looks this often.
MAX_WAIT_SECONDS = 1.0


class Waiter:
    """Where a link's thread sleeps."""

    def __init__(self, seconds_left: Callable[[], float]) -> None:
        """No wait outlasts `seconds_left`."""
        self._seconds_left = seconds_left
        self._ear, self._bell = map(OwnSocket, socket.socketpair())
        self._ear.get().setblocking(False)
        self._bell.get().setblocking(False)

    @property
    def is_lost(self) -> bool:
        return self._ear.is_lost or self._bell.is_lost

    def wake(self) -> None:
        """Takes no lock, so it is safe inside a signal handler."""
        with contextlib.suppress(OSError):
            self._bell.get().send(b"!", NO_SIGPIPE)

    def wait(
        self,
        seconds: float,
        readers: Sequence[OwnSocket] = (),
        writers: Sequence[OwnSocket] = (),
    ) -> set[int]:
        """Sleeps until woken at the latest, and returns the descriptors that are ready."""
        left = self._seconds_left()
        if left <= 0:
            raise TimeoutError
        seconds = max(0, min(seconds, left, MAX_WAIT_SECONDS))
        ready = _ready([self._ear, *readers], writers, seconds)
        if not ready and any(own.is_lost for own in (self._ear, self._bell, *readers, *writers)):
            raise DescriptorLostError
        if (ear := self._ear.fileno()) in ready:
            ready.remove(ear)
            if not self._ear.get().recv(READ_BYTES):
                raise DescriptorLostError
        return ready

    def close(self) -> None:
        self._ear.close()
        self._bell.close()


def _ready(readers: Sequence[OwnSocket], writers: Sequence[OwnSocket], seconds: float) -> set[int]:
    """Looks into `select` each time, as gevent or eventlet may patch it at any moment."""
    if not hasattr(select, "poll"):
        # eventlet removes it. Unlike the system's select(), its own takes descriptors above 1023.
        return {
            peer.fileno() for some in select.select(readers, writers, [], seconds) for peer in some
        }
    poll = select.poll()
    for peer in readers:
        poll.register(peer, select.POLLIN)
    for peer in writers:
        poll.register(peer, select.POLLOUT | (select.POLLIN if peer in readers else 0))
    return set(dict(poll.poll(1000 * seconds)))


class Connection:
    """Carries the bytes of HTTP/2. It is opened once, and its failures are OSErrors."""

    def __init__(self, waiter: Waiter, fork_lock: "threading.RLock", turn: int = 0) -> None:
        """It holds `fork_lock` inside the resolver and OpenSSL, which have locks of their own.

        `turn` says which of a name's addresses to begin with.
        """
        self._turn = turn
        self.backlog = bytearray()  # What the socket has yet to take.
        self._waiter = waiter
        self._fork_lock = fork_lock
        self._peers: list[Peer] = []  # Those in the race, and then the winner.
        self._failures: list[tuple[bool, OSError]] = []  # Each with whether TCP had connected.
        self._first_answer = b""

    def open(self, addresses: Sequence[Address], security: Security, greeting: bytes) -> None:
        """Races the addresses, and sends each the greeting. The first to answer in HTTP/2 wins.

        One that has no rival left need not answer first, which saves the caller a round trip.
        """
        with self._fork_lock:
            context = client_context(security) if security.uses_tls else None
        # A name is resolved only when its turn has come.
        untried: deque[Address | tuple[int, Any, str]] = deque(addresses)
        peers, next_at = self._peers, 0.0
        while untried or peers:
            failures = len(self._failures)
            if untried and monotonic() >= next_at:
                if isinstance(place := untried.popleft(), Address):
                    untried.extendleft(reversed(self._resolve(place)))
                else:
                    self._start(*place, context, greeting)
                    next_at = monotonic() + HEAD_START_SECONDS
            elif winner := self._run(next_at if untried else monotonic() + MAX_WAIT_SECONDS):
                return self._keep(winner)
            if len(self._failures) > failures:
                next_at = 0.0
            if not untried and len(peers) == 1 and peers[0].greeted:
                return self._keep(peers[0])
        # An address that took the connection knows more than one that refused it.
        raise max(self._failures, key=lambda failure: failure[0])[1]

    def send(self, data: bytes) -> None:
        self._peers[0].send(data)

    def receive(self, seconds: float) -> bytes:
        """Waits for data, for room to write or to be woken, and returns whatever has come."""
        if data := self._first_answer:
            self._first_answer = b""
            return data
        peer = self._peers[0]
        sockets = [peer.socket]
        if peer.has_unread or self._waiter.wait(seconds, sockets, sockets if self.backlog else ()):
            return peer.receive()
        return b""

    def close(self) -> None:
        """Says nothing to the peers, so a forked child may close its copies."""
        for peer in self._peers:
            peer.socket.close()

    def _resolve(self, address: Address) -> list[tuple[int, Any, str]]:
        try:
            with self._fork_lock:
                places = _resolve(address)
        except OSError as error:
            self._failures.append((False, error))
            return []
        places.rotate(-self._turn)
        return [(family, target, address.host) for family, target in places]

    def _start(
        self, family: int, target: Any, host: str, context: ssl.SSLContext | None, greeting: bytes
    ) -> None:
        peer = None
        try:
            with self._fork_lock:  # So that no child inherits a socket that is not listed.
                peer = Peer(family, host, context, greeting, self._fork_lock)
                self._peers.append(peer)
            peer.connect(target)
        except OSError as error:
            self._failures.append((False, error))
            if peer is not None:
                self._drop(peer)

    def _run(self, until: float) -> Peer | None:
        """Waits once, takes each peer a step further, and returns one that has answered."""
        peers = self._peers
        ready = self._waiter.wait(
            min(until, *(peer.deadline for peer in peers)) - monotonic(),
            [peer.socket for peer in peers if peer.connected],
            [peer.socket for peer in peers if peer.backlog or not peer.connected],
        )
        for peer in list(peers):
            try:
                if peer.socket.fileno() in ready:
                    if not peer.greeted:
                        peer.advance()
                    if peer.greeted and (answer := peer.receive()):
                        self._first_answer = answer
                        return peer
                    peer.send(b"")
                if monotonic() >= peer.deadline:
                    raise TimeoutError
            except OSError as error:
                self._failures.append((peer.connected, error))
                self._drop(peer)
        return None

    def _keep(self, winner: Peer) -> None:
        for peer in [peer for peer in self._peers if peer is not winner]:
            self._drop(peer)
        self.backlog = winner.backlog

    def _drop(self, peer: Peer) -> None:
        peer.socket.close()
        self._peers.remove(peer)


def _resolve(address: Address) -> deque[tuple[int, Any]]:
    """The families take turns, so that a broken IPv6 costs one head start and not many."""
    families: dict[int, list[tuple[int, Any]]] = {}
    for family, _, _, _, target in socket.getaddrinfo(
        address.host, address.port, type=socket.SOCK_STREAM
    ):
        families.setdefault(family, []).append((family, target))
    return deque(filter(None, itertools.chain(*itertools.zip_longest(*families.values()))))


def why_unreachable(error: OSError, security: Security, heard: bool) -> str:
    """The cause and the mend. `heard` says whether the peer had answered in HTTP/2."""
    if error.errno == errno.EBADF:
        return "the application closed the site's socket"
    if cause := known_cause(error):
        return cause
    if heard or isinstance(error, ConnectionError | ssl.SSLError):
        return hung_up(security.uses_tls, heard)
    return f"{str(error.strerror).lower()}; check the address and the network"
