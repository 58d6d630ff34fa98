"""A TCP connection, with or without TLS, that never blocks and that another thread can wake."""

import contextlib
import select
import socket
import ssl
import threading
from collections.abc import Callable, Sequence
from errno import EINPROGRESS
from os import strerror
from time import monotonic

from tallywire.wire.address import Address
from tallywire.wire.security import Security

CONNECT_SECONDS = 4.0
READ_BYTES = 1 << 16
MAX_WAIT_SECONDS = 3600.0  # poll() cannot be given an infinite time.
# Only a peer that asks for answers without reading them brings the backlog this far.
MAX_BACKLOG_BYTES = 1 << 20

# The application may have put SIGPIPE back to its default, which ends the process.
_NO_SIGPIPE = getattr(socket, "MSG_NOSIGNAL", 0)


class Waiter:
    """Where a link's thread sleeps."""

    def __init__(self, seconds_left: Callable[[], float]) -> None:
        """No wait outlasts `seconds_left`."""
        self._seconds_left = seconds_left
        self._ear, self._bell = socket.socketpair()
        self._ear.setblocking(False)
        self._bell.setblocking(False)

    def wake(self) -> None:
        """Takes no lock, so it is safe inside a signal handler."""
        with contextlib.suppress(OSError):
            self._bell.send(b"!", _NO_SIGPIPE)

    def wait(
        self,
        seconds: float,
        readers: Sequence[socket.socket] = (),
        writers: Sequence[socket.socket] = (),
    ) -> set[int]:
        """Sleeps until woken at the latest, and returns the descriptors that are ready."""
        left = self._seconds_left()
        if left <= 0:
            raise TimeoutError
        seconds = max(0, min(seconds, left, MAX_WAIT_SECONDS))
        ready = _ready([self._ear, *readers], writers, seconds)
        if (ear := self._ear.fileno()) in ready:
            ready.remove(ear)
            self._ear.recv(READ_BYTES)
        return ready

    def close(self) -> None:
        self._ear.close()
        self._bell.close()


def _ready(
    readers: Sequence[socket.socket], writers: Sequence[socket.socket], seconds: float
) -> set[int]:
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
    """Its failures are OSErrors."""

    def __init__(self, waiter: Waiter, fork_lock: "threading.RLock") -> None:
        """It holds `fork_lock` inside the resolver and OpenSSL, which have locks of their own."""
        self.backlog = bytearray()  # What the socket has yet to take.
        self._waiter = waiter
        self._fork_lock = fork_lock
        self._socket: socket.socket | None = None
        self._tls: ssl.SSLObject | None = None
        self._tls_in, self._tls_out = ssl.MemoryBIO(), ssl.MemoryBIO()

    def open(self, address: Address, security: Security) -> None:
        with self._fork_lock:
            found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
        for tried, (family, _, _, _, target) in enumerate(found, 1):
            try:
                self._connect(family, target)
                break
            except OSError:
                self.close()
                if tried == len(found):
                    raise
        if security.uses_tls:
            self._shake_hands(address, security)

    def send(self, data: bytes) -> None:
        if self._tls is not None:
            with self._fork_lock:
                if data:
                    self._tls.write(data)
                data = self._tls_out.read()
        self.backlog += data
        if self.backlog:
            assert self._socket is not None
            with contextlib.suppress(BlockingIOError):
                del self.backlog[: self._socket.send(self.backlog, _NO_SIGPIPE)]
            if len(self.backlog) > MAX_BACKLOG_BYTES:
                raise TimeoutError

    def receive(self, seconds: float) -> bytes:
        """Waits for data, for room to write or to be woken, and returns whatever has come."""
        # The end of the handshake may have brought data with it.
        data = b"" if self._tls_in.pending else self._read(seconds)
        if self._tls is None:
            return data
        plain = b""
        with self._fork_lock, contextlib.suppress(ssl.SSLWantReadError):
            self._tls_in.write(data)
            while part := self._tls.read(READ_BYTES):
                plain += part
        return plain

    def close(self) -> None:
        """Says nothing to the peer, so a forked child may close its copy."""
        if self._socket is not None:
            self._socket.close()

    def _connect(self, family: int, target: tuple[object, ...]) -> None:
        peer = self._socket = socket.socket(family)
        peer.setblocking(False)
        peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        deadline = monotonic() + CONNECT_SECONDS
        fault = peer.connect_ex(target)
        if fault == EINPROGRESS:
            while not self._waiter.wait(deadline - monotonic(), writers=[peer]):
                if monotonic() >= deadline:
                    raise TimeoutError
            fault = peer.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        if fault:
            raise OSError(fault, strerror(fault))

    def _shake_hands(self, address: Address, security: Security) -> None:
        with self._fork_lock:
            tls = _client_context(security).wrap_bio(
                self._tls_in, self._tls_out, server_hostname=address.host
            )
        deadline = monotonic() + CONNECT_SECONDS
        while True:
            with self._fork_lock, contextlib.suppress(ssl.SSLWantReadError):
                tls.do_handshake()
                self._tls = tls
                return
            self.send(self._tls_out.read())
            data = self._read(deadline - monotonic())
            if not data and monotonic() >= deadline:
                raise TimeoutError
            self._tls_in.write(data)

    def _read(self, seconds: float) -> bytes:
        assert self._socket is not None
        if not self._waiter.wait(seconds, [self._socket], [self._socket] if self.backlog else []):
            return b""
        try:
            data = self._socket.recv(READ_BYTES)
        except BlockingIOError:
            return b""
        if not data:
            raise ConnectionResetError
        return data


def _client_context(security: Security) -> ssl.SSLContext:
    """Reads the files afresh, so that renewals take effect."""
    security.ssl_context()  # For its plain words about a file that is missing or broken.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.set_alpn_protocols(["h2"])
    if security.tls_ca is None:
        context.load_default_certs()
    else:
        context.load_verify_locations(security.tls_ca)
    if security.tls_cert is not None:
        context.load_cert_chain(security.tls_cert, security.tls_key, password="")
    return context


def why_unreachable(error: OSError, security: Security, heard: bool) -> str:
    """The cause and the mend. `heard` says whether the peer had answered in HTTP/2."""
    if isinstance(error, socket.gaierror):
        return "its name does not resolve; check the address"
    if isinstance(error, ConnectionRefusedError):
        return "connection refused; start it, or check the address"
    if isinstance(error, TimeoutError):
        return "it does not answer; check the network"
    if isinstance(error, ssl.SSLCertVerificationError):
        if "mismatch" in error.verify_message:
            return "its TLS certificate is for another name; connect by a name that it lists"
        return f"its TLS certificate is not trusted ({error.verify_message}); check --tls-ca"
    if isinstance(error, ssl.SSLError) and error.reason == "WRONG_VERSION_NUMBER":
        return "it does not speak TLS; drop the TLS options, or give it a certificate"
    if heard:
        return "the connection was lost"
    if not isinstance(error, ConnectionError | ssl.SSLError):
        return f"{str(error.strerror).lower()}; check the address and the network"
    if security.uses_tls:
        return "it hung up during TLS; it may want a client certificate that its CA has signed"
    return "it hung up at once; if it uses TLS, give --tls-ca for its certificate"
