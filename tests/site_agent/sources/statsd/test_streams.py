import contextlib
import os
import resource
import socket
import struct
from concurrent.futures import ThreadPoolExecutor

import datadog
import pytest
import statsd

from site_agent.sources.statsd import source as source_module
from site_agent.sources.statsd import streams
from site_agent.sources.statsd.source import StatsdSource
from tests.site_agent.sources.statsd.clients import connect, drain, prefixed
from tests.support.processes import eventually

TCP, UNIX = "tcp://127.0.0.1:0", "unixstream:s"


@pytest.fixture(params=[TCP, UNIX])
def source(request, sink):
    with contextlib.closing(StatsdSource(sink, request.param)) as source:
        yield source


@pytest.fixture
def clock(monkeypatch):
    """Its one item is the time that the connections see."""
    now = [streams.monotonic()]
    monkeypatch.setattr(streams, "monotonic", lambda: now[0])
    return now


def take_until(source, condition):
    eventually(lambda: [source.take_burst(0.01)] and condition())


def test_statsd_package(sink, source, running):
    if source.address == UNIX:
        client = statsd.UnixSocketStatsClient("s", timeout=30)
    else:
        client = statsd.TCPStatsClient("127.0.0.1", int(source.address.split(":")[2]), timeout=30)
    with running(source):
        client.incr("sales")
        client.decr("sales")
        # One write, far longer than a line may be.
        with client.pipeline() as pipeline:
            for _ in range(20_000):
                pipeline.incr("sales", 2)
                pipeline.timing("checkout", 1.5)
        client.close()
        eventually(lambda: sink.events == 40_001)
    assert (sink.totals, sink.rejected) == ({"sales": 40_001}, {"bad_value": 1})


@pytest.mark.parametrize("scheme", ["", "unix://", "unixstream://"])
def test_datadog_package_beside_a_client_that_sends_lines(sink, running, scheme):
    source = StatsdSource(sink, "unixstream://s", ["shop"])
    client = datadog.DogStatsd(socket_path=f"{scheme}s", socket_timeout=30, disable_telemetry=True)
    with running(source), connect(source) as other:
        other.sendall(b"orders:")
        client.event("deploy", "orders:5|c")
        client.increment("orders", 7)
        with client:
            for _ in range(2000):
                client.increment("orders", tags=["shop:nörd"])
                client.histogram("basket", 3.5)
        other.sendall(b"30|c\n")
    client.close_socket()
    assert (sink.totals, sink.rejected) == ({"orders": 37, "orders.nörd": 2000}, {})


def test_stop_takes_waiting_connections_and_rejects_a_half_sent_line(sink, source, caplog):
    for _ in range(100):
        with connect(source) as brief:
            brief.sendall(b"a:1|c")
    with connect(source) as lasting:
        lasting.sendall(b"b:2|c\nb:1|c")
        drain(source)
        assert lasting.recv(1) == b""
    assert (sink.totals, sink.rejected) == ({"a": 100, "b": 2}, {"line_unfinished": 1})
    assert "not counting 'b:1|c'" in caplog.text
    assert "unread" not in caplog.text
    assert not os.listdir()  # noqa: PTH208


def test_every_write_of_a_unix_client_at_a_stop_is_counted_or_fails(sink, running):
    source, sent = StatsdSource(sink, UNIX), 0
    with connect(source) as client, contextlib.ExitStack() as site:
        done = site.enter_context(running(source))
        with pytest.raises(ConnectionError), ThreadPoolExecutor(1) as pool:
            while True:
                client.sendall(prefixed(b"a:1|c"))
                sent += 1
                if sent == 1000:
                    pool.submit(site.close)
    assert done.exception() is None
    assert sink.totals == {"a": sent}


def test_input_that_a_stop_leaves_unread_is_told(sink, source, monkeypatch, caplog):
    monkeypatch.setattr(source_module, "DRAIN_SECONDS", 0)
    monkeypatch.setattr(streams, "BURST_BYTES", 6)
    with connect(source) as client:
        client.sendall(b"a:1|c\n" * 100)
        drain(source)
    assert 0 < sink.events < 100
    assert "still unread" in caplog.text


def test_port_is_free_at_once_after_a_stop(sink):
    first = StatsdSource(sink, TCP)
    with connect(first):
        drain(first)
    with contextlib.closing(StatsdSource(sink, first.address)) as second:
        assert second.address == first.address


def test_reset_connection_keeps_its_whole_lines(sink):
    with contextlib.closing(StatsdSource(sink, TCP)) as source:
        with connect(source) as client:
            client.sendall(b"a:1|c\na:5|c")
            take_until(source, lambda: sink.events)
            client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        take_until(source, lambda: sink.rejected)
    assert (sink.totals, sink.rejected) == ({"a": 1}, {"line_unfinished": 1})


def test_long_line_costs_neither_its_neighbours_nor_the_connection(sink, source, running):
    with running(source), connect(source) as client:
        client.sendall(b"a:1|c\na:10|c|#" + b"x" * 300_000 + b"\na:2|c\n")
        eventually(lambda: sink.events >= 3)
    assert (sink.totals, sink.rejected) == ({"a": 3}, {"line_too_long": 1})


def test_full_table_turns_clients_away_until_one_is_idle(sink, clock, source, monkeypatch, caplog):
    monkeypatch.setattr(streams, "MAX_CONNECTIONS", 2)
    with connect(source) as busy, connect(source) as quiet, connect(source) as refused:
        take_until(source, lambda: sink.rejected)
        assert refused.recv(1) == b""
        clock[0] += streams.IDLE_SECONDS + 1
        busy.sendall(b"a:1|c\n")
        take_until(source, lambda: sink.events == 1)
        with connect(source) as late:
            late.sendall(b"a:2|c\n")
            busy.sendall(b"a:4|c\n")
            take_until(source, lambda: sink.events == 7)
        assert quiet.recv(1) == b""
    assert sink.rejected == {"connection_limit": 1}
    assert "turned a client away" in caplog.text and "longest silent" in caplog.text


def test_short_connections_do_not_fill_the_table(sink, source, monkeypatch):
    monkeypatch.setattr(streams, "MAX_CONNECTIONS", 4)
    for _ in range(50):
        with connect(source) as client:
            client.sendall(b"a:1|c\n")
    drain(source)
    assert (sink.totals, sink.rejected) == ({"a": 50}, {})


def test_silence_ends_a_connection_only_within_a_line(sink, clock, source):
    with connect(source) as resting, connect(source) as stuck:
        resting.sendall(b"a:1|c\n")
        stuck.sendall(b"a:1|c\na:")
        take_until(source, lambda: sink.events == 2)
        clock[0] += 100 * streams.IDLE_SECONDS
        take_until(source, lambda: sink.rejected)
        assert stuck.recv(1) == b""
        resting.sendall(b"a:1|c\n")
        take_until(source, lambda: sink.events == 3)
    assert sink.rejected == {"line_unfinished": 1}


def test_client_waits_while_the_process_has_no_descriptor_for_it(sink, clock, source, caplog):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    with connect(source) as client:
        client.sendall(b"a:1|c\n")
        resource.setrlimit(resource.RLIMIT_NOFILE, (3, limits[1]))
        try:
            assert source.take_burst(30)
            assert not source.take_burst(0)
        finally:
            resource.setrlimit(resource.RLIMIT_NOFILE, limits)
        assert "raise ulimit -n" in caplog.text
        clock[0] += 2 * streams.SWEEP_SECONDS
        take_until(source, lambda: sink.events == 1)
