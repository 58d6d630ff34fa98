"""What a worker does: simulate one job, and keep the few numbers that a study needs."""

import functools
import gc
import random
from array import array
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from adversary.jobs import Job, simulate
from adversary.record import Errors
from adversary.run import Run, Steps
from adversary.simulation import seed_for
from adversary.workload import Attack

T = TypeVar("T")

CHECKPOINTS = 500


class Totals(NamedTuple):
    messages: int
    mean_error: float
    bias: float


class Course(NamedTuple):
    """A run's state at each of its checkpoints."""

    totals: Totals
    messages: "array[int]"
    estimates: "array[int]"


@dataclass(frozen=True)
class SharedUniform(Attack):
    """The events of the strategy `uniform`, drawn once for all the runs of a seed in a row."""

    def steps(self, run: Run, seed: int | None) -> Steps:
        return run.play(_uniform_sites(run.target.sites, self.events, seed))


@functools.lru_cache(maxsize=1)
def _uniform_sites(sites: int, events: int, seed: int | None) -> list[int]:
    return random.Random(seed_for(seed, "adversary")).choices(range(sites), k=events)


def checkpoints(events: int) -> list[int]:
    """Evenly spaced counts, up to the last."""
    count = min(CHECKPOINTS, events)
    return [events * i // count for i in range(1, count + 1)]


def totals(run: Run) -> Totals:
    return Totals(run.target.traffic.messages, *run.record.mean_error_and_bias())


def errors(run: Run) -> Errors:
    return run.record.errors()


def course(run: Run) -> Course:
    rows = [run.record.at(events) for events in checkpoints(run.count)]
    messages = array("q", (row.messages for row in rows))
    return Course(totals(run), messages, array("q", (row.estimate for row in rows)))


def measured(measure: Callable[[Run], T], job: Job) -> T:
    # A run's objects all live until its end, so looking for garbage before then finds none.
    gc.disable()
    try:
        return measure(simulate(job))
    finally:
        gc.enable()
