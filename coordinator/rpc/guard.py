"""Checks the token of every gRPC call."""

from time import monotonic
from typing import Any
from urllib.parse import unquote

import grpc

from coordinator.runtime.complaints import Complaints
from tallywire.serving.rpc import denial
from tallywire.wire.security import Right, Security

# The counterpart of /healthz. Watching health holds a stream open, so that needs a token.
_OPEN_METHOD = "/grpc.health.v1.Health/Check"
# Whatever is not listed needs the write token.
_NEEDED = {
    "grpc.health.v1.Health": Right.READ,
    # Not served, but tools try it first, and go on to v1alpha only after UNIMPLEMENTED.
    "grpc.reflection.v1.ServerReflection": Right.READ,
    "grpc.reflection.v1alpha.ServerReflection": Right.READ,
    "tallywire.wire.v1.ReadService": Right.READ,
}


def peer_host(context: Any) -> str:
    return unquote(context.peer()).partition(":")[2].rpartition(":")[0].strip("[]")


class Guard(grpc.aio.ServerInterceptor):
    def __init__(self, security: Security) -> None:
        self._security = security
        self._complaints = Complaints()

    async def intercept_service(self, continuation: Any, handler_call_details: Any) -> Any:
        method = handler_call_details.method
        service = method.lstrip("/").partition("/")[0]
        needed = Right.NONE if method == _OPEN_METHOD else _NEEDED.get(service, Right.WRITE)
        denied = denial(self._security, handler_call_details.invocation_metadata, needed)
        if denied is None:
            return await continuation(handler_call_details)

        async def refuse(requests: Any, context: Any) -> None:
            cause = denied[1].partition(";")[0]
            self._complaints.warn(f"refused a call from {peer_host(context)}: {cause}", monotonic())
            await context.abort(*denied)

        # The most general kind of handler, which suits a call of any kind.
        return grpc.stream_stream_rpc_method_handler(refuse)
