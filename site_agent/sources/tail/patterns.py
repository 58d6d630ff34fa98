"""The files that a `--tail` argument names."""

import fnmatch
import glob
import os
from collections.abc import Callable, Iterable
from pathlib import Path

from site_agent.sources.tail.logfile import FileId, Stamp, file_id, stamp_of, status_of
from tallywire.errors import UsageError
from tallywire.names import printable

Matches = dict[FileId, tuple[str, Stamp]]


class Pattern:
    """A path or a glob, in which `**` stands for any number of folders."""

    def __init__(self, argument: str) -> None:
        # Path.expanduser raises for a name that merely begins with a tilde.
        given = Path(os.path.expanduser(argument))  # noqa: PTH111
        self._literal = str(given.absolute())
        # Brackets in the working folder's name are not part of the glob.
        folder = Path() if given.is_absolute() else Path(glob.escape(str(Path.cwd())))
        self.text = str(folder / given)
        if os.path.isdir(given):  # noqa: PTH112 (Path.is_dir raises where access is denied)
            raise UsageError(
                f"--tail {argument!r} is a folder; "
                f"name its files, as in '{printable(str(given / '*.log'))}'"
            )
        if os.path.exists(given) and not given.is_file():  # noqa: PTH110
            raise UsageError(f"--tail {argument!r} is not a regular file; for a pipe, use --stdin")

    def paths(self) -> list[str]:
        # Path.glob takes no absolute pattern.
        return [self._literal, *sorted(glob.glob(self.text, recursive=True))]  # noqa: PTH207

    def is_exactly(self, path: str) -> bool:
        return path == self._literal

    def covers(self, path: str) -> bool:
        """Whether a file of that name would match, though it may be gone."""
        pattern = self.text.replace("**/", "*")
        return self.is_exactly(path) or fnmatch.fnmatchcase(path, pattern)


def match(patterns: Iterable[Pattern], is_known: Callable[[str], object] = bool) -> Matches:
    """The regular files that match now. One with several names is listed by a known one."""
    files: Matches = {}
    for pattern in patterns:
        for path in pattern.paths():
            if status := status_of(path):
                first = files.get(file := file_id(status))
                if not first or (is_known(path) and not is_known(first[0])):
                    files[file] = path, stamp_of(status)
    return files
