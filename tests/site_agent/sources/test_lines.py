import codecs
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from site_agent.sources.amounts import Tally
from site_agent.sources.lines import LineReader, end_of_last_line
from site_agent.sources.matching import MAX_LINE_LENGTH, LineRule
from tests.site_agent.sources.memory_sink import MemorySink


def feed(chunks, counter="events", match=None, encoding="utf-8", cr_ends_lines=False):
    sink = MemorySink()
    reader, tally = LineReader(LineRule(counter, match), encoding, cr_ends_lines), Tally(sink)
    for chunk in chunks:
        tally.hand_in(reader.feed(chunk))
    tally.hand_in(reader.finish())
    return sink


def cut(data, size):
    return [data[start : start + size] for start in range(0, len(data), size)]


def test_only_matching_lines_count():
    assert feed([b"an ERROR\nfine\n\nERROR ERROR\n"], match="ERROR").totals == {"events": 2}


def test_groups_fill_in_the_name_and_the_weight():
    sink = feed(
        [b"GET 200 10\nPUT 200 0.5\nGET 404 7\nGET 200 10\nPUT 200 2.5\n"],
        "{{http}}.{status}.{verb}",
        r"(?P<verb>\w+)( )(?P<status>\d+) (?P<weight>\S+)",
    )
    assert sink.totals == {"{http}.200.GET": 20, "{http}.200.PUT": 3, "{http}.404.GET": 7}


def test_group_that_took_no_part_in_the_match_is_empty():
    assert feed([b"a\na!\n"], "hits{loud}", "a(?P<loud>!)?").totals == {"hits": 1, "hits!": 1}


def test_invalid_bytes_in_a_name_count_with_one_warning(caplog):
    assert feed([b"bern \xfc\n"], "{shop}", r"(?P<shop>\S+)").totals == {"bern": 1}
    assert not caplog.text
    sink = feed([b"z\xfcrich\n", b"gen\xe8ve\n"], "{shop}", r"(?P<shop>\S+)")
    assert sink.totals == {"z\ufffdrich": 1, "gen\ufffdve": 1}
    assert caplog.text.count("not UTF-8") == 1


def test_bad_weights_and_names_are_rejected_alone():
    sink = feed(
        [b"a 2\na -\na -1\na\na 1e40\n\x1b 1\n 1\n{0} 3\n"],
        "{name}",
        r"^(?P<name>[^ ]*)(?: (?P<weight>.+))?",
    )
    assert sink.totals == {"a": 2, "{0}": 3}
    assert sink.rejected == {"bad_value": 3, "overflow": 1, "bad_name": 2}


def test_only_a_line_feed_ends_a_line():
    data = "a\rb\x0bc\x0cd\x85e\u2028f\n".encode()
    assert feed([data]).events == feed([data], match="^").events == 1


@pytest.mark.parametrize("match", [None, "^ok$"])
@pytest.mark.parametrize("size", [999, 10**6])
@pytest.mark.parametrize("end", [b"\r", b"\r\n", b"\n", b""])
def test_long_stream_with_cr_alone_is_counted_before_it_ends(match, size, end):
    reader = LineReader(LineRule("events", match), "utf-8", cr_ends_lines=None)
    batches = [reader.feed(chunk) for chunk in cut(b"ok\r" * 30_000 + b"ok" + end, size)]
    assert sum(lines for batch in batches for *_, lines in batch.entries) == 30_000 + bool(end)
    assert sum(lines for *_, lines in reader.finish().entries) == (not end)


@pytest.mark.parametrize("size", [1, 1000])
def test_cr_alone_ends_no_line_of_a_stream_that_has_line_feeds(size):
    assert feed(cut(b"10%\r60%\rdone\nnext\rone", size), cr_ends_lines=None).events == 2


@pytest.mark.parametrize("match", [None, r"ok$"])
@pytest.mark.parametrize("size", [1, 3, 1000])
def test_invalid_bytes_and_nul_runs_hide_no_line(match, size):
    data = b"\xff\xfd ok\n\xe2\x82 ok\r\n" + bytes(50) + b"o\0\0k\n" + bytes(50)
    assert feed(cut(data, size), match=match).events == 3


@pytest.mark.parametrize("size", [1000, MAX_LINE_LENGTH + 1, 10**6])
def test_long_line_counts_only_if_its_start_settles_the_match(size):
    filler = b"x" * MAX_LINE_LENGTH
    lines = [b"n=1 " + filler, filler + b" n=20", filler[4:] + b"n=3000", filler[5:] + b"n=400"]
    sink = feed(cut(b"\r\n".join([*lines, b"n=50000"]), size), match=r"n=(?P<weight>\d+)")
    assert (sink.events, sink.rejected) == (50_401, {"line_too_long": 2})


@pytest.mark.parametrize("match", [None, "^x"])
def test_huge_line_takes_bounded_memory(match):
    tracemalloc.start()
    try:
        sink = feed([b"x" * 2**19] * 100 + [b"\nx\n"], match=match)
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert sink.events == 2
    assert peak_bytes < 5 * 2**20


def test_halves_of_two_utf16_characters_are_no_line_break():
    data = codecs.BOM_UTF16_LE + "a\n\u0a05\u4e00".encode("utf-16-le")
    assert data.count(b"\n\0") == 2
    assert end_of_last_line(data, "utf-16-le") == 6


@given(
    lines=st.lists(st.text("ab é\u0a05\u4e00\U0001f600", min_size=1, max_size=4), max_size=6),
    encoding=st.sampled_from(["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    last_break=st.booleans(),
    size=st.integers(1, 30),
)
def test_result_depends_on_neither_encoding_nor_chunking(
    lines, encoding, newline, last_break, size
):
    text = "\ufeff" + newline.join(lines) + (newline if last_break and lines else "")
    chunks = cut(text.encode(encoding), size)
    assert feed(chunks, encoding=encoding, cr_ends_lines=None).events == len(lines)
    found = feed(chunks, "{all}", "^(?P<all>.*)$", encoding, cr_ends_lines=None).totals
    assert found == {line: lines.count(line) for line in lines}
