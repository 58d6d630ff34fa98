"""More files than descriptors, and more bookmarks than the table holds."""

import contextlib
import os
import resource

import pytest

from site_agent.sources.lines import CHUNK_BYTES
from site_agent.sources.tail import followed, names, notices, table


@pytest.fixture
def few_open(monkeypatch):
    monkeypatch.setattr(followed, "MAX_OPEN_FILES", 4)


@contextlib.contextmanager
def no_descriptors():
    before = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (0, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, before)


def begin_with_closed_log(log):
    log.start("*.log")
    log.write(100)
    for number in range(10):
        log.write(1, f"{number}.log")
    log.check()
    assert log.open_files() <= 4


def test_more_busy_files_than_are_open(log, few_open):
    log.start("*.log")
    for filler in b"filler\n" * (CHUNK_BYTES // 6), b"":
        for number in range(6):
            log.write(1, f"{number}.log")
            log.append(filler, f"{number}.log")
            log.write(1, f"{number}.log")
        log.check()
        assert log.open_files() <= 4


@pytest.mark.parametrize(
    "change", ["touch", "rename", "copy_truncate_and_compress", "replace_by_copy"]
)
def test_silent_file_that_was_closed_wakes_up(log, few_open, change):
    begin_with_closed_log(log)
    log.let_time_pass(seconds=7200)
    log.check()
    log.write(2)
    getattr(log, change)()
    log.write(3)
    log.check()


def test_inode_of_a_closed_file_is_reused_under_another_name(log, few_open):
    begin_with_closed_log(log)
    log.truncate()
    log.write(200)
    log.path.rename(log.folder / "new.log")
    log.check()


def test_silent_files_are_left_to_the_scan(log, monkeypatch):
    fstat = os.fstat
    log.write(1)
    log.start(from_start=True)
    log.let_time_pass(seconds=60)
    log.check()
    looks = []
    monkeypatch.setattr(os, "fstat", lambda file: looks.append(file) or fstat(file))
    log.source.read(seconds=1)
    assert not looks


@pytest.mark.parametrize("form", ["access_log.{}", "app-{}.log", "app.log.{}", "{}/app.log"])
def test_old_files_are_not_compared_each_with_each(log, monkeypatch, form):
    for number in range(300):
        name = form.format(1740787200 + number)
        (log.folder / name).parent.mkdir(exist_ok=True)
        log.write_uncounted(20, name)
    kin, calls = names.kin, []
    monkeypatch.setattr(names, "kin", lambda *pair: calls.append(pair) or kin(*pair))
    for _ in range(2):
        log.start("**")
        log.check()
    assert len(calls) < 300 * 150


@pytest.mark.parametrize("rotation", ["rename", "copy_and_truncate"])
def test_nothing_is_lost_while_descriptors_run_out(log, rotation, caplog):
    log.start()
    log.write(100)
    log.check()
    for _ in range(2):
        log.write(2)
        getattr(log, rotation)()
    log.write(3)
    with no_descriptors():
        log.poll()
        log.poll()
    log.check()
    assert caplog.text.count("raise `ulimit -n`") == 1


def test_oldest_bookmarks_of_missing_files_are_forgotten(log, sink, monkeypatch, caplog):
    caplog.set_level("INFO")
    monkeypatch.setattr(table, "MAX_MISSING", 2)
    log.start("*.log")
    for name in "a.log", "b.log", "c.log":
        log.write(1, name)
        log.check()
        (log.folder / name).rename(log.folder / f"{name[0]}.done")
        log.let_time_pass(seconds=7200)
        log.check()
    assert [name in str(sink.bookmarks) for name in ("/a.log", "/b.log")] == [False, True]
    assert "Forgot the bookmarks" in caplog.text
    monkeypatch.setattr(table, "MISSING_SECONDS", 0)
    log.check()
    assert list(sink.bookmarks) == ["tail-patterns"]


def test_last_warning_says_that_it_is_the_last(monkeypatch, caplog):
    monkeypatch.setattr(notices, "MAX_WARNINGS", 2)
    warn = notices.Warnings()
    for message in "one", "one", "two", "three":
        warn(message)
    assert caplog.messages == ["one", "two", "--tail has given 2 warnings, and gives no more"]
