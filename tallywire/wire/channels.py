"""Connecting over gRPC, and saying in plain words why that failed."""

import asyncio
import contextlib
from typing import Any

import grpc
from google.protobuf import message_factory
from google.protobuf.descriptor import MethodDescriptor, ServiceDescriptor

from tallywire.errors import TallywireError, UnknownCounterError, UsageError
from tallywire.names import printable
from tallywire.wire.address import Address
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


def open_channel(address: Address, security: Security, api: Any = grpc) -> Any:
    """Makes a channel with `grpc` or `grpc.aio`."""
    target = f"dns:///{address}"
    if security.uses_tls:
        return api.secure_channel(target, grpc.ssl_channel_credentials(*security.pems()), _OPTIONS)
    return api.insecure_channel(target, _OPTIONS)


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
    code, details = error.code(), printable(error.details() or "")[:400]
    who = f"the {peer} at {address}"
    if code == grpc.StatusCode.NOT_FOUND:
        return UnknownCounterError(details)
    # The second is how grpc.aio reports a write to a connection that has just broken.
    if code == grpc.StatusCode.UNAVAILABLE or details == "Internal error from Core":
        return TallywireError(f"cannot reach {who}: {_why_unreachable(details, security)}")
    if code == grpc.StatusCode.DEADLINE_EXCEEDED:
        return TallywireError(f"{who} did not answer in time; check that it is running")
    if code == grpc.StatusCode.UNIMPLEMENTED:
        return TallywireError(f"{who} does not serve this call; check the address, and --lab")
    # The second is how a proxy passes on the loss of its own connection.
    if code == grpc.StatusCode.CANCELLED or details.startswith("Stream removed"):
        return TallywireError(f"the connection to {who} was closed")
    if code == grpc.StatusCode.INVALID_ARGUMENT:
        return UsageError(f"{who} refused: {details}")
    return TallywireError(f"{who} refused: {details}")


def _why_unreachable(details: str, security: Security) -> str:
    text = details.lower()

    def mentions(*words: str) -> bool:
        return any(word in text for word in words)

    if mentions("status: 502", "status: 503", "status: 504"):
        return "it does not answer its proxy; check that it is running, and the proxy's TLS"
    if mentions("connection refused"):
        return "connection refused; start it, or check the address"
    if mentions("errors resolving", "dns resolution", "lookup failed"):
        return "its name does not resolve; check the address"
    if mentions("peer name", "hostname verification"):
        return "its TLS certificate is for another name; connect by a name that it lists"
    if mentions("certificate has expired"):
        return "its TLS certificate is not trusted (certificate has expired); renew it"
    if mentions("http1.x server", "alpn"):
        return "it speaks HTTP, not gRPC; give the address of --listen, not that of --http"
    if mentions("certificate_verify_failed", "certificate verify failed"):
        return "its TLS certificate is not trusted; check --tls-ca"
    if mentions("wrong_version_number", "wrong version number"):
        return "it does not speak TLS; drop the TLS options, or give it a certificate"
    if mentions("ping timeout", "keepalive", "timed out", "timeout"):
        return "it does not answer; check the network"
    if mentions("failed to connect"):
        if security.uses_tls:
            return "it hung up during TLS; it may want a client certificate that its CA has signed"
        return "it hung up at once; if it uses TLS, give --tls-ca for its certificate"
    return "the connection was lost"
