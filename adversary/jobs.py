"""Simulated runs, one at a time or on every core."""

import contextlib
import multiprocessing
import os
import queue
import signal
import threading
import time
import traceback
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar, cast

from adversary.run import Result, Run
from adversary.simulation import SimulatedCluster
from adversary.workload import Workload
from tallywire.errors import TallywireError
from tallywire.protocols.settings import Settings

T = TypeVar("T")
R = TypeVar("R")
Answer = tuple[Any, Exception | None]


@dataclass(frozen=True)
class Job:
    settings: Settings
    sites: int
    workload: Workload
    seed: int
    coins: str = "skip"
    batch: int | None = None
    sized: bool = True  # Whether to count bits and bytes, which is slow.

    def start(self) -> Run:
        cluster = SimulatedCluster(self.settings, self.sites, self.seed, self.coins, self.sized)
        return Run(cluster, self.workload.events, self.batch)


def simulate(job: Job) -> Run:
    run = job.start()
    for _ in job.workload.steps(run, job.seed):
        pass
    return run


def simulated_result(job: Job) -> Result:
    started = time.monotonic()
    return simulate(job).result(job.seed, time.monotonic() - started)


def in_parallel(
    function: Callable[[T], R], items: Sequence[T], processes: int | None = None
) -> Generator[R, None, None]:
    """Maps a module-level function over the items, in order. No worker outlives this process."""
    processes = min(processes or _cores(), len(items))
    if processes <= 1:
        yield from map(function, items)
        return
    # A pipe each, as multiprocessing's Pool waits for ever once one of its workers is killed.
    context = multiprocessing.get_context("spawn")
    answers: queue.SimpleQueue[Answer] = queue.SimpleQueue()
    with (
        contextlib.ExitStack() as pipes,
        ThreadPoolExecutor(1) as thread,
        contextlib.ExitStack() as workers,
    ):
        ends = []
        # Ignored while the workers start, so that they inherit it: Ctrl-C is ours to handle.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            for _ in range(processes):
                ours, theirs = context.Pipe()
                ends.append(pipes.enter_context(ours))
                with theirs:
                    worker = context.Process(target=_work, args=(function, theirs), daemon=True)
                    worker.start()
                workers.callback(worker.join)
                workers.callback(worker.kill)
        finally:
            signal.signal(signal.SIGINT, handler)
        # On a thread, so that the workers go on while the caller uses a result.
        thread.submit(_share_out, items, ends, answers.put)
        for _ in items:
            result, error = answers.get()
            if error is not None:
                raise error
            yield result


def _share_out(items: Sequence[Any], idle: list[Any], deliver: Callable[[Answer], None]) -> None:
    """Sends each item down a pipe that is idle, and delivers the answers in the items' order."""
    waiting = enumerate(items)
    busy: dict[Any, int] = {}
    early: dict[int, Answer] = {}
    try:
        for wanted in range(len(items)):
            while wanted not in early:
                for pipe, (number, item) in zip(idle, waiting, strict=False):
                    pipe.send(item)
                    busy[pipe] = number
                idle = cast(list[Any], wait(list(busy)))
                for pipe in idle:
                    early[busy.pop(pipe)] = pipe.recv()
            deliver(early.pop(wanted))
    except (EOFError, OSError):
        cause = "a worker process was killed, perhaps for lack of memory"
        deliver((None, TallywireError(f"{cause}; try fewer --processes")))
    except Exception as error:
        deliver((None, error))


def _work(function: Callable[[Any], Any], pipe: Connection) -> None:
    _die_with_parent()
    with contextlib.suppress(EOFError, OSError):  # The parent is gone.
        while True:
            item = pipe.recv()
            try:
                answer: Answer = (function(item), None)
            except Exception as error:
                error.add_note(traceback.format_exc())
                answer = (None, error)
            pipe.send(answer)


def _cores() -> int:
    # A container or `taskset` may allow fewer than the machine has.
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _die_with_parent() -> None:
    def watch() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
