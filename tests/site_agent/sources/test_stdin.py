import gzip
import os
import threading

import pytest

from site_agent.sources import stdin
from site_agent.sources.matching import LineRule
from site_agent.sources.stdin import StdinSource
from tallywire.errors import TallywireError


@pytest.fixture
def pipe(sink):
    """A source, and the writing end of its pipe."""
    reading, writing = os.pipe()
    with os.fdopen(writing, "wb", buffering=0) as writer:
        yield StdinSource(sink, LineRule("events", r"^(?P<weight>\d+)$"), reading), writer
    os.close(reading)


@pytest.mark.parametrize("chunk_bytes", [1, 4096])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_end_of_input_ends_the_last_line_and_the_run(
    sink, pipe, encoding, chunk_bytes, monkeypatch
):
    monkeypatch.setattr(stdin, "CHUNK_BYTES", chunk_bytes)
    source, writer = pipe
    writer.write("1\r\n20\r\n300".encode(encoding))
    writer.close()
    source.run(threading.Event())
    assert sink.totals == {"events": 321}


def test_empty_input_counts_nothing(sink, pipe):
    source, writer = pipe
    writer.close()
    source.run(threading.Event())
    assert sink.totals == {}


def test_stop_ends_a_silent_pipe_and_leaves_out_a_half_written_line(sink, pipe, running):
    source, writer = pipe
    with running(source):
        writer.write(b"1\n20\n3")
    assert sink.totals == {"events": 21}


def test_compressed_input_is_an_error(pipe):
    source, writer = pipe
    writer.write(gzip.compress(b"1\n"))
    with pytest.raises(TallywireError, match="unpack it first"):
        source.run(threading.Event())
