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
    assert (sink.totals, sink.rejected) == ({"events": 21}, {"line_unfinished": 1})


@pytest.mark.parametrize(
    ("data", "level", "summary"),
    [
        (b"1\n2\n", None, None),
        (b"1\nx\n", "INFO", "2 read, 1 counted, 0 rejected, 1 not matched"),
        (b"x\n" * 1200, "WARNING", "1,200 read, 0 counted, 0 rejected, 1,200 not matched"),
        (b"1\n" + b"9" * 20, "WARNING", "2 read, 1 counted, 1 rejected"),
        (b"5000000000000000000\n" * 3, "WARNING", "3 read, 1 counted, 2 rejected"),
    ],
    ids=range(5),
)
def test_run_ends_with_a_summary_if_not_every_line_counted(pipe, caplog, data, level, summary):
    caplog.set_level("INFO")
    source, writer = pipe
    writer.write(data)
    writer.close()
    source.run(threading.Event())
    last = [(record.levelname, record.message) for record in caplog.records[-1:]]
    assert last == ([(level, f"lines of standard input: {summary}")] if summary else [])


def test_input_with_cr_alone_is_counted(sink, pipe):
    source, writer = pipe
    writer.write(b"1\r20\r300\r")
    writer.close()
    source.run(threading.Event())
    assert sink.totals == {"events": 321}


def test_input_that_a_stop_leaves_unread_is_told(pipe, caplog, monkeypatch):
    monkeypatch.setattr(stdin, "DRAIN_SECONDS", 0)
    source, writer = pipe
    writer.write(b"1\n")
    stop = threading.Event()
    stop.set()
    source.run(stop)
    assert "still unread" in caplog.text


def test_compressed_input_is_an_error(pipe):
    source, writer = pipe
    writer.write(gzip.compress(b"1\n"))
    with pytest.raises(TallywireError, match="unpack it first"):
        source.run(threading.Event())
