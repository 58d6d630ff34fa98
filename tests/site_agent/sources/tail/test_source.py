import gzip
import itertools
import os

import pytest

from site_agent.sources.lines import CHUNK_BYTES
from site_agent.sources.matching import LineRule
from site_agent.sources.tail import table
from site_agent.sources.tail.logfile import LogFile
from site_agent.sources.tail.source import TailSource
from tallywire.errors import UsageError


def test_file_that_is_already_there_is_read_from_its_end(log):
    log.write_uncounted(5)
    log.start()
    log.write(3)
    log.check()


def test_from_start_reads_what_is_already_there_but_only_once(log):
    log.write(5)
    log.start(from_start=True)
    log.check()
    log.start(from_start=True)
    log.write(1)
    log.check()


def test_starting_places_are_saved_before_anything_is_read(log, sink):
    log.write_uncounted(5)
    log.start()
    log.stop()
    sink.bookmarks = sink.saved
    log.write(2)
    log.start()
    log.check()


def test_files_that_appear_later_are_read_from_their_start(log):
    log.start("**/*.log", "later/exact.txt")
    log.poll()
    (log.folder / "later/deep").mkdir(parents=True)
    for name in "a.log", "later/deep/b.log", "later/exact.txt":
        log.write(2, name)
    log.write_uncounted(2, "later/other.txt")
    log.check()


def test_file_that_appeared_while_the_site_was_down_is_read_from_its_start(log):
    log.start("*.log")
    log.stop()
    log.write(2)
    log.write_uncounted(2, "under-a-new-pattern.txt")
    log.start("*.log", "*.txt")
    log.check()


def test_pattern_that_was_left_out_loses_its_bookmarks(log, sink):
    log.write_uncounted(1)
    log.start()
    log.write_uncounted(1)
    log.start("*.txt")
    log.check()
    assert "app.log" not in str(sink.bookmarks)


def test_file_with_several_names_is_counted_once(log):
    log.write(2)
    (log.folder / "soft.log").symlink_to(log.path)
    (log.folder / "hard.log").hardlink_to(log.path)
    log.start("*.log", "app.log", from_start=True)
    log.check()


def test_separate_files_with_the_same_lines_are_all_counted(log, sink):
    log.start("*.log")
    for name in "a.log", "ab.log", "b.log":
        log.append(b"request same was served\n" * 100, name)
        log.poll()
    assert sink.totals == {"same": 300}


def test_name_with_brackets_is_taken_as_it_stands(log):
    log.start("app[1].log")
    log.write(2, "app[1].log")
    log.check()


def test_glob_passes_over_pipes_folders_and_compressed_files(log, caplog):
    os.mkfifo(log.folder / "pipe")
    (log.folder / "folder").mkdir()
    (log.folder / "loop").symlink_to("loop")
    log.append(gzip.compress(b"request packed was served\n" * 9, compresslevel=0), "archive")
    log.write(1)
    log.start("*", from_start=True)
    log.check()
    assert caplog.text.count("compressed file") == 1


