"""The same lines under another inode, name or folder; and other lines that only look the same."""

import os
import shutil
import tempfile
from pathlib import Path

import pytest

from tests.site_agent.sources.tail.programs import logrotate, run

SAME = b"request same was served\n"
# Each header has a line that counts, so that it shows when one is passed over.
HEADERS = {
    "short": SAME,
    "long": SAME + b"".join(b"# field %d\n" % number for number in range(200)),
}

running_or_down = pytest.mark.parametrize("down", [False, True], ids=["running", "down"])
short_or_long = pytest.mark.parametrize("lines", [2, 100])


def check_for_good(log, *patterns, down=False):
    """At once, after every wait has run out, and after a restart."""
    if down:
        log.start(*patterns)
    log.check()
    for _ in range(2):
        log.let_time_pass(seconds=7200)
        log.check()
        log.start(*patterns)


def begin(log, lines, *patterns, down=False):
    log.start(*patterns)
    log.write(lines)
    log.check()
    if down:
        log.stop()


@running_or_down
@short_or_long
@pytest.mark.parametrize(
    "command",
    ["rsync -a", "rsync --inplace", "rsync --append", "rsync -a --backup", "cp", "cp -b", "mv"],
)
def test_longer_version_is_copied_over_the_log(log, command, lines, down):
    begin(log, lines, "app.log*", down=down)
    for _ in range(2):
        shutil.copyfile(log.path, log.folder / "remote")
        log.write(3, "remote")
        run(*command.split(), log.folder / "remote", log.path)
        if not down:
            log.check()
    check_for_good(log, "app.log*", down=down)


@running_or_down
@short_or_long
@pytest.mark.parametrize("backup", ["", ".bak"])
def test_editor_saves_by_rename(log, backup, lines, down):
    begin(log, lines, "*", down=down)
    log.write(1)
    run("sed", f"-i{backup}", f"$ a {log.text(1)}", log.path)
    check_for_good(log, "*", down=down)


@running_or_down
@short_or_long
@pytest.mark.parametrize("name", ["app.log.bak", "app.log~", "app.log.1", "old/app.log-20250301"])
def test_backup_that_is_made_again_and_again_never_counts(log, name, lines, down):
    (log.folder / "old").mkdir()
    begin(log, lines, "**", down=down)
    for _ in range(2):
        log.write(2)
        run("cp", log.path, log.folder / name)
        check_for_good(log, "**", down=down)


def test_backup_that_was_there_before_the_site_never_counts(log):
    log.write_uncounted(3)
    run("cp", log.path, log.folder / "app.log.bak")
    begin(log, 5, "*")
    run("cp", log.path, log.folder / "app.log.bak")
    check_for_good(log, "*")


def test_copy_that_outlives_its_original_gives_only_the_lines_that_were_not_read(log):
    begin(log, 100, "*", down=True)
    log.write(5)
    run("cp", log.path, log.folder / "unrelated")
    log.path.unlink()
    check_for_good(log, "*", down=True)


@running_or_down
@short_or_long
def test_move_to_another_folder(log, lines, down):
    (log.folder / "done").mkdir()
    begin(log, lines, "**", down=down)
    log.write(1)
    run("mv", log.path, log.folder / "done/monday")
    log.write(1, "done/monday")
    check_for_good(log, "**", down=down)


@running_or_down
@short_or_long
def test_move_to_another_file_system(log, lines, down):
    if (
        not os.access("/dev/shm", os.W_OK)
        or Path("/dev/shm").stat().st_dev == log.folder.stat().st_dev
    ):
        pytest.skip("needs /dev/shm on a file system of its own")
    with tempfile.TemporaryDirectory(dir="/dev/shm") as other:
        patterns = "app.log", f"{other}/*"
        begin(log, lines, *patterns, down=down)
        run("mv", log.path, f"{other}/monday")
        check_for_good(log, *patterns, down=down)


@running_or_down
@short_or_long
def test_two_logs_swap_names_and_their_folder_is_renamed(log, lines, down):
    (log.folder / "a").mkdir()
    log.start("*/*.log")
    for name in "a/one.log", "a/two.log":
        log.write(lines, name)
    log.check()
    if down:
        log.stop()
    for old, new in ("a/one.log", "t"), ("a/two.log", "a/one.log"), ("t", "a/two.log"), ("a", "b"):
        (log.folder / old).rename(log.folder / new)
    for name in "b/one.log", "b/two.log":
        log.write(1, name)
    check_for_good(log, "*/*.log", down=down)


