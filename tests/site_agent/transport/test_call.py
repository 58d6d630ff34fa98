"""The site's own gRPC client, against grpcio's server."""

import contextlib
import logging
import math
import signal
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import h2.config
import h2.connection
import h2.events
import pytest

from site_agent.transport import call as calls
from site_agent.transport.call import Call, CallEndedError
from site_agent.transport.connection import Connection, Waiter, why_unreachable
from tallywire import Client, Site
from tallywire.errors import PeerError
from tallywire.wire import channels
from tallywire.wire.address import Address
from tallywire.wire.security import Security
from tests.site_agent.transport.calls import link
from tests.support.processes import eventually, free_address


def flags_of(tls):
    return [f"--{name.replace('_', '-')}={path}" for name, path in tls.items()]


@contextlib.contextmanager
def calling(serve, security=Security(), options=()):  # noqa: B008
    """A Call to a function that gets the requests and the context."""
    methods = {"Talk": grpc.stream_stream_rpc_method_handler(serve)}
    server = grpc.server(
        ThreadPoolExecutor(1), [grpc.method_handlers_generic_handler("T", methods)], options=options
    )
    if security.uses_tls:
        ca, key, cert = security.pems()
        credentials = grpc.ssl_server_credentials([(key, cert)], ca, require_client_auth=True)
        port = server.add_secure_port("127.0.0.1:0", credentials)
    else:
        port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    waiter = Waiter(lambda: math.inf)
    connection = Connection(waiter, threading.RLock())
    try:
        call = Call(connection, proof="content-type")
        call.open([Address("127.0.0.1", port)], security, "/T/Talk")
        yield call
    finally:
        connection.close()
        waiter.close()
        server.stop(None).wait()


def read(call, messages):
    received = []
    while len(received) < messages:
        received += call.exchange(math.inf)
    return received


def test_its_limit_is_that_of_the_other_clients():
    assert calls.MAX_MESSAGE_BYTES == channels.MAX_MESSAGE_BYTES


@pytest.mark.parametrize("secure", [False, True])
def test_messages_larger_than_any_window_cross_whole_and_in_order(secure, tls):
    sizes = [0, 1, 16_379, 16_380, 65_536, *[calls.MAX_MESSAGE_BYTES] * 8, 3]
    messages = [bytes([index]) * size for index, size in enumerate(sizes)]
    with calling(lambda requests, _: requests, Security(**tls if secure else {})) as call:
        call.write(messages)
        assert not call.has_room
        assert read(call, len(messages)) == messages
        assert call.has_room


def test_a_grpcio_server_whose_header_table_has_the_size_0():
    options = [(f"grpc.http2.hpack_table_size.{side}", 0) for side in ("decoder", "encoder")]
    with calling(lambda requests, _: requests, options=options) as call:
        call.write([b"echo"])
        assert read(call, 1) == [b"echo"]


def test_the_headers_suit_a_peer_that_holds_it_to_a_table_of_size_0_from_the_start():
    server = h2.connection.H2Connection(h2.config.H2Configuration(client_side=False))
    server.decoder.max_allowed_table_size = 0
    with socket.create_server(("127.0.0.1", 0)) as listener:
        with link(f"127.0.0.1:{listener.getsockname()[1]}", token="sesame"):
            pass
        with listener.accept()[0] as caller:
            request = server.receive_data(caller.recv(4096, socket.MSG_WAITALL))[-1]
    token = request.headers[-1]
    assert token == (b"authorization", b"Bearer sesame") and not token.indexable


def test_the_answer_of_envoy_without_a_backend_is_named():
    def serve(requests, context):
        context.abort(grpc.StatusCode.UNAVAILABLE, "no healthy upstream")

    with calling(serve) as call, pytest.raises(OSError) as ending:
        read(call, 1)
    assert "does not answer its proxy" in why_unreachable(ending.value, Security(), heard=True)


def test_a_message_over_the_limit_is_refused():
    too_long = [bytes(calls.MAX_MESSAGE_BYTES + 1)]
    with calling(lambda *_: iter(too_long)) as call, pytest.raises(PeerError, match="over 1048576"):
        read(call, 1)


