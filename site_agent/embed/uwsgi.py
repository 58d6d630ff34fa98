"""What a site has to know of uWSGI, which forks from C and runs none of Python's fork hooks."""

import logging
import mmap
import sys
from collections.abc import Callable
from typing import Any

log = logging.getLogger("tallywire.site")


def _server() -> Any:
    module = sys.modules.get("uwsgi")
    return module if hasattr(module, "worker_id") else None


def is_loading() -> bool:
    """Whether this is the process that imports the application, and forks the workers later.

    It must have no thread: a worker that is forked while one wants Python's lock hangs for good.
    """
    if (server := _server()) is None:
        return False
    is_spooler = getattr(server, "i_am_the_spooler", bool)()
    return not (server.worker_id() or server.mule_id() or is_spooler)


def is_first_worker() -> bool:
    return (server := _server()) is not None and server.worker_id() == 1


def call_after_fork(action: Callable[[], None]) -> None:
    """The application may yet replace the hook, so nothing but promptness may depend on it."""
    server = _server()
    earlier = getattr(server, "post_fork_hook", None)

    def hook() -> None:
        action()
        if earlier is not None:
            earlier()

    server.post_fork_hook = hook


def warn_if_threads_are_off() -> None:
    if (server := _server()) is not None and not server.has_threads:
        log.warning(
            "uWSGI runs no thread between requests, so readings lag and are not exact until its "
            "workers exit; start it with --enable-threads"
        )


class Bequest:
    """Says whether a worker has taken over what the master counted. Forks share its memory."""

    def __init__(self) -> None:
        self._memory = mmap.mmap(-1, 1)

    @property
    def is_taken(self) -> bool:
        return bool(self._memory[0])

    def take(self) -> bool:
        """Only the first worker tries, and then each that replaces it, so there is no race."""
        if self.is_taken or not is_first_worker():
            return False
        self._memory[0] = 1
        return True
