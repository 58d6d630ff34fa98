import gzip
import os
import shutil

import pytest

from site_agent.sources.tail import followed

ROTATIONS = ["rename", "copy_and_truncate", "rename_and_compress", "copy_truncate_and_compress"]
every_rotation = pytest.mark.parametrize("rotation", ROTATIONS)
exact_name_and_wide_glob = pytest.mark.parametrize("pattern", ["app.log", "app.log*"])


@every_rotation
@exact_name_and_wide_glob
@pytest.mark.parametrize("down", [False, True], ids=["running", "down"])
@pytest.mark.parametrize("read_before", [0, 3, 100])
@pytest.mark.parametrize("times", [1, 3])
def test_lines_around_a_rotation_count_once(log, rotation, pattern, down, read_before, times):
    log.write_uncounted(4, "app.log.1")
    log.write(0)
    log.start(pattern)
    log.write(read_before)
    log.check()
    if down:
        log.stop()
    for _ in range(times):
        log.write(2)
        getattr(log, rotation)()
    # Longer than before, so that the size alone does not give the rotation away.
    log.write(read_before + 5)
    if down:
        log.start(pattern)
    log.check()
    log.start(pattern)
    log.check()


@every_rotation
@pytest.mark.parametrize("down", [False, True], ids=["running", "down"])
def test_identical_lines_do_not_make_an_older_file_pass_for_the_copy(log, sink, rotation, down):
    line = b"request same was served\n"
    log.append(line * 500, "app.log.1")
    log.start()
    log.append(line * 100)
    log.poll()
    if down:
        log.stop()
    log.append(line * 20)
    getattr(log, rotation)()
    log.append(line * 3)
    if down:
        log.start()
    log.poll()
    assert sink.totals == {"same": 123}


@exact_name_and_wide_glob
def test_late_writes_to_the_renamed_file_count_even_across_a_restart(log, pattern):
    log.start(pattern)
    log.write(2)
    log.check()
    log.rename()
    for _ in range(2):
        log.write(1)
        log.check()
        log.write(1, "app.log.1")
        log.check()
        log.start(pattern)


@pytest.mark.parametrize("lines", [3, 100])
@pytest.mark.parametrize("between_copy_and_truncation", [0, 2])
def test_copy_that_a_glob_sees_before_the_truncation_is_not_counted_again(
    log, lines, between_copy_and_truncation
):
    log.start("app.log*")
    log.write(lines)
    log.check()
    log.copy()
    log.write(between_copy_and_truncation)
    log.check()
    log.truncate()
    log.write(1)
    log.check()


@exact_name_and_wide_glob
@pytest.mark.parametrize("compress", [False, True])
def test_copy_that_lacks_counted_lines_is_known_after_further_rotations(log, pattern, compress):
    log.start(pattern)
    log.write(100)
    log.check()
    log.copy()
    log.write(2)
    log.check()
    log.stop()
    log.touch("app.log.1")  # Its last block was written after those two lines.
    log.truncate()
    if compress:
        log.compress()
    log.write(3)
    log.copy_and_truncate()
    log.start(pattern)
    log.check()


def test_gzip_copy_that_is_dated_before_its_last_lines_is_found(log):
    log.start()
    log.write(2)
    before_the_copy = log.path.stat().st_mtime_ns
    log.write(2)
    log.check()
    log.write(2)
    log.copy_truncate_and_compress()
    os.utime(log.folder / "app.log.1.gz", ns=(before_the_copy, before_the_copy))
    log.check()


def test_lookalike_that_no_truncation_follows_is_counted_after_the_wait(log, sink):
    log.start("*.log")
    for name in "app.log", "app-2.log":
        log.append(b"request same was served\n", name)
        log.poll()
    assert sink.totals == {"same": 1}
    log.let_time_pass(seconds=10)
    log.poll()
    assert sink.totals == {"same": 2}


def test_backup_and_neighbours_are_not_taken_for_missed_rotations(log):
    log.start()
    log.write(3)
    log.check()
    shutil.copyfile(log.path, log.folder / "app.log-20300101")
    for name in "app-2.log", "app.log_errors", "other.log.1":
        log.write_uncounted(2, name)
    log.rename()
    log.write(1)
    log.check()


@pytest.mark.parametrize("lines", [1, 50, 80])
def test_other_content_on_the_same_inode_is_read_from_its_start(log, lines, caplog):
    log.start()
    log.write(50)
    log.check()
    log.stop()
    # What a reused inode looks like, on every file system.
    log.truncate()
    log.write(lines)
    log.start()
    log.check()
    assert "gone or overwritten" in caplog.text


