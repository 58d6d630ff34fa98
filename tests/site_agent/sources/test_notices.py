"""Input that is not counted is logged once for each cause, with an example, in every source."""

import re
from pathlib import Path

import pytest

from site_agent.sources import amounts
from site_agent.sources.amounts import Tally
from site_agent.sources.lines import LineReader
from site_agent.sources.matching import MAX_LINE_LENGTH, LineRule
from site_agent.sources.notices import Notice
from site_agent.sources.statsd.format import StatsdParser
from site_agent.sources.tail.source import TailSource
from tests.support.processes import eventually

WEIGHT = r"n=(?P<weight>\S+)"


@pytest.fixture
def tally(sink, caplog):
    caplog.set_level("INFO")
    return Tally(sink)


def read(tally, data, match=WEIGHT):
    tally.hand_in(LineReader(LineRule("events", match), "utf-8").feed(data))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("a:-1|c", "counters only grow"),
        ("a:x|c", "not a number"),
        ("a:--1|c", "not a number"),
        ("a:1|c|@2", "sample rate"),
        ("a:1e30|c", "2^63"),
        ("a 1", "not StatsD"),
        ("a:1|g", "only StatsD counters"),
        ("a:1|ms|@0.1", "only StatsD counters"),
        ("_sc|db|0", "only StatsD counters"),
    ],
)
def test_statsd_line_is_logged_once(tally, caplog, line, words):
    for text in f"ok:1|c\n{line}\n{line}\n", line.replace("a", "b"):
        tally.hand_in(StatsdParser().parse(text.encode()))
    [message] = caplog.messages
    assert repr(line) in message and words in message


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("at noon n=-3", "counters only grow"),
        ("at noon n=-", "not a number"),
        ("at noon n=1e30", "2^63"),
        ("at noon", "--match does not match"),
    ],
)
def test_matched_line_is_logged_once(tally, caplog, line, words):
    read(tally, f"n=1\n{line}\n".encode())
    read(tally, f"again {line}\n".encode())
    [message] = caplog.messages
    assert repr(line) in message and words in message


def test_bad_number_does_not_hide_a_later_decrement(tally, sink, caplog):
    read(tally, b"n=x\nn=-1\n")
    assert (len(caplog.messages), sink.rejected) == (2, {"bad_value": 2})


def test_example_is_short_and_cannot_steer_a_terminal(tally, caplog):
    hostile = b"\x1b[2J\xff\xe2\x80\xae{0}%s" + b"x" * MAX_LINE_LENGTH + b"\n"
    read(tally, hostile)
    tally.hand_in(StatsdParser().parse(hostile))
    assert len(caplog.messages) == 2
    for message in caplog.messages:
        assert message.isprintable() and len(message) < 400 and "{0}%s" in message


@pytest.mark.parametrize("first", [b"", b"n=1\n", b"n=x\n"])
def test_pattern_is_doubted_after_many_lines_only_if_it_never_matched(tally, caplog, first):
    read(tally, first + b"N=1\n" * (amounts.UNMATCHED_LINES_TO_WARN - 1))
    assert "matched no line" not in caplog.text
    read(tally, b"N=2\n")
    read(tally, b"N=3\n")
    assert caplog.text.count("matched no line so far; try the pattern on 'N=1'") == (not first)


def test_pattern_that_never_matched_is_doubted_at_the_end(tally, caplog):
    read(tally, b"N=1\n")
    tally.finish()
    assert "matched no line" in caplog.messages[-1]


@pytest.mark.parametrize("match", [None, "."])
@pytest.mark.parametrize("data", [b"a\rb\r", b"x\na\rb\r", b"x\r\na\rb\r\nx\r\n"])
def test_cr_that_ends_no_line_is_told(tally, caplog, data, match):
    read(tally, b"crlf\r\n\r\ndoubled\r\r\nhalf\r", match and ".?")
    assert not caplog.messages
    read(tally, data, match)
    [message] = caplog.messages
    assert r"so 'a\rb" in message


def test_dropped_fractions_are_told(tally, caplog, monkeypatch):
    monkeypatch.setattr(amounts, "MAX_CARRIED_NAMES", 2)
    tally.hand_in(StatsdParser().parse(b"whole:1|c|@0.3\n" * 3 + b"kept:1.5|c\nlost:1.5|c"))
    tally.finish()
    assert [re.search("'(.*)'", message)[1] for message in caplog.messages] == ["lost", "kept"]


def test_tailed_lines_are_told_of_too(sink, running, tmp_path, caplog):
    path = tmp_path / "app.log"
    path.write_bytes(b"n=5\nn=abc\nn=1\rn=2\r")
    with running(TailSource(sink, LineRule("events", WEIGHT), [str(path)], True)):
        eventually(lambda: sink.rejected)
    assert (sink.totals, sink.rejected) == ({"events": 5}, {"bad_value": 1})
    assert "not counting 'n=abc'" in caplog.text
    assert r"so 'n=1\rn=2\r' is read as one line" in caplog.text


def test_every_reason_is_in_the_manual():
    manual = (Path(__file__).parents[3] / "docs" / "sources.md").read_text()
    assert not [n.reason for n in Notice if n.reason and f"| `{n.reason}` |" not in manual]
