"""Work shared among processes, none of which outlives its parent or a Ctrl-C."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.connection import Connection
from typing import TypeVar

from tallywire.errors import TallywireError

T = TypeVar("T")
R = TypeVar("R")

# Items that are queued beyond those being worked on. All of a million would take gigabytes.
MAX_AHEAD = 1_000
# How long a worker that is told to stop may take to finish sending a result.
SEND_SECONDS = 1.0

# Held by a worker except during a call. The pool would wait for ever for the rest of a result
# whose sender ended half-way through it.
_between_calls = threading.Lock()


def cores() -> int:
    # A container or `taskset` may allow fewer than the machine has.
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_parallel(
    function: Callable[[T], R], items: Sequence[T], processes: int | None = None
) -> Generator[R, None, None]:
    """Maps a module-level function over the items, in order. Closing it ends the workers."""
    processes = min(processes or cores(), len(items))
    if processes <= 1:
        yield from map(function, items)
        return
    context = multiprocessing.get_context("spawn")
    # The pool cannot stop a call that is running, so workers end when this pipe closes.
    theirs, ours = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(processes, context, _start_worker, (theirs,))
    try:
        # Ignored while the first calls start the workers, which inherit that: Ctrl-C is ours.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            pending = deque(pool.submit(_call, function, item) for item in items[:processes])
        finally:
            signal.signal(signal.SIGINT, handler)
        for item in items[processes:]:
            pending.append(pool.submit(_call, function, item))
            if len(pending) > processes + MAX_AHEAD:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except BrokenProcessPool:
        raise TallywireError(
            "a worker process was killed, perhaps for lack of memory; try fewer --processes"
        ) from None
    finally:
        ours.close()
        pool.shutdown(cancel_futures=True)
        theirs.close()


def _start_worker(parent: Connection) -> None:
    def end_with_pipe() -> None:
        parent.poll(None)
        _between_calls.acquire(timeout=SEND_SECONDS)
        os._exit(1)

    _between_calls.acquire()
    threading.Thread(target=end_with_pipe, daemon=True).start()


def _call(function: Callable[[T], R], item: T) -> R:
    _between_calls.release()
    try:
        return function(item)
    finally:
        _between_calls.acquire()
