import tracemalloc
from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from site_agent.sources.amounts import Batch
from site_agent.sources.statsd import framing
from site_agent.sources.statsd.framing import Framer
from tests.site_agent.sources.statsd.clients import prefixed


def lines_of(data, size, closed_by_client=True):
    framer, losses, runs = Framer(may_be_prefixed=True), Batch(), []
    for start in range(0, len(data), size):
        runs += framer.feed(data[start : start + size], losses)
    runs += framer.finish(losses, closed_by_client)
    return b"\n".join(runs).split(), losses.rejected


texts = st.lists(st.text("ab", max_size=14).map(str.encode), max_size=8)


@given(texts, st.integers(1, 60))
def test_lines_within_the_limit_come_whole_however_they_are_cut(lines, size):
    with mock.patch.object(framing, "MAX_LINE_BYTES", 8):
        found, rejected = lines_of(b"\n".join(lines), size)
    assert found == [line for line in lines if 0 < len(line) <= 8]
    assert rejected["line_too_long"] == rejected.total() == sum(len(line) > 8 for line in lines)


@given(texts, st.integers(1, 60))
def test_packets_need_no_line_feed_and_a_long_one_costs_no_other(lines, size):
    with mock.patch.object(framing, "MAX_PACKET_BYTES", 10):
        found, rejected = lines_of(b"".join(prefixed(b"x\n" + line) for line in lines), size)
    assert found == b" ".join(b"x " + line * (len(line) <= 8) for line in lines).split()
    assert rejected["packet_too_long"] == rejected.total() == sum(len(line) > 8 for line in lines)


@pytest.mark.parametrize("size", [10, 0x3A61, 0x0A0A])
def test_length_that_looks_like_text_is_still_a_length(size):
    assert lines_of(prefixed(b"a" * size), 3) == ([b"a" * size], {})


@pytest.mark.parametrize(
    ("data", "closed_by_client"),
    [(b"a:1|c\nb:1|c", False), (prefixed(b"a:1|c") + prefixed(b"b:1|c|@0.1")[:-5], True)],
)
def test_line_that_may_have_lost_its_rate_is_rejected(data, closed_by_client):
    assert lines_of(data, 100, closed_by_client) == ([b"a:1|c"], {"line_unfinished": 1})


@pytest.mark.parametrize("start", [b"text", b"\xff\xff\xff\x00"])
def test_endless_line_or_packet_takes_bounded_memory(start):
    framer, losses, chunk = Framer(may_be_prefixed=True), Batch(), b"x" * 2**16
    tracemalloc.start()
    try:
        for data in [start] + [chunk] * 200:
            framer.feed(data, losses)
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert losses.rejected.total() == 1
    assert peak_bytes < 2 * 2**20
