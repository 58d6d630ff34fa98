"""Listening over gRPC."""

import errno
import os
import socket
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import grpc
from google.protobuf import message_factory
from google.protobuf.descriptor import ServiceDescriptor
from google.protobuf.message import DecodeError

from tallywire.errors import TallywireError, UsageError
from tallywire.messages import ACCEPTED_HEADER, VERSION
from tallywire.wire.address import Address
from tallywire.wire.channels import SERVER_PING_MS, SHARED_OPTIONS, call_kind
from tallywire.wire.security import Right, Security

SERVER_OPTIONS = (
    *SHARED_OPTIONS,
    ("grpc.keepalive_time_ms", SERVER_PING_MS),
    ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
    # Otherwise a second server binds a busy port without complaint, and takes half the sites.
    ("grpc.so_reuseport", 0),
    # Every site reconnects at once after a restart, which the default limits would shed.
    ("grpc.server.max_pending_requests", 20_000),
    ("grpc.server.max_pending_requests_hard_limit", 30_000),
)

# Is told the direction, the method and the size of each message.
Meter = Callable[[str, str, int], None]


def service_handler(
    service: ServiceDescriptor,
    methods: Mapping[str, Callable[..., Any]],
    meter: Meter | None = None,
    raw: bool = False,
) -> Any:
    """Binds functions to a service's methods. Raw ones take and give bytes."""
    handlers = {}
    for method in service.methods:
        make = getattr(grpc, f"{call_kind(method)}_rpc_method_handler")
        request = message_factory.GetMessageClass(method.input_type)
        coders = () if raw else _coders(request, method.name.lower(), meter)
        handlers[method.name] = make(methods[method.name], *coders)
    return grpc.method_handlers_generic_handler(service.full_name, handlers)


def _coders(request: Any, name: str, meter: Meter | None) -> tuple[Any, Any]:
    def decode(data: bytes) -> Any:
        if meter:
            meter("up", name, len(data))
        try:
            return request.FromString(data)
        except DecodeError:
            # The handlers refuse an empty request with a reason, where gRPC would log a traceback.
            return request()

    def encode(response: Any) -> bytes:
        data: bytes = response.SerializeToString()
        if meter:
            meter("down", name, len(data))
        return data

    return decode, encode


async def accept_stream(context: Any) -> None:
    await context.send_initial_metadata(((ACCEPTED_HEADER, str(VERSION)),))


def denial(
    security: Security, metadata: Iterable[Any] | None, needed: Right
) -> tuple[grpc.StatusCode, str] | None:
    """Why a call may not go ahead, if it may not."""
    header = next((value for key, value in metadata or () if key == "authorization"), None)
    right = security.right_of(header)
    if right >= needed:
        return None
    if right == Right.READ:
        return (
            grpc.StatusCode.PERMISSION_DENIED,
            "the read token cannot do this; use the write token",
        )
    fault = "the token is wrong" if header else "a token is needed"
    return (
        grpc.StatusCode.UNAUTHENTICATED,
        f"{fault}; give the coordinator's, in --token-file or TALLYWIRE_TOKEN",
    )


def bind(server: Any, address: Address, security: Security) -> Address:
    """Makes a server listen, and returns the address with the port that it got."""
    security.check_listener(address)
    faults = _bind_faults(address)
    # gRPC is content with any one of a name's addresses, even if another server has the rest.
    for fault in faults:
        if fault.errno == errno.EADDRINUSE:
            raise cannot_listen(address, fault)
    try:
        if security.tls_cert is None:
            port = server.add_insecure_port(str(address))
        else:
            ca, key, cert = security.pems()
            pair = (key or b"", cert or b"")
            credentials = grpc.ssl_server_credentials([pair], ca, ca is not None)
            port = server.add_secure_port(str(address), credentials)
    except RuntimeError:
        if security.tls_cert is not None and not faults:
            raise UsageError(
                f"gRPC cannot serve with {security.tls_cert}; use an RSA or an ECDSA key"
            ) from None
        raise cannot_listen(address, faults[0] if faults else OSError()) from None
    bound = Address(address.host, port)
    security.warn_if_overheard(bound)
    return bound


def cannot_listen(address: Address, error: OSError) -> TallywireError:
    if isinstance(error, socket.gaierror):
        cause = "its name does not resolve"
    else:
        cause = os.strerror(error.errno).lower() if error.errno else "it cannot be bound"
    return TallywireError(f"cannot listen on {address}: {cause}; choose another address")


def require_certificate_for_ca(security: Security) -> None:
    if security.tls_ca is not None and security.tls_cert is None:
        raise UsageError(
            "--tls-ca checks client certificates, which needs --tls-cert and --tls-key"
        )


def _bind_faults(address: Address) -> list[OSError]:
    """gRPC does not say why it could not bind, so ask the system."""
    try:
        places = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
    except OSError as error:
        return [error]
    faults = []
    for family, _, _, _, place in places:
        try:
            socket.create_server(place, family=family).close()
        except OSError as error:
            faults.append(error)
    return faults
