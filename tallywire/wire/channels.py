"""Connecting over gRPC, and saying in plain words why that failed."""

import asyncio
import contextlib
import re
from typing import Any

import grpc
from google.protobuf import message_factory
from google.protobuf.descriptor import MethodDescriptor, ServiceDescriptor

from tallywire.errors import TallywireError, UnknownCounterError, UsageError
from tallywire.green import has_green_threads
from tallywire.names import printable
from tallywire.wire.address import Address
from tallywire.wire.causes import UnreachableError, hung_up, known_cause
from tallywire.wire.security import Security

MAX_MESSAGE_BYTES = 1 << 20

# The coordinator pings after 9 idle seconds, so a silent site is stale within 13. Those pings
# reset a client's longer timer, so only one side pays for keepalives.
SERVER_PING_MS = 9_000
CLIENT_PING_MS = 12_000
PING_TIMEOUT_MS = 4_000

SHARED_OPTIONS = (
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    ("grpc.keepalive_timeout_ms", PING_TIMEOUT_MS),
    ("grpc.http2.ping_timeout_ms", PING_TIMEOUT_MS),
    ("grpc.http2.max_pings_without_data", 0),
    # Probing for bandwidth would answer most of our tiny messages with a ping.
    ("grpc.http2.bdp_probe", 0),
)
_OPTIONS = (
    *SHARED_OPTIONS,
    ("grpc.keepalive_time_ms", CLIENT_PING_MS),
    # Otherwise the channels of one process share a connection, and its back-off.
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.initial_reconnect_backoff_ms", 200),
    ("grpc.max_reconnect_backoff_ms", 2_000),
    # Despite its name, this is how long an attempt to connect may take.
    ("grpc.min_reconnect_backoff_ms", 4_000),
    # An http_proxy that is meant for the application's web requests must not capture the stream.
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
)
# A green thread that grpcio starts for a stream would block in C, and all others with it.
_WITHOUT_THREADS = (("SingleThreadedUnaryStream", 1),)

# A proxy's own answer, and how grpc.aio reports a write to a connection that has just broken.
_NOT_FROM_THE_PEER = re.compile(
    r".*http2 header with status|stream timeout|Internal error from Core"
)
# How a proxy passes on the loss of its own connection.
_STREAM_RESET = re.compile(r"Stream removed|Received RST_STREAM")


def open_channel(
    address: Address, security: Security, api: Any = grpc, roots: bytes | None = None
) -> Any:
    """Makes a channel with `grpc` or `grpc.aio`. `roots` take the place of the authority."""
    target = f"dns:///{address}"
    options = _OPTIONS + _WITHOUT_THREADS if api is grpc and has_green_threads() else _OPTIONS
    if security.uses_tls:
        authority, key, chain = security.pems()
        credentials = grpc.ssl_channel_credentials(roots or authority, key, chain)
        return api.secure_channel(target, credentials, options)
    return api.insecure_channel(target, options)


def call_kind(method: MethodDescriptor) -> str:
    sides = (method.client_streaming, method.server_streaming)
    return "_".join("stream" if streaming else "unary" for streaming in sides)


def stub(channel: Any, service: ServiceDescriptor, name: str, raw: bool = False) -> Any:
    """The callable for one method. A raw one takes and gives bytes."""
    method = service.methods_by_name[name]
    make = getattr(channel, call_kind(method))
    path = f"/{service.full_name}/{name}"
    if raw:
        return make(path)
    request = message_factory.GetMessageClass(method.input_type)
    response = message_factory.GetMessageClass(method.output_type)
    return make(path, request.SerializeToString, response.FromString)


async def exchange(call: Any, request: Any) -> Any:
    """Sends a request on a grpc.aio stream and returns the response to it."""
    # A write to a call that has ended does not say why. The read does.
    with contextlib.suppress(asyncio.InvalidStateError):
        await call.write(request)
    response = await call.read()
    if response is grpc.aio.EOF:
        raise TallywireError("the other end closed the stream; check that it is running")
    return response


def explain(
    error: Any, address: Address, security: Security, peer: str = "coordinator"
) -> Exception:
    """Turns a grpc.RpcError into one of ours."""
    code, text = error.code(), error.details() or ""
    details, who = printable(text)[:400], f"the {peer} at {address}"
    if code == grpc.StatusCode.NOT_FOUND:
        return UnknownCounterError(details)
    if code == grpc.StatusCode.INVALID_ARGUMENT:
        return UsageError(f"{who} refused: {details}")
    if code == grpc.StatusCode.UNAVAILABLE or _NOT_FROM_THE_PEER.match(text):
        # The address is left out, as a host may have any name, such as `timeout`.
        cause = known_cause(text.replace(str(address), ""))
        heard = "failed to connect" not in text.lower()
        return UnreachableError(f"cannot reach {who}: {cause or hung_up(security.uses_tls, heard)}")
    if code == grpc.StatusCode.ABORTED:  # It is cut off from its cluster.
        return UnreachableError(f"{who} refused: {details}")
    if code == grpc.StatusCode.DEADLINE_EXCEEDED:
        return UnreachableError(f"{who} did not answer in time; check that it is running")
    if code == grpc.StatusCode.UNIMPLEMENTED:
        return TallywireError(
            f"{who} does not serve this call; upgrade it, or check the address and --lab"
        )
    if code == grpc.StatusCode.CANCELLED or _STREAM_RESET.match(text):
        return UnreachableError(f"the connection to {who} was closed")
    return TallywireError(f"{who} refused: {details}")
