"""Checks the token of every gRPC call."""

from typing import Any

import grpc

from tallywire.wire.security import Right, Security
from tallywire.wire.serving import denial

# Whatever is not listed needs the write token.
_NEEDED = {
    "grpc.health.v1.Health": Right.NONE,
    "grpc.reflection.v1alpha.ServerReflection": Right.READ,
    "tallywire.wire.v1.ReadService": Right.READ,
}


class Guard(grpc.aio.ServerInterceptor):
    def __init__(self, security: Security) -> None:
        self._security = security

    async def intercept_service(self, continuation: Any, handler_call_details: Any) -> Any:
        service = handler_call_details.method.lstrip("/").partition("/")[0]
        needed = _NEEDED.get(service, Right.WRITE)
        denied = denial(self._security, handler_call_details.invocation_metadata, needed)
        if denied is None:
            return await continuation(handler_call_details)

        async def refuse(requests: Any, context: Any) -> None:
            await context.abort(*denied)

        # The most general kind of handler, which suits a call of any kind.
        return grpc.stream_stream_rpc_method_handler(refuse)
