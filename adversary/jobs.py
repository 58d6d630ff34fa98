"""A simulated run, described so that another process can carry it out."""

import time
from dataclasses import dataclass

from adversary.run import Result, Run
from adversary.simulation import SimulatedCluster
from adversary.workload import Workload
from tallywire.protocols.settings import Settings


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
