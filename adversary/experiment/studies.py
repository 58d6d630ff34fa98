"""Which runs each experiment makes, and the tables that sum them up."""

import itertools
import math
import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from adversary.experiment import measures
from adversary.experiment.measures import Course, Totals
from adversary.jobs import Job
from adversary.record import Errors
from adversary.run import Run
from adversary.strategies import STRATEGIES
from adversary.workload import Attack
from tallywire.protocols.registry import PROTOCOLS
from tallywire.protocols.settings import Settings

T = TypeVar("T")
Table = list[dict[str, Any]]

ATTACK = "round-robin"
STREAMS = ("uniform", ATTACK)
# The paper's Robust does not round p, and its HYZ12 rounds it to a power of two.
P_GRIDS = {"hyz12": 1, "robust": 16}


@dataclass(frozen=True)
class Sizes:
    """The defaults are the paper's, as far as it has the experiment."""

    runs: int = 40
    events: int = 100_000
    course_sites: tuple[int, ...] = (64, 256)
    course_epsilon: float = 0.125
    tradeoff_sites: tuple[int, ...] = (64, 128)
    matrix_sites: int = 256
    matrix_epsilon: float = 0.05
    # Fewer runs, as these are the slowest, and a break is far larger than the spread of seeds.
    matrix_runs: int = 3
    scaling_sites: tuple[int, ...] = (4, 16, 64, 256, 1_024, 4_096)
    scaling_epsilon: float = 0.05
    scaling_events: int = 10_000_000


class Case(NamedTuple):
    """What the runs behind one point or one line have in common."""

    settings: Settings
    sites: int
    strategy: str
    events: int
    coins: str = "skip"

    def job(self, seed: int) -> Job:
        kind = measures.SharedUniform if self.strategy == "uniform" else Attack
        workload = kind(self.strategy, self.events)
        return Job(self.settings, self.sites, workload, seed, self.coins, sized=False)

    def columns(self, runs: int) -> dict[str, Any]:
        return {
            "protocol": self.settings.protocol,
            "strategy": self.strategy,
            "coins": self.coins,
            "sites": self.sites,
            "epsilon": self.settings.epsilon,
            "runs": runs,
            "events": self.events,
        }


@dataclass(frozen=True)
class Study(Generic[T]):
    name: str
    cases: Sequence[Case]
    runs: int
    measure: Callable[[Run], T]
    # From the measures of each case's runs to tables, by name.
    tabulate: Callable[[Mapping[Case, list[T]]], dict[str, Table]]

    def jobs(self) -> list[Job]:
        """Seed by seed, so that runs with the same uniform stream follow each other."""
        return [case.job(seed) for seed in range(1, self.runs + 1) for case in self.cases]

    def tables(self, measured: Sequence[T]) -> dict[str, Table]:
        """`measured` is in the order of `jobs`."""
        stride = len(self.cases)
        return self.tabulate({case: list(measured[i::stride]) for i, case in enumerate(self.cases)})


def studies(sizes: Sizes) -> list[Study[Any]]:
    courses = [case for k in sizes.course_sites for case in _paper(k, sizes.course_epsilon, sizes)]
    tradeoff = [
        case for k in sizes.tradeoff_sites for e in epsilon_sweep(k) for case in _paper(k, e, sizes)
    ]
    matrix_runs = min(sizes.runs, sizes.matrix_runs)
    return [
        Study("courses", courses, sizes.runs, measures.course, _course_tables),
        Study("trade-off", tradeoff, sizes.runs, measures.totals, _tradeoff_table),
        Study("attack matrix", _matrix(sizes), matrix_runs, measures.errors, _matrix_table),
        Study("messages against k", _scaling(sizes), 1, measures.totals, _scaling_table),
    ]


def epsilon_sweep(sites: int) -> list[float]:
    return [epsilon for i in range(-3, 3) if (epsilon := 2**i / math.sqrt(sites)) <= 0.5]


