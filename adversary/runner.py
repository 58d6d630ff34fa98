"""Carries out the runs that a command asks for, on the target that it names."""

import contextlib
import logging
import secrets
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from adversary import display
from adversary.jobs import Job, simulated_result
from adversary.live import LiveTarget
from adversary.local_cluster import LocalCluster
from adversary.run import Result, Run
from adversary.simulation import COUNTER
from adversary.workers import in_parallel
from adversary.workload import Workload
from tallywire.cli.options import was_given
from tallywire.errors import UsageError
from tallywire.names import check_name
from tallywire.protocols.registry import warning_for
from tallywire.protocols.settings import Settings
from tallywire.wire.address import Address
from tallywire.wire.security import Security

log = logging.getLogger("tallywire.adversary")

DEFAULT_SITES = 16


@dataclass(frozen=True)
class RunOptions:
    settings: Settings
    security: Security = field(default_factory=Security)
    sites: int | None = None
    coins: str | None = None
    seed: int | None = None
    batch: int | None = None
    processes: int | None = None
    simulate: bool = False
    runs: int = 1
    coordinator: Address | None = None
    counter: str = COUNTER
    rate: int | None = None
    as_json: bool = False
    trace: Path | None = None
    plot: Path | None = None

    def __post_init__(self) -> None:
        check_name(self.counter)
        if self.simulate and self.coordinator:
            raise UsageError("--simulate and --coordinator are different targets; give one")
        if self.runs > 1 and not self.simulate:
            raise UsageError("--runs repeats a simulation; add --simulate")
        if self.runs > 1 and (self.trace or self.plot):
            raise UsageError("--trace and --plot show one run; drop --runs, and pick a --seed")
        if self.rate and self.simulate:
            raise UsageError("--rate paces real processes; drop it, or --simulate")
        for path in self.outputs:
            if not path.parent.is_dir():
                raise UsageError(f"cannot write {path}: its folder does not exist; create it first")
            if path.is_dir():
                raise UsageError("--trace and --plot write to a file; give its name")

    @property
    def outputs(self) -> list[Path]:
        return [path for path in (self.trace, self.plot) if path is not None]


def carry_out(workload: Workload, options: RunOptions, sites: int | None) -> None:
    """`sites` is the size of a cluster of our own. A running one has as many as --sites says."""
    if not options.coordinator and (warning := warning_for(options.settings)):
        log.warning("%s", warning)
    seed = options.seed
    # A run can be repeated from its seed, but sites that are not ours keep their entropy.
    if seed is None and not options.coordinator:
        seed = secrets.randbelow(10**9)
    results = []
    for result in _results(workload, options, sites or DEFAULT_SITES, seed):
        results.append(result)
        if options.as_json:
            display.show_json(result)
    if not options.as_json:
        display.show_table(results)


@contextlib.contextmanager
def live_target(
    address: Address, options: RunOptions, seed: int | None, cluster: LocalCluster | None
) -> Iterator[LiveTarget]:
    sites = cluster.sites if cluster else options.sites
    security = Security() if cluster else options.security
    with LiveTarget(address, security, options.counter) as target:
        wait_for_sites(target, sites, cluster)
        if cluster is None:
            _check_settings(target, options.settings)
        target.prepare(seed, options.coins)
        yield target


def wait_for_sites(target: LiveTarget, sites: int | None, cluster: LocalCluster | None) -> None:
    with display.progress("sites connected", sites) as update:

        def on_wait(found: int) -> None:
            update(found)
            if cluster:
                cluster.check()

        target.find_sites(sites, on_wait)


def keep_pace(events: int, rate: int | None, started: float) -> None:
    if rate and (ahead := started + events / rate - time.monotonic()) > 0:
        time.sleep(ahead)


def _results(
    workload: Workload, options: RunOptions, sites: int, seed: int | None
) -> Iterator[Result]:
    if not options.simulate:
        with contextlib.ExitStack() as stack:
            cluster, address = None, options.coordinator
            if address is None:
                cluster = stack.enter_context(
                    LocalCluster(options.settings, sites, options.processes)
                )
                address = cluster.address
            target = stack.enter_context(live_target(address, options, seed, cluster))
            # Paced injections are kept small, so that the count rises smoothly.
            batch = options.batch or (options.rate and max(1, options.rate // 10))
            result = _drive(Run(target, workload.events, batch), workload, options, seed)
            target.finish()
        yield result
        return
    assert seed is not None
    jobs = [
        Job(options.settings, sites, workload, seed + i, options.coins or "skip", options.batch)
        for i in range(options.runs)
    ]
    if len(jobs) == 1:
        yield _drive(jobs[0].start(), workload, options, seed)
        return
    with display.progress("runs", len(jobs)) as update:
        for done, result in enumerate(in_parallel(simulated_result, jobs, options.processes), 1):
            update(done)
            yield result


def _drive(run: Run, workload: Workload, options: RunOptions, seed: int | None) -> Result:
    started = time.monotonic()
    with display.progress("events", workload.events) as update:
        for _ in workload.steps(run, seed):
            done = run.count - run.target.start
            update(done)
            keep_pace(done, options.rate, started)
    result = run.result(seed, time.monotonic() - started)
    if options.trace:
        with options.trace.open("w", newline="") as file:
            run.record.write_trace(file)
    if options.plot:
        from adversary.plots import plot_run

        plot_run(run.record, result, options.plot)
    return result


def _check_settings(target: LiveTarget, settings: Settings) -> None:
    """A running coordinator has its own settings, and other ones must not seem to apply."""
    for name in ("protocol", "epsilon"):
        asked, actual = getattr(settings, name), getattr(target, name)
        if was_given(name) and asked != actual:
            raise UsageError(
                f"the coordinator runs with --{name} {actual}, not {asked}; "
                "drop the flag, or restart the coordinator with it"
            )
    # It does not tell the rest, so they cannot be compared.
    for name in ("delta", "c", "horizon", "p_grid", "compact_counts"):
        if was_given(name):
            flag = name.replace("_", "-")
            log.warning("--%s has no effect here: a running coordinator keeps its own", flag)
