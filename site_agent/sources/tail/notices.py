"""What `--tail` tells its user."""

import logging

from site_agent.sources.tail import names
from site_agent.sources.tail.logfile import is_shortage
from tallywire.names import printable

log = logging.getLogger(__name__)

MAX_WARNINGS = 1000


class Warnings:
    """Logs each warning once, though its cause is met at every look."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def __call__(self, message: str) -> None:
        if message in self._given or len(self._given) >= MAX_WARNINGS:
            return
        self._given.add(message)
        log.warning("%s", printable(message))
        if len(self._given) == MAX_WARNINGS:
            log.warning("--tail has given %d warnings, and gives no more", MAX_WARNINGS)


def cannot_read(path: str, error: OSError) -> str:
    if is_shortage(error):
        return f"--tail waits for a free descriptor: {error.strerror}; raise `ulimit -n`"
    if names.is_packed(path):
        return f"cannot read {path}: {error.strerror}; rotate with delaycompress, or with gzip"
    return f"cannot read {path}: {error.strerror}; make it readable, or leave it out of --tail"


def is_packed(path: str) -> str:
    return f"--tail does not read the compressed file {path}; unpack it into --stdin"


def is_unfinished(path: str) -> str:
    return f"the last line of {path} is not counted yet, as it has no line break"


def may_be_rotated(path: str, log: str) -> str:
    return (
        f"{path} is not counted, as it may be another log and not a rotation of {log}; "
        "to count files with such names, give --tail a glob that matches them"
    )


def too_many(files: int) -> str:
    return f"--tail follows at most {files:,} files at once; narrow the glob, or add a site"


def is_gone(path: str) -> str:
    return (
        f"a file that was read as {path} is gone or overwritten; "
        "any lines that it gained since are counted only if it or a copy turns up"
    )
