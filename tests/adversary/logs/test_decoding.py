import bz2
import gzip
import lzma
import os
import select
import threading
import tracemalloc
from pathlib import Path

import pytest

from adversary.logs import read_events
from tallywire.errors import TallywireError, UsageError
from tests.support.processes import eventually

TABLE = "site,bytes\nZürich,12\nKöln €,5\n"
RECORDS = '{"site": "Zürich", "bytes": 12}\n{"site": "Köln €", "bytes": 5}\n'
EVENTS = [("Zürich", 12), ("Köln €", 5)]
UNICODE = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.mark.parametrize("encoding", UNICODE)
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_unicode_is_found_with_or_without_a_mark(read, encoding, mark):
    for text in (TABLE, RECORDS):
        saved = (mark + text).encode(encoding)
        assert read(saved) == read(gzip.compress(saved)) == EVENTS


def test_unmarked_utf16_needs_no_latin_text(read):
    assert read("城市,量\n一宮,3\n".encode("utf-16-be"), "城市", "量") == [("一宮", 3)]


@pytest.mark.parametrize("end", ["\r\n", "\r", "\r\r\n"])
def test_any_line_end_will_do(read, end):
    assert read(TABLE.replace("\n", end)) == EVENTS


@pytest.mark.parametrize("end", ["", "\n\x1a"])
def test_last_row_is_read_however_the_file_ends(read, end):
    assert read(TABLE.rstrip() + end) == EVENTS


def test_characters_and_line_ends_survive_the_edges_of_chunks(read, refusal):
    text = "site,bytes\r\n" + "€é,1\r\n" * 20_000
    assert read(text) == [("€é", 1)] * 20_000
    assert refusal(text + "a,x\r\n").startswith("line 20002:")


def test_windows_1252_is_assumed_with_one_warning(read, caplog):
    assert read((TABLE * 3_000).encode("cp1252")) == EVENTS * 3_000
    [warning] = caplog.messages
    assert "line 2: not UTF-8" in warning


def test_other_code_pages_take_the_option(read, refusal):
    saved = "город,bytes\nЮж,3\n".encode("cp1251")
    assert "--encoding" in refusal(saved, "город")
    assert read(saved, "город", encoding="cp1251") == [("Юж", 3)]


def test_byte_order_is_found_when_the_option_leaves_it_open(read):
    assert read(TABLE.encode("utf-16-be"), encoding="UTF16") == EVENTS


def test_joined_files_read_as_one(read):
    assert read(gzip.compress(TABLE.encode("utf-8-sig")) * 2) == EVENTS * 2


def test_bytes_outside_a_known_encoding_are_refused(refusal):
    assert refusal(TABLE.encode("cp1252"), encoding="utf-8").startswith("line 2: some bytes")
    assert refusal(TABLE.encode("utf-16")[:-1]).startswith("line 3: some bytes")


PACKED = gzip.compress(TABLE.encode(), mtime=0)
BAD_FILES = {
    "the file is empty": b"",
    "gzip data is cut short": PACKED[:-4],
    "gzip data is damaged": PACKED[:-8] + bytes(8),
    "gzipped twice": gzip.compress(PACKED),
    "spreadsheet": b"PK\x03\x04\x14\x00",
    "Excel workbook": b"\xd0\xcf\x11\xe0\xa1\xb1",
    "HTML": b"<!DOCTYPE html><p>Not found",
    "an image": b"\x89PNG\r\n\x1a\n\0",
    "bzip2": bz2.compress(b"site"),
    "xz": lzma.compress(b"site", preset=0),
    "binary data": bytes(range(256)),
    "line 4: the file holds binary data": TABLE.encode() + bytes(512),
    "line 4: the line is longer than 1,000,000": TABLE.encode() + b"x" * 1_000_001,
}


@pytest.mark.parametrize("cause", BAD_FILES)
def test_a_file_that_is_no_log_is_named_for_what_it_is(refusal, cause):
    assert cause in refusal(BAD_FILES[cause])


def test_missing_file_and_folder_cannot_be_read(tmp_path):
    for path in (tmp_path / "absent", tmp_path):
        with pytest.raises(TallywireError, match="cannot be read"):
            list(read_events(path, "site"))


@pytest.mark.parametrize(
    "options",
    [{"encoding": "klingon"}, {"encoding": "hex"}, {"delimiter": "::"}, {"weight": " "}],
)
def test_impossible_options_are_usage_errors(read, options):
    with pytest.raises(UsageError):
        read(TABLE, **options)


def test_a_pipe_can_be_read():
    reading, writing = os.pipe()
    os.write(writing, PACKED)
    os.close(writing)
    try:
        assert list(read_events(Path(f"/dev/fd/{reading}"), "site", "bytes")) == EVENTS
    finally:
        os.close(reading)


def test_standard_input_may_trickle_and_be_set_not_to_wait():
    reading, writing = os.pipe()
    os.set_blocking(reading, False)

    def trickle():
        for byte in PACKED:
            os.write(writing, bytes([byte]))
            eventually(lambda: not select.select([reading], [], [], 0)[0], 5, pause_seconds=0.001)
        os.close(writing)

    saved = os.dup(0)
    os.dup2(reading, 0)
    writer = threading.Thread(target=trickle)
    writer.start()
    try:
        assert list(read_events(None, "site", "bytes")) == EVENTS
    finally:
        writer.join()
        os.dup2(saved, 0)
        os.close(saved)
        os.close(reading)


@pytest.mark.parametrize(
    ("start", "row", "end"),
    [("site\n", "%02000d\n", ""), ("[", '{"site": "%02000d"},', "]")],
    ids=["table", "array on one line"],
)
def test_a_file_is_never_held_in_memory(tmp_path, start, row, end):
    path = tmp_path / "log"
    path.write_text(start + "".join(row % number for number in range(4000)) + end)
    tracemalloc.start()
    try:
        assert sum(1 for _ in read_events(path, "site")) == 4000
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < path.stat().st_size / 4
