"""A log whose lines each name a counter, so that a skipped or repeated line shows."""

import gzip
import os
import shutil
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from site_agent.sources.matching import LineRule
from site_agent.sources.tail import followed, newcomers
from site_agent.sources.tail.source import TailSource
from tests.support.processes import eventually

DESCRIPTORS = Path("/proc/self/fd")


class Log:
    def __init__(self, folder, sink):
        self.folder = folder
        self.path = folder / "app.log"
        self.sink = sink
        self.written = {}
        self.source = None
        self.newline = "\n"
        self._seconds_ahead = 0
        self._patch = pytest.MonkeyPatch()
        self._clock_ns = time.time_ns() - 10**12

    def text(self, lines):
        names = [f"n{len(self.written) + line}" for line in range(lines)]
        self.written |= dict.fromkeys(names, 1)
        return "".join(f"request {name} was served{self.newline}" for name in names)

    def write(self, lines, name="app.log", encoding="utf-8"):
        self.append(self.text(lines).encode(encoding), name)

    def write_uncounted(self, lines, name="app.log"):
        self.append(f"request old{self._clock_ns} was served\n".encode() * lines, name)

    def append(self, data, name="app.log"):
        with (self.folder / name).open("ab") as file:
            file.write(data)
        self.touch(name)

    def touch(self, name="app.log"):
        # The steps of a test come faster than a file system's clock ticks.
        self._clock_ns += 10**7
        file = name if isinstance(name, int) else self.folder / name
        os.utime(file, ns=(self._clock_ns, self._clock_ns))

    def catch_up_with_the_clock(self):
        """For after another program has dated a file."""
        self._clock_ns = max(self._clock_ns, time.time_ns())
        eventually(lambda: time.time_ns() > self._clock_ns + 3 * 10**7)

    def rename(self):
        self.path.rename(self._make_room())
        self.append(b"")

    def copy(self):
        shutil.copyfile(self.path, self._make_room())
        self.touch("app.log.1")

    def truncate(self):
        os.truncate(self.path, 0)
        self.touch()

    def copy_and_truncate(self):
        self.copy()
        self.truncate()

    def compress(self):
        plain, packed = self.folder / "app.log.1", self.folder / "app.log.1.gz"
        packed.write_bytes(gzip.compress(plain.read_bytes()))
        shutil.copystat(plain, packed)
        plain.unlink()

    def rename_and_compress(self):
        self.rename()
        self.compress()

    def copy_truncate_and_compress(self):
        self.copy_and_truncate()
        self.compress()

    def _make_room(self):
        numbered = [(int(path.name.split(".")[2]), path) for path in self.folder.glob("app.log.*")]
        for number, path in sorted(numbered, reverse=True):
            path.rename(path.with_name(path.name.replace(f".{number}", f".{number + 1}")))
        return self.folder / "app.log.1"

    def replace_by_copy(self, name="app.log"):
        """As rsync does."""
        shutil.copy2(self.folder / name, self.folder / ".new")
        (self.folder / ".new").replace(self.folder / name)

    def let_time_pass(self, seconds):
        """Sets the site's timers forward, until the log is stopped."""
        self._seconds_ahead += seconds
        clock = SimpleNamespace(
            time=time.time, monotonic=lambda: time.monotonic() + self._seconds_ahead
        )
        for module in followed, newcomers:
            self._patch.setattr(module, "time", clock)

    def open_files(self):
        """How many of this process's descriptors lead into the folder."""
        if not DESCRIPTORS.is_dir():
            pytest.skip("needs /proc")
        return sum(self.folder in link.resolve().parents for link in DESCRIPTORS.iterdir())

    def start(self, *patterns, from_start=False):
        self.stop()
        rule = LineRule("{name}", r"^request (?P<name>\w+) was served$")
        paths = [str(self.folder / pattern) for pattern in patterns or ["app.log"]]
        self.source = TailSource(self.sink, rule, paths, from_start)

    def stop(self):
        """As abrupt as a kill: nothing more is read."""
        if self.source:
            self.source.close()
            self.source = None
        self._seconds_ahead = 0
        self._patch.undo()

    def poll(self):
        for _ in range(2):
            self.source.scan()
            assert self.source.read(seconds=60)

    def check(self):
        self.poll()
        assert self.sink.totals == self.written
        assert not self.sink.rejected