def band(name: str, values: Iterable[float]) -> dict[str, float]:
    """The median, and the 5th and 95th percentiles, as three columns."""
    data = list(values)
    cuts = statistics.quantiles(data, n=20, method="inclusive") if len(data) > 1 else data * 19
    return {name: cuts[9], f"{name}_p5": cuts[0], f"{name}_p95": cuts[18]}


def verdict(bias: float, p99_error: float, epsilon: float) -> str:
    if abs(bias) > epsilon:
        return "broken"
    return "holds" if p99_error <= epsilon else "unclear"


def _paper(sites: int, epsilon: float, sizes: Sizes) -> list[Case]:
    return [
        Case(Settings(protocol, epsilon, c=1, p_grid=p_grid), sites, stream, sizes.events)
        for (protocol, p_grid), stream in itertools.product(P_GRIDS.items(), STREAMS)
    ]


def _matrix(sizes: Sizes) -> list[Case]:
    # Only an adversary that reads the sites' memory can tell the kinds of coins apart.
    attacks = [*((strategy, "skip") for strategy in STRATEGIES), ("peek", "fresh")]
    return [
        Case(Settings(name, sizes.matrix_epsilon), sizes.matrix_sites, attack, sizes.events, coins)
        for name in PROTOCOLS
        for attack, coins in attacks
    ]


def _scaling(sizes: Sizes) -> list[Case]:
    # Largest first, or one core would work alone at the end.
    return [
        Case(Settings(name, sizes.scaling_epsilon), sites, ATTACK, sizes.scaling_events)
        for sites in reversed(sizes.scaling_sites)
        for name, protocol in PROTOCOLS.items()
        if not protocol.broken_by
    ]


def _course_tables(results: Mapping[Case, list[Course]]) -> dict[str, Table]:
    tables: dict[str, Table] = {name: [] for name in ("medians", "attack", *P_GRIDS)}
    most_sites = max(case.sites for case in results)
    for case, runs in results.items():
        tables["medians"].append(_totals_row(case, [run.totals for run in runs]))
        tables[case.settings.protocol] += _course_rows(case, runs)
        if (case.sites, case.strategy) == (most_sites, ATTACK):
            tables["attack"] += _one_run_rows(case, runs[0])
    return tables


def _course_rows(case: Case, runs: list[Course]) -> Table:
    return [
        case.columns(len(runs))
        | {"events": events}
        | band("messages", (run.messages[i] for run in runs))
        | band("ratio", (run.estimates[i] / events for run in runs))
        | band("error", (abs(run.estimates[i] - events) / events for run in runs))
        for i, events in enumerate(measures.checkpoints(case.events))
    ]


def _one_run_rows(case: Case, run: Course) -> Table:
    states = zip(measures.checkpoints(case.events), run.estimates, run.messages, strict=True)
    return [
        case.columns(1) | {"events": events, "estimate": estimate, "messages": messages}
        for events, estimate, messages in states
    ]


def _totals_row(case: Case, runs: list[Totals]) -> dict[str, Any]:
    row = case.columns(len(runs))
    for name in Totals._fields:
        row |= band(name, (getattr(run, name) for run in runs))
    return row


def _tradeoff_table(results: Mapping[Case, list[Totals]]) -> dict[str, Table]:
    return {"tradeoff": [_totals_row(case, runs) for case, runs in results.items()]}


def _matrix_table(results: Mapping[Case, list[Errors]]) -> dict[str, Table]:
    table = []
    for case, runs in results.items():
        bias = statistics.median(run.bias for run in runs)
        p99 = statistics.median(run.p99_error for run in runs)
        outcome = verdict(bias, p99, case.settings.epsilon)
        table.append(case.columns(len(runs)) | {"bias": bias, "p99_error": p99, "verdict": outcome})
    return {"matrix": table}


def _scaling_table(results: Mapping[Case, list[Totals]]) -> dict[str, Table]:
    rows = [case.columns(1) | run._asdict() for case, (run,) in results.items()]
    return {"scaling": sorted(rows, key=lambda row: row["sites"])}