@running_or_down
@short_or_long
def test_rotated_file_is_unpacked_again(log, lines, down):
    begin(log, lines, "app.log*")
    log.rename_and_compress()
    check_for_good(log, "app.log*")
    if down:
        log.stop()
    run("gunzip", log.folder / "app.log.1.gz")
    check_for_good(log, "app.log*", down=down)


@running_or_down
@short_or_long
def test_older_version_is_restored_and_written_on(log, lines, down):
    begin(log, lines)
    run("cp", "-p", log.path, log.folder / "saved")
    log.write(lines)
    log.check()
    if down:
        log.stop()
    run("rsync", "-a", log.folder / "saved", log.path)
    check_for_good(log, down=down)
    log.write(2)
    check_for_good(log)


@pytest.mark.parametrize("newline", ["\n", "\r"])
def test_older_version_is_known_though_the_log_was_first_seen_with_one_line(log, newline):
    log.newline = newline
    begin(log, 1)
    log.write(50)
    run("cp", "-p", log.path, log.folder / "saved")
    log.write(50)
    log.check()
    run("rsync", "-a", log.folder / "saved", log.path)
    check_for_good(log)


@running_or_down
@pytest.mark.parametrize(
    "directives", ["create,dateext", "create,extension .log", "renamecopy,olddir old", "copy"]
)
def test_other_ways_of_logrotate(log, directives, down):
    (log.folder / "old").mkdir()
    begin(log, 100, "**/app*", down=down)
    log.write(5)
    logrotate(log.folder, log.path, *directives.split(","))
    log.catch_up_with_the_clock()
    log.write(1)
    check_for_good(log, "**/app*", down=down)


def test_move_that_is_seen_between_its_copy_and_its_deletion(log):
    begin(log, 100, "*")
    run("cp", log.path, log.folder / "monday")
    log.check()
    log.path.unlink()
    log.write(1, "monday")
    check_for_good(log, "*")


def test_slow_copy_over_the_log_is_waited_for(log):
    begin(log, 9000)
    text = log.path.read_bytes() + log.text(5).encode()
    log.truncate()
    for start in range(0, len(text), 70_000):
        log.append(text[start : start + 70_000])
        log.poll()
        log.let_time_pass(seconds=3600)
    check_for_good(log)


def test_slow_move_of_a_large_log_is_waited_for(log):
    begin(log, 9000, "*")
    text = log.path.read_bytes()
    for start in range(0, len(text), 70_000):
        log.append(text[start : start + 70_000], "monday")
        log.check()
        log.let_time_pass(seconds=60)
    log.path.unlink()
    check_for_good(log, "*")


def test_longer_download_that_stalls_beside_the_log_gives_only_its_new_lines(log):
    begin(log, 100, "*")
    run("cp", log.path, log.folder / "app.log.part")
    log.write(5, "app.log.part")
    log.poll()
    log.let_time_pass(seconds=60)
    log.check()
    (log.folder / "app.log.part").replace(log.path)
    check_for_good(log, "*")


@running_or_down
def test_link_that_is_repointed_and_back(log, down):
    link = log.folder / "current"
    link.symlink_to("app.log")
    begin(log, 3, "current", down=down)
    for left, target in ("app.log", "next.log"), ("next.log", "app.log"):
        log.write(1, left)
        run("ln", "-sfn", target, link)
        log.write(2, target)
        check_for_good(log, "current", down=down)


@running_or_down
@pytest.mark.parametrize("link", ["hardlink_to", "symlink_to"])
def test_links_that_come_and_go(log, link, down):
    begin(log, 3, "*", down=down)
    getattr(log.folder / "another", link)(log.path)
    log.write(1)
    check_for_good(log, "*", down=down)
    log.write(1, "another")
    (log.folder / ("app.log" if link == "hardlink_to" else "another")).unlink()
    check_for_good(log, "*")


@short_or_long
@pytest.mark.parametrize("seconds_away", [0, 7200])
@pytest.mark.parametrize("new_inodes", [False, True])
def test_folder_vanishes_and_returns_rotated(log, lines, seconds_away, new_inodes):
    begin(log, lines)
    away = log.folder.with_name(log.folder.name + "-away")
    log.write(1)
    log.folder.rename(away)
    log.check()
    log.let_time_pass(seconds_away)
    log.check()
    if new_inodes:
        shutil.copytree(away, log.folder)
        shutil.rmtree(away)
    else:
        away.rename(log.folder)
    for _ in range(2):
        log.write(2)
        log.rename_and_compress()
    log.write(3)
    check_for_good(log)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_unfinished_line_that_counted_as_its_folder_vanished_does_not_count_again(log, newline):
    log.newline = newline
    begin(log, 2)
    log.append(log.text(1).rstrip().encode())
    log.path.rename(log.folder / "away")
    log.poll()
    log.let_time_pass(seconds=7200)
    log.check()
    (log.folder / "away").rename(log.path)
    log.append(newline.encode())
    log.write(1)
    check_for_good(log)


