"""gRPC calls that are made by hand, for what no well-behaved site or client would send."""

import contextlib
import queue

import grpc

from tallywire.wire import codec

PACKAGE = "/tallywire.wire.v1."
LINK = f"{PACKAGE}SiteService/Link"


@contextlib.contextmanager
def raw_call(address, method, *requests, token=None, credentials=None):
    """Sends the bytes, and keeps its side of the stream open until the block ends."""
    waiting = queue.SimpleQueue()
    for request in requests:
        waiting.put(request)
    options = [("grpc.use_local_subchannel_pool", 1), ("grpc.enable_http_proxy", 0)]
    if credentials is None:
        channel = grpc.insecure_channel(address, options)
    else:
        channel = grpc.secure_channel(address, credentials, options)
    metadata = [("authorization", f"Bearer {token}")] if token else []
    with channel:
        call = channel.stream_stream(method)(iter(waiting.get, None), metadata=metadata, timeout=60)
        call.send = waiting.put
        try:
            yield call
        finally:
            waiting.put(None)
            call.cancel()


def ending(call):
    """Reads to the end of the call, and returns the name of its status and the reason."""
    with contextlib.suppress(grpc.RpcError):
        for _ in call:
            pass
    return call.code().name, call.details()


def status_of(address, method, request=b"", **credentials):
    """The name of the status of a call with one request."""
    with raw_call(address, method, request, None, **credentials) as call:
        return ending(call)[0]


def frame(*messages):
    (data,) = codec.encode(messages)
    return data


def await_message(call, kind):
    for data in call:
        for message in codec.decode("down", data):
            if isinstance(message, kind):
                return message
    raise AssertionError(f"the stream ended without {kind.__name__}")
