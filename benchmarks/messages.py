"""The messages and failure rates of `lean` and `auto`, on the simulator. See docs/lean.md."""

import itertools
import math
import random
from collections import defaultdict
from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import NamedTuple

import click

from adversary.jobs import Job, simulate
from adversary.strategies import STRATEGIES
from adversary.workers import in_parallel
from adversary.workload import Attack
from benchmarks.report import print_table, verdict
from tallywire.protocols.settings import Settings, step_of
from tallywire.protocols.variance import P_GRID, budget_for

EPSILONS = (0.01, 0.05)
DELTA = 0.01
EVENTS = 1_000_000
# The runs under each strategy. Those of `lean` go by the number of sites.
LEAN_RUNS = {4: 6, 16: 6, 64: 8, 256: 10, 1024: 7, 4096: 5}
AUTO_RUNS = 2
ATTACKS = [name for name in STRATEGIES if name != "peek"]
LEAN_TARGET = 0.45
AUTO_TARGET = 1.15


class Case(NamedTuple):
    protocol: str
    epsilon: float
    sites: int
    strategy: str = "uniform"


class Outcome(NamedTuple):
    messages: int
    failures: int
    probes: int


def probe_counts(settings: Settings, sites: int, events: int, seed: int) -> list[int]:
    """Counts that are fixed before a run, from where `lean` starts to sample.

    They are more than a round apart, so that their errors are as good as independent, and at a
    random distance, so that they fall anywhere in their rounds.
    """
    budget, rng = budget_for(settings, sites), random.Random(f"{seed}/probes")
    count, counts = 1, []
    while count <= events:
        step = step_of(budget.best_exponent(count), P_GRID)
        if step == 1:
            count += 1 + count // 20
            continue
        length = (budget.samples(count, step) + 1) * step
        count += round(length * (bool(counts) + rng.random()))
        counts.append(count)
    return [count for count in counts if count <= events]


def measure(task: tuple[Case, int, int]) -> Outcome:
    (protocol, epsilon, sites, strategy), events, seed = task
    settings = Settings(protocol, epsilon, DELTA)
    run = simulate(Job(settings, sites, Attack(strategy, events), seed, sized=False))
    probes = probe_counts(settings, sites, events, seed)
    failures = sum(abs(run.record.at(count).estimate - count) > epsilon * count for count in probes)
    return Outcome(run.target.traffic.messages, failures, len(probes))


def upper_bound(failures: int, probes: int) -> float:
    """The highest failure rate that would give so few once in 20 times (Clopper and Pearson)."""

    def chance_of_so_few(rate: float) -> float:
        return sum(
            math.exp(
                math.log(math.comb(probes, i))
                + i * math.log(rate)
                + (probes - i) * math.log1p(-rate)
            )
            for i in range(failures + 1)
        )

    low, high = 0.0, 1.0
    for _ in range(24):
        middle = (low + high) / 2
        low, high = (middle, high) if chance_of_so_few(middle) > 0.05 else (low, middle)
    return high


def crossing(ratios: dict[int, float]) -> int | None:
    """The sites at which a falling ratio passes 1, by interpolation on logarithmic scales."""
    for few, many in itertools.pairwise(sorted(ratios)):
        if ratios[few] > 1 >= ratios[many]:
            part = math.log(ratios[few]) / math.log(ratios[few] / ratios[many])
            return round(few * (many / few) ** part)
    return None


class Results:
    def __init__(self, events: int, processes: int | None) -> None:
        self.outcomes: dict[Case, list[Outcome]] = defaultdict(list)
        self._events = events
        self._processes = processes
        self._next_seed = 1  # No two runs share one, so that their failures can be pooled.

    def run(self, cases: Iterable[Case]) -> None:
        # The longest first, so that the cores finish together.
        cases = sorted(cases, key=lambda case: -case.sites)
        tasks = [(case, self._events, seed) for seed, case in enumerate(cases, self._next_seed)]
        self._next_seed += len(tasks)
        for case, outcome in zip(cases, in_parallel(measure, tasks, self._processes), strict=True):
            self.outcomes[case].append(outcome)

    def messages(self, protocol: str, epsilon: float, sites: int) -> float:
        return fmean(each.messages for each in self.outcomes[Case(protocol, epsilon, sites)])

    def crossing(self, protocol: str, epsilon: float) -> int | None:
        """Where `deterministic` stops being cheaper than the protocol."""
        return crossing(
            {
                k: self.messages(protocol, epsilon, k) / self.messages("deterministic", epsilon, k)
                for name, e, k, strategy in list(self.outcomes)
                if (name, e, strategy) == (protocol, epsilon, "uniform")
            }
        )

    def failures(self, cases: Iterable[Case]) -> tuple[int, int]:
        outcomes = [outcome for case in cases for outcome in self.outcomes[case]]
        return sum(each.failures for each in outcomes), sum(each.probes for each in outcomes)


