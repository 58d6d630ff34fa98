"""Whatever happens to a log, in whatever order, each of its lines counts once.

FUZZ_EXAMPLES=2000 tries more histories. A failure prints the steps that led to it.
"""

import os
import random
import shutil

import pytest

from site_agent.sources.tail import followed
from tests.site_agent.sources.tail.logs import Log

SEEDS = range(int(os.environ.get("FUZZ_EXAMPLES", 25)))
HEADERS = [b"", b"# time,request\n", b"".join(b"# field %d\n" % n for n in range(150))]


class History:
    """The site knows the log's folder by a link, so that the folder can move or vanish."""

    def __init__(self, root, sink, pattern, newline, rng, monkeypatch):
        self.root, self.sink, self.pattern, self.rng = root, sink, pattern, rng
        self.disks = 0
        (root / "disk0").mkdir()
        (root / "logs").symlink_to("disk0")
        self.log = Log(root / "logs", sink)
        self.log.newline = newline
        self.header = rng.choice(HEADERS).replace(b"\n", newline.encode())
        self.appends = rng.random() < 0.7
        self.hole = 0
        self.rest_of_line = b""
        self.has_cut_a_line = False
        monkeypatch.setattr(followed, "MAX_OPEN_FILES", rng.choice([1, 3, 512]))
        self.log.write(0)
        self.log.start(pattern)
        self.save()

    # The writer

    def write(self, lines=None):
        text = self.rest_of_line + self.log.text(lines or self.rng.choice([1, 2, 60])).encode()
        if not self.log.path.stat().st_size:
            text = (bytes(self.hole) or self.header) + text
        self.rest_of_line = b""
        self.log.append(text)

    def write_half_a_line(self):
        self.write(1)
        line = self.log.text(1).encode()
        self.log.append(line[:9])
        self.rest_of_line = line[9:]
        self.has_cut_a_line = True

    def end_line(self):
        if self.rest_of_line:
            self.write(1)

    def rename(self):
        self.end_line()
        self.rng.choice([self.log.rename, self.log.rename_and_compress])()
        self.hole = 0

    def copy_and_truncate(self):
        self.end_line()
        self.hole = 0 if self.appends else self.log.path.stat().st_size or self.hole
        self.log.copy()
        self.maybe_look()
        self.log.truncate()
        self.maybe_look()
        if self.rng.random() < 0.5:
            self.log.compress()

    def delete(self):
        """After a save, as a line that no file holds any more cannot be counted."""
        self.write(60)  # Enough to tell it from a later file with the same long header.
        self.hours_pass()
        self.save()
        self.log.path.unlink()
        self.hole = 0
        self.log.write(0)

    # Other programs

    def rsync(self):
        shutil.copy2(self.log.path, self.log.folder / ".new")
        self.maybe_look()
        (self.log.folder / ".new").replace(self.log.path)
        self.write()

    def save_by_rename(self):
        backup = self.log.folder / "app.log~"
        self.log.path.rename(backup)
        self.maybe_look()
        shutil.copyfile(backup, self.log.path)
        self.log.touch()
        backup.unlink()

    def rewrite_in_place(self):
        self.write(60)  # A short text that is seen to vanish and return counts as written twice.
        self.log.poll()
        self.save()
        text = self.log.path.read_bytes()
        cut = self.rng.randrange(len(text))
        self.log.truncate()
        self.maybe_look()
        self.log.append(text[:cut])
        self.log.append(text[cut:])

    def back_up(self):
        backup = self.log.folder / "app.log~old"
        shutil.copyfile(self.log.path, backup)
        self.log.touch(backup.name)

    def link(self):
        link = self.log.folder / self.rng.choice(["a-link", "z-link"])
        if link.is_symlink() or link.exists():
            link.unlink()
        elif self.rng.random() < 0.5:
            link.symlink_to("app.log")
        else:
            link.hardlink_to(self.log.path)
            self.maybe_look()
            link.unlink()

    def move_to_another_disk(self):
        old = (self.root / "logs").resolve()
        self.disks += 1
        shutil.copytree(old, self.root / f"disk{self.disks}", symlinks=True)
        (self.root / "logs").unlink()
        shutil.rmtree(old)
        self.maybe_look()
        (self.root / "logs").symlink_to(f"disk{self.disks}")

    def vanish_and_return(self):
        disk = (self.root / "logs").resolve()
        disk.rename(self.root / "unmounted")
        # The half line in a replaced file would count as its last, and match no counter.
        steps = [self.scan, self.read, self.crash] + [self.hours_pass] * (not self.has_cut_a_line)
        for _ in range(2):
            self.rng.choice(steps)()
        (self.root / "unmounted").rename(disk)

    # The site

    def maybe_look(self):
        self.rng.choice([self.scan, self.read, self.crash, lambda: None])()

    def scan(self):
        self.log.source.scan()

    def read(self):
        self.log.source.read(seconds=self.rng.choice([0, 60]))

    def hours_pass(self):
        if self.rest_of_line:
            return  # Its first half would count, under no name.
        self.log.poll()
        self.log.let_time_pass(seconds=7200)
        self.log.poll()

    def save(self):
        self.saved = dict(self.sink.totals), self.sink.bookmarks

    def crash(self):
        self.sink.totals, self.sink.bookmarks = dict(self.saved[0]), self.saved[1]
        self.log.start(self.pattern)
        self.save()


STEPS = [
    *["write", "write", "write", "write_half_a_line", "rename", "copy_and_truncate", "delete"],
    *["rsync", "save_by_rename", "rewrite_in_place", "back_up", "link"],
    *["move_to_another_disk", "vanish_and_return"],
    *["scan", "scan", "read", "read", "hours_pass", "save", "crash"],
]


@pytest.mark.parametrize("pattern", ["app.log", "app.log*", "*"])
@pytest.mark.parametrize("seed", SEEDS)
def test_each_line_counts_once(tmp_path, sink, monkeypatch, pattern, seed):
    rng = random.Random(seed)
    newline = ("\n", "\r", "\r\n")[seed % 3]
    history = History(tmp_path, sink, pattern, newline, rng, monkeypatch)
    try:
        for step in rng.choices(STEPS, k=30):
            print(step)
            getattr(history, step)()
            assert max(sink.totals.values(), default=1) == 1
        history.end_line()
        history.hours_pass()
        history.log.check()
    finally:
        history.log.stop()


@pytest.mark.parametrize("pattern", ["app.log", "app.log*"])
@pytest.mark.parametrize("seed", SEEDS)
def test_identical_lines_count_once_through_renames(log, sink, pattern, seed):
    """Content tells nothing here, so names, inodes and times must."""
    rng = random.Random(seed)
    rotate = rng.choice([log.rename, log.rename_and_compress])
    log.written["same"] = 0

    def write():
        lines = rng.choice([3, 4, 60])
        log.append(b"request same was served\n" * lines)
        log.written["same"] += lines

    def look():
        """For long enough that no rotated file still waits in case it is a copy."""
        log.poll()
        log.let_time_pass(seconds=10)
        log.check()

    def restart():
        log.start(pattern)
        look()

    log.start(pattern)
    write()
    for step in look, *rng.choices([write, write, rotate, look, restart], k=30), look:
        print(step.__name__)
        step()
