import contextlib
import random
import socket
from urllib.parse import urlsplit

from tallywire import Site
from tallywire import messages as m
from tallywire.wire.address import Address
from tallywire.wire.channels import MAX_MESSAGE_BYTES
from tests.support.peers import LINK, PACKAGE, await_message, ending, frame, raw_call, status_of

INVALID = "INVALID_ARGUMENT"
HELLO = m.Hello(m.VERSION, "incarnation", "%s {0}")

# The first frame, and the status and the reason that it earns.
OPENINGS = [
    (b"\xff\xfe garbage", INVALID, "not valid protobuf"),
    (b"", INVALID, "must begin with Hello"),
    (frame(m.Goodbye()), INVALID, "must begin with Hello"),
    (frame(m.Hello(m.VERSION + 1, "i", "n")), INVALID, "upgrade the older one"),
    (frame(m.Hello(m.VERSION, "i", "\x1b[2J\nforged")), INVALID, "not printable"),
    (b"\x0a\x03\xa2\x06\x00", INVALID, "is the peer a newer version"),
    (frame(HELLO, HELLO), INVALID, "Hello"),
    (frame(HELLO, m.ReportSample(7)), INVALID, "no counter has the id 7"),
    (frame(m.Goodbye()) * 2001, INVALID, "more than 2000 messages"),
    (bytes(MAX_MESSAGE_BYTES + 1), "RESOURCE_EXHAUSTED", "larger than max"),
]
# What is sent once a counter is open.
SEQUELS = [
    ([m.OpeningCount(0, 2**64 - 1)], "overflows"),
    ([m.OpeningCount(0, 0), m.ReportSample(0, 0, 500)], "exponent"),
    ([m.OpeningCount(0, 0), m.ReportSample(0, 2**64 - 1)], "overflow"),
    ([m.OpeningCount(0, 0), m.ExactCount(0, 5)], "nobody asked"),
]


def test_nonsense_ends_its_own_stream_with_a_reason_and_no_other(processes):
    coordinator = processes.coordinator()
    address = coordinator.address
    with (
        Site(address) as site,
        raw_call(address, LINK) as mute_site,
        raw_call(address, f"{PACKAGE}ReadService/Follow") as mute_watcher,
    ):
        events = site.counter("events")
        for data, status, reason in OPENINGS:
            events.inc(1_000)
            with raw_call(address, LINK, data) as call:
                code, details = ending(call)
            assert (code, reason in details) == (status, True), details

        for number, (messages, reason) in enumerate(SEQUELS):
            events.inc(1_000)
            hello = m.Hello(m.VERSION, str(number), "nuisance")
            with raw_call(address, LINK, frame(hello, m.Open(0, f"other-{number}"))) as call:
                await_message(call, m.Opened)
                call.send(frame(*messages))
                code, details = ending(call)
            assert (code, reason in details) == (INVALID, True), details

        for method in ("ReadService/Get", "ReadService/Watch", "AdminService/Delete"):
            assert status_of(address, PACKAGE + method, b"\xff garbage") == INVALID
        for listener in map(Address.parse, (address, urlsplit(coordinator.http).netloc)):
            stranger = socket.create_connection((listener.host, listener.port), timeout=60)
            with stranger, contextlib.suppress(ConnectionError):
                stranger.sendall(random.Random(1).randbytes(10_000))
                while stranger.recv(1000):
                    pass

        assert ending(mute_site) == (INVALID, "no Hello came within 5 seconds")
        assert ending(mute_watcher) == (INVALID, "no request came to name a counter")
        coordinator.wait_for_total(1_000 * (len(OPENINGS) + len(SEQUELS)))
        assert coordinator.metric("tallywire_sites", state="connected") == 1

    assert "disconnected site %s {0}: no counter has the id 7" in coordinator.log
    assert "Traceback" not in coordinator.log
    assert all(line.isprintable() and line[:2] == "20" for line in coordinator.log.splitlines())