def report_messages(results: Results, cells: Sequence[tuple[float, int]]) -> None:
    protocols = ("robust", "lean", "deterministic", "auto")
    rows, lean_worst, auto_worst = [], 0.0, 0.0
    for epsilon, sites in cells:
        robust, lean, fixed, auto = costs = [results.messages(p, epsilon, sites) for p in protocols]
        ratios = lean / robust, auto / min(lean, fixed)
        lean_worst, auto_worst = max(lean_worst, ratios[0]), max(auto_worst, ratios[1])
        figures = [*(f"{cost:,.0f}" for cost in costs), *(f"{ratio:.3f}" for ratio in ratios)]
        rows.append((f"{epsilon}", f"{sites:,}", *figures))
    print_table(("epsilon", "sites", *protocols, "lean/robust", "auto/cheaper"), *rows)
    for name, worst, target in (
        ("lean/robust", lean_worst, LEAN_TARGET),
        ("auto/cheaper", auto_worst, AUTO_TARGET),
    ):
        print(f"{name} is at most {worst:.3f}; the target is {target} ({verdict(worst <= target)})")


def report_failures(results: Results, protocol: str, cells: Sequence[tuple[float, int]]) -> None:
    def row(label: str, some: Sequence[tuple[float, int]]) -> tuple[str, ...]:
        columns = [[Case(protocol, *cell, attack) for cell in some] for attack in ATTACKS]
        tallies = [results.failures(column) for column in columns]
        runs = sum(len(results.outcomes[case]) for case in columns[0])
        bound = upper_bound(*map(sum, zip(*tallies, strict=True)))
        return (label, str(runs), *(f"{f}/{n:,}" for f, n in tallies), f"{bound:.2%}")

    print(f"\n{protocol}: counts outside the band, of those probed, and a 95% bound on that rate")
    rows = [row(f"{epsilon}, {sites:,}", [(epsilon, sites)]) for epsilon, sites in cells]
    print_table(("epsilon, sites", "runs each", *ATTACKS, "at most"), *rows, row("all", cells))
    tallies = [results.failures(Case(protocol, *cell, name) for cell in cells) for name in ATTACKS]
    worst = max(failures / max(probes, 1) for failures, probes in tallies)
    bound = max(upper_bound(*tally) for tally in tallies)
    print(
        f"under its worst strategy {protocol} fails at {worst:.2%} (at most {bound:.2%}); "
        f"the target is {DELTA:.0%} ({verdict(worst <= DELTA)})"
    )


def main(
    runs: int = 1,
    events: int = EVENTS,
    lean_runs: dict[int, int] = LEAN_RUNS,
    processes: int | None = None,
) -> None:
    results = Results(events, processes)
    cells = [(epsilon, sites) for epsilon in EPSILONS for sites in lean_runs]
    cases = [Case(protocol, *cell) for protocol in ("robust", "deterministic") for cell in cells]
    for epsilon, sites in cells:
        for attack in ATTACKS:
            cases += [Case("lean", epsilon, sites, attack)] * lean_runs[sites]
            cases += [Case("auto", epsilon, sites, attack)] * AUTO_RUNS
    results.run(cases * runs)

    # Again where the costs seem to cross, which is also where `auto` has the hardest choice.
    close = [(e, k) for e in EPSILONS if (k := results.crossing("lean", e))]
    cases = [Case(p, *cell) for p in ("robust", "lean", "deterministic", "auto") for cell in close]
    for epsilon in EPSILONS:
        if k := results.crossing("robust", epsilon):
            cases += [Case("robust", epsilon, k), Case("deterministic", epsilon, k)]
    results.run(cases * runs)

    print(f"messages for {events:,} events at random sites, at a delta of {DELTA}")
    report_messages(results, sorted({*cells, *close}))
    for epsilon in EPSILONS:
        for protocol in ("lean", "robust"):
            k = results.crossing(protocol, epsilon)
            where = f"below {k:,} sites" if k else "at all of these sizes, or at none"
            print(f"at epsilon {epsilon}, deterministic is cheaper than {protocol} {where}")
    for protocol in ("lean", "auto"):
        report_failures(results, protocol, cells)
    print(f"a row whose bound is above {DELTA:.0%} has too few probes to show the target by itself")


@click.command(help=__doc__)
@click.option("--runs", type=click.IntRange(min=1), default=1, help="Multiplies all the runs.")
@click.option("--processes", type=click.IntRange(min=1), help="By default, one for each core.")
def command(runs: int, processes: int | None) -> None:
    main(runs, processes=processes)


if __name__ == "__main__":
    command(prog_name="python -m benchmarks.messages")