@pytest.mark.parametrize("between", ["poll", "start"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le"])
def test_line_written_in_pieces_counts_once(log, sink, encoding, between):
    data = ("\ufeff" + log.text(2).replace("\n", "\r\n")).encode(encoding)
    log.start()
    for start in range(len(data)):
        assert sink.events < 2
        log.append(data[start : start + 1])
        getattr(log, between)()
        log.poll()
    log.check()


def test_line_that_is_half_written_at_the_start_counts_when_it_ends(log):
    log.write_uncounted(2)
    line = log.text(1).encode()
    log.append(line[:9])
    log.start()
    log.append(line[9:])
    log.check()


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf16_is_known_from_the_end_of_a_file_and_after_truncation(log, encoding):
    log.append("\ufeffearlier\n".encode(encoding))
    log.start()
    log.append(log.text(2).replace("request n", "request \u0a05").encode(encoding))
    log.written = {name.replace("n", "\u0a05"): 1 for name in log.written}
    log.check()
    log.truncate()
    log.append("request \u0a0a was served\n".encode(encoding))
    log.written["\u0a0a"] = 1
    log.check()


def test_restart_in_the_middle_of_a_huge_line_counts_it_once(tmp_path, sink):
    path = tmp_path / "app.log"
    for piece in b"one\n", b"x" * 3 * CHUNK_BYTES, b"x" * CHUNK_BYTES, b"\nthree\n":
        with path.open("ab") as file:
            file.write(piece)
        source = TailSource(sink, LineRule("events", None), [str(path)], from_start=True)
        source.read(seconds=60)
        source.close()
    assert sink.totals == {"events": 3}


def test_writer_that_keeps_its_offset_after_truncation_leaves_only_a_hole(log):
    log.start()
    with log.path.open("wb", buffering=0) as writer:
        writer.seek(3 * CHUNK_BYTES)
        for _ in range(3):
            writer.write(log.text(60).encode())
            log.touch()
            log.check()
            log.truncate()


def test_file_that_is_filled_with_nul_bytes_in_advance(log):
    log.append(bytes(3 * CHUNK_BYTES))
    log.start()
    with log.path.open("r+b", buffering=0) as writer:
        for _ in range(3):
            writer.write(log.text(2).encode())
            log.touch()
            log.check()


@pytest.mark.parametrize("nth_read", range(1, 8))
def test_write_between_any_two_reads_of_the_file_is_harmless(log, monkeypatch, nth_read):
    log.write(1)
    log.start(from_start=True)
    log.check()
    real_read, calls = LogFile.read, itertools.count(1)

    def read(file, offset, size):
        if next(calls) == nth_read:
            log.write(1)
        return real_read(file, offset, size)

    monkeypatch.setattr(LogFile, "read", read)
    for _ in range(3):
        log.write(1)
        log.check()


def test_long_backlog_in_one_file_does_not_starve_another(log, sink):
    log.append(b"filler\n" * CHUNK_BYTES, "a.log")
    log.write(1, "b.log")
    log.start("*.log", from_start=True)
    assert [log.source.read(seconds=0) for _ in range(2)] == [False, False]
    assert sink.totals == log.written


def test_busy_writer_is_not_chased_line_by_line(log, sink, monkeypatch):
    log.write(1)
    log.start(from_start=True)
    count = sink.count
    monkeypatch.setattr(sink, "count", lambda *batch: log.write(1) or count(*batch))
    assert log.source.read(seconds=5)
    assert sink.events == 1


def test_files_past_the_limit_wait_for_room(log, sink, monkeypatch, caplog):
    monkeypatch.setattr(table, "MAX_FILES", 2)
    log.start("*.log")
    for name in "a.log", "b.log", "c.log":
        log.write(1, name)
    log.poll()
    assert sink.events == 2
    assert caplog.text.count("follows at most") == 1
    (log.folder / "a.log").rename(log.folder / "a.done")
    log.check()


def test_too_many_files_at_the_start_are_an_error(log, monkeypatch):
    monkeypatch.setattr(table, "MAX_FILES", 1)
    log.write(1, "a.log")
    log.write(1, "b.log")
    with pytest.raises(UsageError, match="narrow the glob"):
        log.start("*.log")


def test_stopping_hands_in_what_was_written_last(log, running):
    log.start()
    with running(log.source):
        log.write(3)
    assert log.sink.totals == log.written


def test_stopping_tells_of_a_pattern_that_never_matched(log, running, caplog):
    log.start()
    with running(log.source):
        log.append(b"something else\n")
    assert "--match has matched no line so far; try the pattern on 'something else'" in caplog.text


@pytest.mark.parametrize("lines", [0, 2])
@pytest.mark.parametrize(("rest", "is_told"), [(b"", False), (bytes(9), False), (b"req", True)])
def test_stopping_tells_of_a_line_without_its_break(log, running, caplog, lines, rest, is_told):
    log.start()
    with running(log.source):
        log.write(lines)
        log.append(rest)
    assert ("app.log is not counted yet" in caplog.text) == is_told


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("lines", [1, 3000])
def test_file_with_cr_alone_counts_like_any_other(log, caplog, encoding, lines):
    log.newline = "\r"
    log.append("\ufeffrequest old was served\r".encode(encoding))
    log.start()
    for step in log.poll, log.start, log.poll:
        log.write(lines, encoding=encoding)
        step()
        log.check()
    log.write(2, encoding=encoding)
    log.rename_and_compress()
    log.start()
    log.check()
    assert "(CR)" not in caplog.text


@pytest.mark.parametrize("match", [None, "^"])
@pytest.mark.parametrize(
    ("pieces", "totals"),
    [
        ([b"a\r", b"\n", b"\n", b"b\r", b"\n"], [1, 1, 2, 2, 3]),
        ([b"a\r", b"\nb\r\n"], [1, 2]),
        ([b"a\r" * 40_000, b"\nb\nc\r", b"\n\r"], [40_000, 40_002, 40_003]),
        ([b"a\n10%\r", b"60%\r", b"done\n"], [1, 1, 2]),
        ([b"\r10%", b"\r60%", b"\rdone\n"], [0, 0, 1]),
    ],
)
def test_cr_ends_lines_only_where_the_file_begins_so(log, sink, caplog, match, pieces, totals):
    log.source = TailSource(sink, LineRule("events", match), [str(log.path)])
    for piece, total in zip(pieces, totals, strict=True):
        log.append(piece)
        log.poll()
        assert sink.events == total
    assert ("carriage return (CR) alone" in caplog.text) == (b"%" in pieces[0])
