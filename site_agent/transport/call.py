"""One gRPC call that streams both ways, spoken through h2.

A site lives inside other people's processes, where grpcio is no safe guest: its threads and pollers
are shared with the application's own gRPC, a forked child can abort in them, and it cannot work
once Python refuses new threads at exit.
"""

import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import Any
from urllib.parse import unquote

import h2.config
import h2.connection
import h2.errors
import h2.events
import h2.exceptions
import hpack
from hpack.hpack import encode_integer

from site_agent.transport.connection import Connection
from site_agent.transport.flow import WINDOW_BYTES, Flow
from tallywire.errors import PeerError
from tallywire.names import printable
from tallywire.wire.address import Address
from tallywire.wire.security import Security

MAX_MESSAGE_BYTES = 1 << 20

_PREFIX = struct.Struct(">BI")  # Whether a message is compressed, and its length.
_OK, _CANCELLED, _UNIMPLEMENTED, _UNAVAILABLE = "0", "1", "12", "14"


class CallEndedError(Exception):
    """The peer ended the call. The text says how, and goes after the peer's name."""


class _LiteralEncoder(hpack.Encoder):
    """hpack's own would write the token to the application's debug log. See RFC 7541, 6."""

    def encode(self, headers: Any, huffman: bool = True) -> bytes:
        block = b"\x20"  # Sets the table's size to 0, which suits whatever the peer allows.
        for name, value in headers:
            if name == b"authorization":
                block += b"\x1f\x08"  # Never to be indexed; the name is 23 in the static table.
            else:
                # To be indexed. Otherwise nginx fails on the name when it refuses the stream.
                block += b"\x40" + encode_integer(len(name), 7) + name
            block += encode_integer(len(value), 7) + value
        return block


class Call:
    """Raises OSError when the connection fails, and PeerError when the peer breaks the rules.

    It does not notice a peer that is merely silent.
    """

    def __init__(self, connection: Connection, proof: str) -> None:
        """`proof` is a header that only the right service answers with."""
        self.heard = False  # Whether the peer has spoken HTTP/2.
        self.accepted = False  # Whether the response has begun.
        self._proof = proof
        self._connection = connection
        self._http = h2.connection.H2Connection(h2.config.H2Configuration())
        self._http.encoder = _LiteralEncoder()
        self._headers: list[tuple[bytes, bytes]] = []
        self._flow = Flow()
        self._initial_window = WINDOW_BYTES
        self._unsent = bytearray()
        self._unread = bytearray()

    @property
    def has_room(self) -> bool:
        """Whether everything that was written has left."""
        return not (self._unsent or self._connection.backlog)

    @property
    def draining(self) -> bool:
        """Whether the peer has asked for a new connection. The call goes on for the time being."""
        return self._flow.draining

    def open(self, addresses: Sequence[Address], security: Security, path: str) -> None:
        """Does not wait for the peer's settings, so `write` may follow in the same round trip."""
        self._http.initiate_connection()
        headers = [
            (":method", "POST"),
            (":scheme", "https" if security.uses_tls else "http"),
            (":path", path),
            (":authority", str(addresses[0])),
            ("content-type", "application/grpc"),
            ("te", "trailers"),
            *security.metadata,
        ]
        # As bytes, since h2 4.1 hands text to the encoder as it is.
        self._headers = [(name.encode(), value.encode()) for name, value in headers]
        self._http.send_headers(self._flow.stream, self._headers)
        self._connection.open(addresses, security, self._http.data_to_send())

    def write(self, messages: Iterable[bytes]) -> None:
        for message in messages:
            self._unsent += _PREFIX.pack(0, len(message)) + message
        self._flush()

    def exchange(self, seconds: float) -> Iterator[bytes]:
        """Sends what it can, waits for news or to be woken, and yields the messages that came."""
        try:
            if not self.has_room:
                self._flush()
                if self.has_room:
                    seconds = 0  # More may have gathered meanwhile.
            if data := self._connection.receive(seconds):
                yield from self._on_data(data)
        except h2.exceptions.ProtocolError:
            if self.heard:
                raise ConnectionResetError from None
            raise PeerError("it does not speak gRPC; check the address") from None

    def _flush(self) -> None:
        connection = self._connection
        if connection.backlog:
            connection.send(b"")
        while self._unsent and not connection.backlog:
            if not (frame := self._flow.frame(self._unsent, self._initial_window)):
                return
            connection.send(frame)

    def _on_data(self, data: bytes) -> Iterator[bytes]:
        for is_of_stream, part in self._flow.receive(data):
            if is_of_stream:
                self._unread += part
                yield from self._whole_messages()
            else:
                for event in self._http.receive_data(part):
                    self._on_event(event)
        if answers := self._http.data_to_send() + self._flow.acknowledge():
            self._connection.send(answers)

    def _on_event(self, event: h2.events.Event) -> None:
        self.heard = True
        if isinstance(event, h2.events.RemoteSettingsChanged):
            self._initial_window = self._http.remote_settings.initial_window_size
        elif isinstance(event, h2.events.ResponseReceived | h2.events.TrailersReceived):
            headers = {_text(name): _text(value) for name, value in event.headers}
            _check_status(headers)
            if not self.accepted and self._proof not in headers:
                raise CallEndedError("is some other service; check the address")
            self.accepted = True
        elif isinstance(event, h2.events.StreamReset):
            # nginx with a small window refuses a stream that began before its settings were
            # acknowledged. By now they are, and a refused stream has had no effect.
            refused = event.error_code == h2.errors.ErrorCodes.REFUSED_STREAM and not self.accepted
            if not (refused and self._flow.restart(self._unsent)):
                raise ConnectionResetError
            self._http.send_headers(self._flow.stream, self._headers)
        elif isinstance(event, h2.events.StreamEnded | h2.events.ConnectionTerminated):
            raise ConnectionResetError

    def _whole_messages(self) -> Iterator[bytes]:
        unread = self._unread
        while len(unread) >= _PREFIX.size:
            compressed, size = _PREFIX.unpack_from(unread)
            if compressed or size > MAX_MESSAGE_BYTES:
                raise PeerError(f"a message is compressed, or over {MAX_MESSAGE_BYTES} bytes")
            end = _PREFIX.size + size
            if len(unread) < end:
                return
            message = bytes(unread[_PREFIX.size : end])
            del unread[:end]
            yield message


def _text(data: bytes | str) -> str:
    return data if isinstance(data, str) else data.decode(errors="replace")


def _check_status(headers: dict[str, str]) -> None:
    """What a proxy says is a failure of the connection, whose text the table of causes knows."""
    status = headers.get("grpc-status")
    details = printable(unquote(headers.get("grpc-message", f"gRPC status {status}"))[:400])
    if status is None:
        if (http_status := headers.get(":status", "200")) != "200":
            raise ConnectionError(f"HTTP status: {printable(http_status[:10])}")
    elif status in (_CANCELLED, _UNAVAILABLE):
        raise ConnectionResetError(details)
    elif status == _OK:
        raise CallEndedError("ended the stream")
    elif status == _UNIMPLEMENTED:
        raise CallEndedError("does not serve sites; check the address")
    else:
        raise CallEndedError(f"refused: {details}")
