"""Gives `os._exit` an exit handler. It is how Celery, RQ and most forking code end a process."""

import functools
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from site_agent.runtime.job import block_signals

# Whatever state the process is in. A site without a coordinator gives up sooner by itself.
MAX_DELAY_SECONDS = 5.0
_FORKED_WITHOUT_EXEC = 0x40  # PF_FORKNOEXEC, among the flags of proc_pid_stat(5).


def is_forked_worker() -> bool:
    """For a process that imports this package only after it was forked."""
    if "RQ_JOB_ID" in os.environ:
        return True
    try:
        fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
        return bool(int(fields[6]) & _FORKED_WITHOUT_EXEC)
    except (OSError, ValueError, IndexError):
        return False


def call_before(action: Callable[[], None], is_needed: Callable[[], bool]) -> None:
    exit_now = os._exit

    @functools.wraps(exit_now)
    def _exit(status: int) -> NoReturn:
        try:
            if is_needed():
                block_signals()  # Celery sends SIGTERM to a worker that says that it is exiting.
                # On a thread that can be left behind, since this one may hold any lock.
                thread = threading.Thread(target=action, name="tallywire-exit", daemon=True)
                thread.start()
                thread.join(MAX_DELAY_SECONDS)
        finally:
            exit_now(status)

    os._exit = _exit