def test_rewritten_file_with_the_same_long_header_is_read_from_its_start(log):
    log.start()
    for _ in range(2):
        log.append(b"# a header\n" * 200)
        log.write(5)
        log.check()
        log.truncate()


def test_stranger_on_the_inode_of_an_empty_log_is_not_read(log):
    log.write(0)
    log.start()
    log.stop()
    log.path.rename(log.folder / "stranger")
    log.write_uncounted(3, "stranger")
    log.start()
    log.check()


def test_deleted_and_recreated_file(log):
    log.start()
    for _ in range(3):
        log.write(2)
        log.check()
        log.write(1)
        log.path.unlink()
    log.check()


def test_log_that_moved_to_another_disk_goes_on_where_it_was(log):
    log.start()
    log.write(3)
    log.check()
    log.stop()
    shutil.copyfile(log.path, log.folder / "moved")
    (log.folder / "moved").replace(log.path)
    log.write(2)
    log.start()
    log.check()


@every_rotation
def test_rotated_files_are_looked_for_beside_the_target_of_a_link(log, rotation):
    (log.folder / "links").mkdir()
    (log.folder / "links/current").symlink_to(log.path)
    log.write(3)
    log.start("links/*", from_start=True)
    log.check()
    log.stop()
    log.write(2)
    getattr(log, rotation)()
    log.write(1)
    log.start("links/*")
    log.check()


def test_silent_rotated_file_is_closed_and_never_read_again(log, monkeypatch):
    log.start()
    log.write(2)
    log.check()
    log.rename()
    log.append(log.text(1).rstrip().encode(), "app.log.1")
    log.poll()
    assert log.open_files() == 2
    monkeypatch.setattr(followed, "RENAMED_IDLE_SECONDS", 0)
    log.check()
    assert log.open_files() == 1
    log.rename()
    log.write(1)
    log.check()


def test_line_cut_in_two_by_the_truncation_is_not_counted_in_the_copy(log, sink, monkeypatch):
    monkeypatch.setattr(followed, "RENAMED_IDLE_SECONDS", 0)
    log.start()
    log.write(2)
    log.check()
    log.append(b"request cut was served")
    log.copy_and_truncate()
    log.append(b" badly\n")
    log.poll()
    log.check()


def test_copy_is_not_taken_for_a_missed_file_before_the_truncation_is_noticed(log):
    log.write(0)
    log.start()
    log.write(2)
    log.copy_and_truncate()
    log.write(60)
    log.start()
    log.source.read(seconds=0)
    log.copy_and_truncate()
    log.check()


def test_gzip_file_that_lacks_late_writes_is_not_counted_again_after_a_restart(log):
    log.start()
    for _ in range(3):
        log.write(60)
        log.check()
        with log.path.open("a") as slow_to_reopen:
            log.rename_and_compress()
            slow_to_reopen.write(log.text(len(log.written) // 120))
            slow_to_reopen.flush()
            log.touch(slow_to_reopen.fileno())
        log.check()
    log.start()
    log.check()


def test_damaged_gzip_file_costs_no_other_line(log):
    log.start()
    log.write(100)
    log.check()
    log.stop()
    log.copy_truncate_and_compress()
    os.truncate(log.folder / "app.log.1.gz", 40)
    log.write(2)
    log.start()
    log.check()


@pytest.mark.parametrize("pattern", ["app.log", "app*"])
@pytest.mark.parametrize("name", ["app-2025-03-01-{}.log.gz", "app.{}.log", "app_2025030{}.log"])
def test_missed_rotations_with_a_stamp_before_the_extension_count_or_are_told(
    log, caplog, pattern, name
):
    def rotate(number):
        text = log.path.read_bytes()
        log.append(gzip.compress(text) if name.endswith(".gz") else text, name.format(number))
        log.truncate()

    log.write_uncounted(30)
    rotate(0)
    log.start(pattern)
    log.write(30)
    log.check()
    log.stop()
    rotate(1)
    (log.write if pattern == "app*" else log.write_uncounted)(30)
    rotate(2)
    log.write(30)
    for _ in range(2):
        log.start(pattern)
        log.check()
    told = [n for n in range(3) if f"{name.format(n)} is not counted" in caplog.text]
    assert told == ([] if pattern == "app*" else [2])
