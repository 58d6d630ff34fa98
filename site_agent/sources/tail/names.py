"""What a file's name says about the log that it came from. No I/O."""

import re
from enum import IntEnum

_PACKED_SUFFIXES = (".gz", ".xz", ".zst", ".bz2", ".lz4", ".zip")

_STAMP = re.compile(r"[._-][0-9][0-9._T:-]*")
# Not the end of access_log.1740787200: thousands of such files would share one stem.
_EXTENSION = re.compile(r"(?<=.)\.[^\d.]+\d?[^\d.]*$")
_SEPARATOR = re.compile(r"[._~-]")


class Kin(IntEnum):
    """How a name relates to that of the log app.log, in whatever folder. Closest last."""

    NONE = 0
    NUMBERED = 1  # app-2.log: rotated, or the log of another worker.
    BACKUP = 2  # app.log.bak, app.log~
    ROTATED = 3  # app.log.1, app.log-20250301.gz
    SAME = 4  # The log's own path.


def folder_of(path: str) -> str:
    return path.rpartition("/")[0] + "/"


def name_of(path: str) -> str:
    return path.rpartition("/")[2]


def stem_of(path: str) -> str:
    return _EXTENSION.sub("", name_of(path))


def is_packed(path: str) -> bool:
    return path.endswith(_PACKED_SUFFIXES)


def unpacked(path: str) -> str:
    return path.rpartition(".")[0] if is_packed(path) else path


def kin(path: str, log: str) -> Kin:
    if path == log:
        return Kin.SAME
    name, own, stem = name_of(path), name_of(log), stem_of(log)
    if name.startswith(own) and _SEPARATOR.match(name, len(own)):
        return Kin.ROTATED if _STAMP.fullmatch(unpacked(name), len(own)) else Kin.BACKUP
    name, suffix = unpacked(name), own[len(stem) :]
    if name.startswith(stem) and name.endswith(suffix):
        return (
            Kin.NUMBERED if _STAMP.fullmatch(name, len(stem), len(name) - len(suffix)) else Kin.NONE
        )
    return Kin.NONE


def possible_logs(path: str) -> list[str]:
    """The names, without a folder, of the logs that this file is named after."""
    name = name_of(path)
    suffix = unpacked(name)[len(stem_of(unpacked(name))) :]
    starts = [name[: cut.start()] for cut in _SEPARATOR.finditer(name, 1)]
    guesses = dict.fromkeys([*reversed(starts), *(start + suffix for start in starts)])
    return [log for log in guesses if log != name and kin(name, log)]
