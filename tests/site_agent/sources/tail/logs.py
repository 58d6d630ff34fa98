"""A log whose lines each name a counter, so that a skipped or repeated line shows."""

import gzip
import os
import shutil
import time

from site_agent.sources.matching import LineRule
from site_agent.sources.tail.source import TailSource


class Log:
    def __init__(self, folder, sink):
        self.folder = folder
        self.path = folder / "app.log"
        self.sink = sink
        self.written = {}
        self.source = None
        self._clock_ns = time.time_ns() - 10**12

    def text(self, lines):
        names = [f"n{len(self.written) + line}" for line in range(lines)]
        self.written |= dict.fromkeys(names, 1)
        return "".join(f"request {name} was served\n" for name in names)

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

    def poll(self):
        for _ in range(2):
            self.source.scan()
            assert self.source.read(seconds=60)

    def check(self):
        self.poll()
        assert self.sink.totals == self.written
        assert not self.sink.rejected
