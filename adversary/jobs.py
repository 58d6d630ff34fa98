"""Simulated runs, one at a time or on every core."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import TypeVar

from adversary.run import Result, Run
from adversary.simulation import SimulatedCluster
from adversary.workload import Workload
from tallywire.protocols.settings import Settings

T = TypeVar("T")
R = TypeVar("R")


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
    # Ignored while the workers start, so that they inherit it: Ctrl-C is ours to handle.
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        pool = multiprocessing.get_context("spawn").Pool(processes, _die_with_parent)
    finally:
        signal.signal(signal.SIGINT, handler)
    with pool:
        yield from pool.imap(function, items)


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