@running_or_down
@pytest.mark.parametrize("packer", ["gzip", "bzip2", "xz"])
@pytest.mark.parametrize("olddir", ["noolddir", "olddir old"])
def test_unread_lines_are_taken_from_compressed_rotations(log, packer, olddir, down):
    if not shutil.which(packer):
        pytest.skip(f"needs {packer}")
    (log.folder / "old").mkdir()
    begin(log, 100, "**/app.log*", down=down)
    for _ in range(2):
        log.write(5)
        directives = "copytruncate", "compress", f"compresscmd {shutil.which(packer)}", olddir
        logrotate(log.folder, log.path, *directives)
        log.catch_up_with_the_clock()
    log.write(1)
    check_for_good(log, "**/app.log*", down=down)


def test_rotation_that_cannot_be_unpacked_is_told(log, caplog):
    begin(log, 3, down=True)
    log.append(b"\x28\xb5\x2f\xfd and so on", "app.log.1.zst")
    log.truncate()
    log.start()
    assert "app.log.1.zst: Not a whole gzip, bzip2 or xz file" in caplog.text


@running_or_down
@pytest.mark.parametrize("header", HEADERS.values(), ids=HEADERS)
@pytest.mark.parametrize("other", ["web.log", "app-2.log", "app.log.errors", "host2/app.log"])
def test_logs_with_the_same_header_both_count_in_full(log, other, header, down):
    (log.folder / "host2").mkdir()
    log.start("**")
    for name in "app.log", other:
        log.append(header, name)
        log.poll()
    if down:
        log.stop()
    for name in "app.log", other:
        log.write(2, name)
    log.written["same"] = 2
    check_for_good(log, "**", down=down)


@running_or_down
@pytest.mark.parametrize("header", HEADERS.values(), ids=HEADERS)
@pytest.mark.parametrize("rotation", ["rename_and_compress", "copy_and_truncate"])
def test_header_counts_in_each_rotated_file(log, rotation, header, down):
    log.start()
    log.append(header)
    log.write(1)
    log.poll()
    if down:
        log.stop()
    for _ in range(3):
        getattr(log, rotation)()
        log.append(header)
        log.write(1)
    log.written["same"] = 4
    check_for_good(log, down=down)


def test_logs_that_stay_alike_both_count_after_the_wait(log, sink, caplog):
    caplog.set_level("INFO")
    begin(log, 100, "*")
    run("cp", log.path, log.folder / "web.log")
    log.check()
    assert "web.log repeats the lines of" in caplog.text
    log.let_time_pass(seconds=10)
    log.written = dict.fromkeys(log.written, 2)
    check_for_good(log, "*")


@running_or_down
def test_short_files_that_come_and_go_with_the_same_line_all_count(log, sink, down):
    log.start("*.log")
    log.append(SAME, "job0.log")
    for job in range(1, 4):
        log.poll()
        if down:
            log.stop()
        log.append(SAME, f"job{job}.log")
        (log.folder / f"job{job - 1}.log").rename(log.folder / f"job{job - 1}.done")
        if down:
            log.start("*.log")
    log.written["same"] = 4
    check_for_good(log, "*.log")


def test_one_short_line_in_a_missed_rotation_is_no_copy_of_a_later_file(log):
    (log.folder / "old").mkdir()
    log.start("**/app.log*")
    log.write(1, "in-transit")
    log.write(100)
    log.poll()
    log.truncate()
    log.poll()
    (log.folder / "in-transit").rename(log.folder / "old/app.log.2")
    check_for_good(log, "**/app.log*")


def test_identical_lines_count_anew_once_the_log_was_seen_empty(log, sink):
    log.start()
    for lines in 100, 200:
        log.append(SAME * lines)
        log.poll()
        log.truncate()
        log.poll()
    assert sink.totals == {"same": 300}


def test_log_that_is_named_like_a_backup_has_rotations_of_its_own(log):
    begin(log, 3, "app.log", "app.log.errors")
    for _ in range(2):
        log.write(2, "app.log.errors")
        log.check()
    log.stop()
    for stamp in "1", "2":
        (log.folder / "app.log.errors").rename(log.folder / f"app.log.errors.{stamp}")
        log.write(2, "app.log.errors")
    check_for_good(log, "app.log", "app.log.errors", down=True)
