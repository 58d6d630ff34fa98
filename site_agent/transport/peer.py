"""One socket to one of the coordinator's addresses, with or without TLS. It never waits."""

import contextlib
import socket
import ssl
import threading
from errno import EINPROGRESS
from os import strerror
from time import monotonic
from typing import Any

from site_agent.transport.own_socket import OwnSocket
from site_agent.transport.tls import check_name, server_name

CONNECT_SECONDS = 4.0  # For each of TCP, TLS and the first answer.
READ_BYTES = 1 << 16
# Only a peer that asks for answers without reading them brings the backlog this far.
MAX_BACKLOG_BYTES = 1 << 20
# The application may have put SIGPIPE back to its default, which ends the process.
NO_SIGPIPE = getattr(socket, "MSG_NOSIGNAL", 0)

_FRAME_HEADER_BYTES = 9
_SETTINGS = b"\x04"


class Peer:
    """Connects, shakes hands, sends the greeting, and checks that the answer is HTTP/2.

    After `connect`, call `advance` whenever the socket is ready, until `greeted`. From then on,
    `send` and `receive` carry the plain bytes. Its failures are OSErrors.
    """

    def __init__(
        self,
        family: int,
        host: str,
        context: ssl.SSLContext | None,
        greeting: bytes,
        fork_lock: "threading.RLock",
    ) -> None:
        self.socket = OwnSocket(socket.socket(family))
        self.backlog = bytearray()  # What the socket has yet to take.
        self.connected = False
        self.greeted = False
        self.deadline = monotonic() + CONNECT_SECONDS
        self._host = host
        self._context = context
        self._greeting = greeting
        self._fork_lock = fork_lock
        self._tls: ssl.SSLObject | None = None
        self._tls_in, self._tls_out = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._opening: bytes | None = b""  # The start of the answer, until it has been checked.

    @property
    def has_unread(self) -> bool:
        """The end of the handshake may have brought data with it."""
        return self._tls_in.pending > 0

    def connect(self, target: Any) -> None:
        self.socket.get().setblocking(False)
        self.socket.get().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if (fault := self.socket.get().connect_ex(target)) not in (0, EINPROGRESS):
            raise OSError(fault, strerror(fault))

    def advance(self) -> None:
        if not self.connected:
            if fault := self.socket.get().getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                raise OSError(fault, strerror(fault))
            self.connected, self.deadline = True, monotonic() + CONNECT_SECONDS
        if self._context is None or self._shake_hands(self._context):
            self.greeted, self.deadline = True, monotonic() + CONNECT_SECONDS
        self.send(self._greeting if self.greeted else b"")

    def send(self, data: bytes) -> None:
        if self._tls is not None:
            with self._fork_lock:
                if data:
                    self._tls.write(data)
                data = self._tls_out.read()
        self.backlog += data
        if self.backlog:
            with contextlib.suppress(BlockingIOError):
                del self.backlog[: self.socket.get().send(self.backlog, NO_SIGPIPE)]
            if len(self.backlog) > MAX_BACKLOG_BYTES:
                raise TimeoutError

    def receive(self) -> bytes:
        """Whatever has come, which may be nothing."""
        data = b"" if self._tls_in.pending else self._read()
        if self._tls is not None:
            data = self._decrypt(self._tls, data)
        return data if self._opening is None else self._check_opening(self._opening + data)

    def _read(self) -> bytes:
        try:
            data = self.socket.get().recv(READ_BYTES)
        except BlockingIOError:
            return b""
        if not data:
            raise ConnectionResetError
        return data

    def _shake_hands(self, context: ssl.SSLContext) -> bool:
        """Takes one step, and says whether it was the last."""
        data = b"" if self._tls is None else self._read()
        with self._fork_lock:
            if self._tls is None:
                name = server_name(self._host)
                self._tls = context.wrap_bio(self._tls_in, self._tls_out, server_hostname=name)
            self._tls_in.write(data)
            try:
                self._tls.do_handshake()
            except ssl.SSLWantReadError:
                return False
            check_name(self._tls.getpeercert() or {}, self._host)
        return True

    def _decrypt(self, tls: ssl.SSLObject, data: bytes) -> bytes:
        plain = b""
        with self._fork_lock, contextlib.suppress(ssl.SSLWantReadError):
            self._tls_in.write(data)
            while part := tls.read(READ_BYTES):
                plain += part
            if not plain:
                raise ConnectionResetError  # The peer has ended TLS.
        return plain

    def _check_opening(self, data: bytes) -> bytes:
        """HTTP/2 starts with SETTINGS. The errors use words that the table of causes knows."""
        if len(data) < _FRAME_HEADER_BYTES:
            self._opening = data
            return b""
        if data.startswith(b"HTTP/"):
            raise ConnectionError("an http1.x server")
        if data[3:4] != _SETTINGS:
            raise ConnectionError("expected SETTINGS frame")
        self._opening = None
        return data
