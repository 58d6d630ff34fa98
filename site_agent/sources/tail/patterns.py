"""The files that a `--tail` argument names."""

import contextlib
import fnmatch
import glob
import os
import stat
from pathlib import Path

from site_agent.sources.tail.logfile import FileId, file_id
from tallywire.errors import UsageError
from tallywire.names import printable


class Pattern:
    """A path or a glob, in which `**` stands for any number of folders."""

    def __init__(self, argument: str) -> None:
        # Path.expanduser raises for a name that merely begins with a tilde.
        given = Path(os.path.expanduser(argument))  # noqa: PTH111
        self._literal = given.absolute()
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

    def files(self) -> dict[FileId, Path]:
        """The regular files that match now. One with several names is listed once."""
        files: dict[FileId, Path] = {}
        # Path.glob takes no absolute pattern.
        matches = sorted(glob.glob(self.text, recursive=True))  # noqa: PTH207
        for path in dict.fromkeys([self._literal, *map(Path, matches)]):
            with contextlib.suppress(OSError):
                if stat.S_ISREG((status := path.stat()).st_mode):
                    files.setdefault(file_id(status), path)
        return files

    def is_exactly(self, path: Path) -> bool:
        return path == self._literal

    def covers(self, path: str) -> bool:
        """Whether a file of that name would match, though it may be gone."""
        pattern = self.text.replace("**/", "*")
        return self.is_exactly(Path(path)) or fnmatch.fnmatchcase(path, pattern)
