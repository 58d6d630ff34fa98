import logging
import os
import socket
import sys

import pytest

from site_agent.sources.statsd import datagrams
from site_agent.sources.statsd.framing import MAX_PACKET_BYTES
from site_agent.sources.statsd.source import StatsdSource
from tallywire.errors import TallywireError, UsageError
from tests.site_agent.sources.statsd.clients import connect, drain


@pytest.mark.parametrize(
    "address",
    ["127.0.0.1:0", "localhost:0", "udp://127.0.0.1:0", "[::1]:0", "unix:s", "unix://s", "./s"],
)
def test_packets_that_arrived_before_the_stop_are_counted(sink, address, caplog):
    caplog.set_level(logging.INFO)
    try:
        source = StatsdSource(sink, address)
    except TallywireError:
        if "::" not in address:
            raise
        pytest.skip("no IPv6 loopback here")
    with connect(source) as sender:
        for packet in b"a:1|c", b"", b"a:2|c\nnonsense", b"b:4|c\n" * 300:
            sender.send(packet)
    drain(source)
    assert (sink.totals, sink.rejected) == ({"a": 3, "b": 1200}, {"bad_line": 1})
    started, rejected = caplog.messages
    assert started == f"StatsD on {source.address}"
    assert rejected.startswith("not counting 'nonsense'")
    assert not os.listdir()  # noqa: PTH208


@pytest.mark.parametrize("scheme", ["", "tcp://"])
def test_listening_beyond_loopback_warns(sink, caplog, scheme):
    StatsdSource(sink, f"{scheme}127.0.0.1:0").close()
    assert "no authentication" not in caplog.text
    StatsdSource(sink, f"{scheme}0.0.0.0:0").close()
    assert "no authentication" in caplog.text


@pytest.mark.parametrize("address", ["127.0.0.1:0", "unix:s", "tcp://127.0.0.1:0", "unixstream:s"])
def test_busy_address_is_an_error_and_its_owner_goes_on(sink, address):
    first = StatsdSource(sink, address)
    with pytest.raises(TallywireError, match="already in use; give --statsd another"):
        StatsdSource(sink, first.address)
    with connect(first) as sender:
        sender.send(b"a:1|c")
    drain(first)
    assert sink.totals == {"a": 1}


@pytest.mark.parametrize("kind", [socket.SOCK_DGRAM, socket.SOCK_STREAM])
@pytest.mark.parametrize("address", ["unix:s", "unixstream:s"])
def test_socket_of_a_killed_site_is_replaced(sink, address, kind):
    with socket.socket(socket.AF_UNIX, kind) as left_behind:
        left_behind.bind("s")
    source = StatsdSource(sink, address)
    with connect(source) as sender:
        sender.send(b"a:1|c")
    drain(source)
    assert sink.totals == {"a": 1}


def test_file_in_the_place_of_the_socket_is_left_alone(sink, tmp_path):
    (tmp_path / "s").write_text("precious")
    with pytest.raises(TallywireError, match="cannot listen"):
        StatsdSource(sink, "unix:s")
    assert (tmp_path / "s").read_text() == "precious"


@pytest.mark.parametrize(
    "address",
    [
        "",
        "8125",
        ":8125",
        "host",
        "::1:80",
        "a:65536",
        "unix:",
        "tcp://a",
        "tcp://:1",
        "unixstream:",
    ],
)
def test_malformed_address_is_a_wrong_call(sink, address):
    with pytest.raises(UsageError, match="write HOST:PORT"):
        StatsdSource(sink, address)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's large datagrams")
def test_oversized_packet_loses_only_what_was_cut_off(sink, caplog):
    source = StatsdSource(sink, "unix:s")
    line = b"a:1|c|@0.5\n"
    with connect(source) as sender:
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2 * MAX_PACKET_BYTES)
        sender.send(line * (MAX_PACKET_BYTES // len(line) + 9))
        sender.send(b"b:1|c")
    drain(source)
    assert sink.totals == {"a": 2 * (MAX_PACKET_BYTES // len(line)), "b": 1}
    assert sink.rejected == {"packet_too_long": 1}
    assert "not counting all of the packet 'a:1|c|@0.5" in caplog.text


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells how many it dropped")
def test_packets_that_the_kernel_dropped_are_accounted_for(sink, monkeypatch, caplog):
    monkeypatch.setattr(datagrams, "RECEIVE_BUFFER_BYTES", 4096)
    source = StatsdSource(sink, "127.0.0.1:0")
    with connect(source) as sender:
        for _ in range(200):
            sender.send(b"a:1|c")
    drain(source)
    assert 0 < sink.totals["a"] < 200
    assert sink.rejected == {"packet_dropped": 200 - sink.totals["a"]}
    assert f"packets for {source.address!r} were lost" in caplog.text
