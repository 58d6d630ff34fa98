"""The connections to a TCP or Unix stream socket, read in bursts on one thread."""

import contextlib
import selectors
import socket
from dataclasses import dataclass
from time import monotonic

from site_agent.sources.amounts import Batch
from site_agent.sources.notices import Notice
from site_agent.sources.statsd.datagrams import BURST_BYTES
from site_agent.sources.statsd.endpoint import Endpoint
from site_agent.sources.statsd.framing import Framer

MAX_CONNECTIONS = 1024
IDLE_SECONDS = 60.0
# How often to look for idle connections, and to try again after `accept` has failed.
SWEEP_SECONDS = 1.0
# Few enough that short connections end as fast as they are taken, and never fill the table.
_ACCEPTS_A_BURST = 64
_LAST_BURSTS = 4


@dataclass(eq=False)
class _Connection:
    socket: socket.socket
    framer: Framer
    heard_at: float


class StreamReceiver:
    """Holds up to MAX_CONNECTIONS.

    One that has been silent for IDLE_SECONDS is closed if it stopped within a line, or if a new
    one needs its place. Otherwise it stays, because the `statsd` package never reconnects: it
    would lose a line, and then raise an error in its application at every call.
    """

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._selector = selectors.DefaultSelector()
        self._selector.register(endpoint.socket, selectors.EVENT_READ)
        self._connections: set[_Connection] = set()
        self._buffer = memoryview(bytearray(BURST_BYTES))
        self._swept_at = monotonic()
        self._shut_down = False

    def receive(self, timeout_seconds: float, losses: Batch) -> list[bytes] | None:
        ready = [key.data for key, _ in self._selector.select(timeout_seconds)]
        runs = []
        for connection in filter(None, ready):
            # Equal shares, so that no client can starve another.
            runs += self._read(connection, BURST_BYTES // len(ready), losses)
        # After the reads, which show who has left and who is not idle.
        if None in ready:
            self._accept(losses)
        if monotonic() - self._swept_at >= SWEEP_SECONDS:
            self._sweep(losses)
        return runs if ready else None

    def finish(self, losses: Batch) -> list[bytes]:
        # Shutting down makes a Unix client's later writes fail, and not vanish. Not so over TCP.
        self._shut_down = self._endpoint.path is not None
        runs = []
        for _ in range(_LAST_BURSTS):
            for connection in self._connections if self._shut_down else ():
                with contextlib.suppress(OSError):
                    connection.socket.shutdown(socket.SHUT_RD)
            runs += self.receive(0, losses) or []
        if self._selector.select(0):
            losses.note(Notice.UNREAD, self._endpoint.address)
        for connection in list(self._connections):
            self._end(connection, losses)
        return runs

    def close(self) -> None:
        for connection in self._connections:
            connection.socket.close()
        self._selector.close()
        self._endpoint.close()

    def _read(self, connection: _Connection, room_bytes: int, losses: Batch) -> list[bytes]:
        runs: list[bytes] = []
        # On to the end, so that a client that has left frees its place in this same burst.
        while room_bytes:
            try:
                size = connection.socket.recv_into(self._buffer, room_bytes)
            except BlockingIOError:
                break
            except OSError:
                return runs + self._end(connection, losses)
            if not size:
                return runs + self._end(connection, losses, closed_by_client=not self._shut_down)
            connection.heard_at = monotonic()
            runs += connection.framer.feed(self._buffer[:size].tobytes(), losses)
            room_bytes -= size
        return runs

    def _accept(self, losses: Batch) -> None:
        for _ in range(_ACCEPTS_A_BURST):
            try:
                client, _ = self._endpoint.socket.accept()
            except (BlockingIOError, ConnectionAbortedError):
                return
            except OSError as error:
                # The client still waits, so watching the socket would spin until the next sweep.
                self._selector.unregister(self._endpoint.socket)
                losses.note(Notice.CANNOT_ACCEPT, str(error.strerror))
                return
            if len(self._connections) >= MAX_CONNECTIONS and not self._make_room(losses):
                losses.note(Notice.CONNECTION_LIMIT, self._endpoint.address)
                client.close()
                return
            client.setblocking(False)
            framer = Framer(may_be_prefixed=self._endpoint.path is not None)
            connection = _Connection(client, framer, monotonic())
            self._connections.add(connection)
            self._selector.register(client, selectors.EVENT_READ, connection)
            if len(self._connections) >= MAX_CONNECTIONS:
                return  # The next burst may find that some have left.

    def _make_room(self, losses: Batch) -> bool:
        quietest = min(self._connections, key=lambda connection: connection.heard_at)
        if monotonic() - quietest.heard_at < IDLE_SECONDS:
            return False
        losses.note(Notice.CONNECTION_IDLE, self._endpoint.address)
        self._end(quietest, losses)
        return True

    def _sweep(self, losses: Batch) -> None:
        self._swept_at = now = monotonic()
        for connection in list(self._connections):
            if connection.framer.is_midway and now - connection.heard_at >= IDLE_SECONDS:
                self._end(connection, losses)
        if self._endpoint.socket not in self._selector.get_map():
            self._selector.register(self._endpoint.socket, selectors.EVENT_READ)

    def _end(
        self, connection: _Connection, losses: Batch, closed_by_client: bool = False
    ) -> list[bytes]:
        self._connections.remove(connection)
        self._selector.unregister(connection.socket)
        connection.socket.close()
        return connection.framer.finish(losses, closed_by_client)
