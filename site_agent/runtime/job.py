"""Work that goes on in the background of someone else's process."""

import contextlib
import logging
import signal
import threading
import time
from collections.abc import Callable

log = logging.getLogger("tallywire.site")

RESTART_SECONDS = 0.2
# The others are a thread's own faults, and no handler could report one that is blocked.
_FROM_OUTSIDE = signal.valid_signals() - {
    signal.SIGABRT,
    signal.SIGBUS,
    signal.SIGFPE,
    signal.SIGILL,
    signal.SIGSEGV,
}


def block_signals() -> None:
    """For this thread only."""
    signal.pthread_sigmask(signal.SIG_BLOCK, _FROM_OUTSIDE)


class _Thread(threading.Thread):
    def _delete(self) -> None:
        # gevent changes the key that a thread is listed under, when it patches and when it forks.
        with contextlib.suppress(KeyError):
            super()._delete()  # type: ignore[misc]


class Job:
    """Runs until its work returns, on one thread at a time, however often it is started.

    A thread that anything else ends, such as gevent's `kill`, is followed by another.
    """

    def __init__(
        self, name: str, work: Callable[[], None], on_stranded: Callable[[], None]
    ) -> None:
        """`on_stranded` is called if no thread can follow one that was ended."""
        self.has_ended = False
        self._name = f"tallywire-{name}"
        self._work = work
        self._on_stranded = on_stranded
        self._claim = threading.Lock()
        self._has_failed = False

    def start(self) -> None:
        """Raises RuntimeError if there is no thread to be had."""
        if not (self.has_ended or self._claim.locked()):
            starter = threading.get_native_id()
            _Thread(None, self._serve, self._name, [starter], daemon=True).start()

    def run(self) -> None:
        """Does the work on this thread, unless another is at it."""
        if self._claim.acquire(blocking=False):
            try:
                if not self.has_ended:
                    self._work()
                    self.has_ended = True
            finally:
                self._claim.release()

    def _serve(self, starter: int) -> None:
        if threading.get_native_id() != starter:  # A green thread shares the application's mask.
            # Or it would get those that the application blocks in order to wait for them.
            block_signals()
        try:
            if self._has_failed:
                time.sleep(RESTART_SECONDS)
            self.run()
        except BaseException as error:
            is_first, self._has_failed = not self._has_failed, True
            try:
                self.start()
            except RuntimeError:
                self._on_stranded()
            if is_first:
                log.warning("the thread %s was ended by %r; starting another", self._name, error)