def test_the_last_message_arrives_before_the_reason_for_the_end_which_stays_text():
    def serve(requests, context):
        yield b"last"
        context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, "100% voll\x1b[2J, größer")

    received = []
    with calling(serve) as call, pytest.raises(CallEndedError) as ending:
        while True:
            for message in call.exchange(math.inf):
                received.append(message)
    assert received == [b"last"]
    assert str(ending.value) == "refused: 100% voll\\x1b[2J, größer"


def test_the_token_arrives_and_stays_out_of_debug_logs(caplog):
    token = "s3cret" * 100
    caplog.set_level(logging.DEBUG)

    def serve(requests, context):
        yield b"%d" % (dict(context.invocation_metadata())["authorization"] == f"Bearer {token}")

    with calling(serve, Security(token)) as call, contextlib.suppress(CallEndedError):
        while not (answer := next(call.exchange(math.inf), None)):
            pass
    assert answer == b"1"
    assert "s3cret" not in caplog.text and "header block" not in caplog.text


@pytest.mark.slow
def test_a_quiet_site_finds_its_coordinator_frozen_and_returns(processes, caplog):
    coordinator = processes.coordinator()
    with Site(coordinator.address) as site:
        site.counter("events").inc()
        coordinator.wait_for_total(1)
        coordinator.signal(signal.SIGSTOP)
        eventually(lambda: "it does not answer" in caplog.text)
        site.counter("events").inc()
        coordinator.signal(signal.SIGCONT)
        coordinator.wait_for_total(2)


def test_the_http_port_in_place_of_the_grpc_port_is_named_as_the_fault(host, caplog):
    with Site(host.coordinator.http.removeprefix("http://")) as site:
        site.counter("events").inc()
        eventually(lambda: caplog.text)
    assert "it speaks HTTP, not gRPC" in caplog.text


def test_proxy_variables_do_not_capture_the_stream(host):
    names = ("http_proxy", "https_proxy", "grpc_proxy", "all_proxy", "HTTPS_PROXY")
    proxies = dict.fromkeys(names, f"http://{free_address()}") | {"no_proxy": "", "NO_PROXY": ""}
    by_name = host.coordinator.address.replace("127.0.0.1", "localhost")
    host.run("count(open_counter()[1], 10)", ADDRESS=by_name, **proxies)
    host.assert_total(10)


@pytest.mark.slow
def test_tls_over_ipv6_through_a_restart_of_the_coordinator(processes, tls):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    first = processes.coordinator(*flags_of(tls), listen="[::1]:0")
    with Site(first.address, **tls) as site:
        site.counter("events").inc(5)
        first.wait_for_total(5, **tls)
        assert first.stop() == 0
        site.counter("events").inc(2)
        second = processes.coordinator(*flags_of(tls), listen=first.address)
        eventually(lambda: (seen := second.reading(exact=True, **tls)) and seen.estimate == 7)


def test_a_script_hands_in_thousands_of_long_names_at_exit(host, processes):
    coordinator = processes.coordinator()
    script = """
        site, _ = open_counter()
        for number in range(3000):
            site.counter(f"{number:0200}").inc(number)
    """
    host.run(script, ADDRESS=coordinator.address)
    with Client(coordinator.address) as client:
        assert [reading.estimate for reading in client.list(exact=True)] == list(range(3_000))


def test_forks_in_the_middle_of_tls_after_a_change_of_folder(host, processes, tls):
    coordinator = processes.coordinator(*flags_of(tls))
    script = """
        def child():
            counter.inc()
            site.close()
            os._exit(0)
        for _ in range(int(os.environ.get("TEST_FORKS", 8))):
            os.chdir(os.path.dirname(__file__))
            site, counter = open_counter(tls_ca="ca.pem", tls_cert="cert.pem", tls_key="key.pem")
            os.chdir("/")
            with site:
                counter.inc()
                join(fork(child))
            print(2)
    """
    events = sum(map(int, host.run(script, ADDRESS=coordinator.address).split()))
    coordinator.wait_for_total(events, host.name, **tls)
