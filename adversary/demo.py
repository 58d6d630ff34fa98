"""The command `demo`: the paper's attack on two protocols, side by side, on real processes."""

import contextlib
import secrets
import signal
import time
from collections.abc import Callable, Iterator

import click
from rich import box
from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from adversary.display import stderr_console
from adversary.local_cluster import MAX_SITES, LocalCluster
from adversary.run import Result, Run
from adversary.runner import RunOptions, keep_pace, live_target
from adversary.workload import Attack
from tallywire.cli.options import option
from tallywire.protocols.settings import Settings

# The settings of the paper's own experiment.
PROTOCOLS = ("hyz12", "robust")
EPSILON = 0.125
EVENTS = 100_000
# Slow enough to watch.
RATE = 15_000
KEPT_RATE = 2_000


@click.command()
@option("--sites", type=click.IntRange(1, MAX_SITES), default=16, help="Sites in each cluster.")
@option("--keep", is_flag=True, help="Keep the attack and its live pages going, until Ctrl-C.")
def demo(sites: int, keep: bool) -> None:
    """Shows an attack that breaks the classic protocol and fails against the robust one."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    click.echo(f"Starting a coordinator and {sites} sites for each of two protocols...", err=True)
    seed = secrets.randbelow(10**9)
    options = [RunOptions(Settings(protocol, EPSILON, c=1)) for protocol in PROTOCOLS]
    with contextlib.ExitStack() as stack:
        clusters = [stack.enter_context(LocalCluster(o.settings, sites)) for o in options]
        runs = [
            Run(stack.enter_context(live_target(c.address, o, seed, c)), EVENTS, RATE // 10)
            for c, o in zip(clusters, options, strict=True)
        ]
        click.echo("The attacker feeds one site until the estimate moves, then the next.", err=True)
        with _live_table(runs) as refresh:
            seconds = _attack(runs, EVENTS, RATE, refresh)
        _summarise([run.result(seed, seconds) for run in runs])
        if keep:
            click.echo()
            for protocol, cluster in reversed(list(zip(PROTOCOLS, clusters, strict=True))):
                click.echo(
                    f"{protocol}: live page {cluster.url}/  (--coordinator {cluster.address})"
                )
            with contextlib.suppress(KeyboardInterrupt):
                click.echo("The attack goes on. Press Ctrl-C to stop.", err=True)
                for run in runs:
                    run.end, run.batch = 2**60, KEPT_RATE // 10
                _attack(runs, 2**60, KEPT_RATE, lambda: None)


def _attack(runs: list[Run], events: int, rate: int, refresh: Callable[[], None]) -> float:
    """Always advances the run that is behind, so that both show the same count."""
    started, first = time.monotonic(), runs[0].count
    steps = {run: Attack("round-robin", events).steps(run, None) for run in runs}
    while (behind := min(runs, key=lambda run: run.count)).left:
        next(steps[behind])
        refresh()
        keep_pace(behind.count - first, rate, started)
    return time.monotonic() - started


@contextlib.contextmanager
def _live_table(runs: list[Run]) -> Iterator[Callable[[], None]]:
    console = stderr_console()
    interval = 0.1 if console.is_terminal else 1.0
    due = time.monotonic() + interval
    live = Live(_state(runs), console=console, auto_refresh=False, transient=True)

    def refresh() -> None:
        nonlocal due
        if time.monotonic() < due:
            return
        due = time.monotonic() + interval
        if console.is_terminal:
            live.update(_state(runs), refresh=True)
            return
        for run in runs:
            click.echo(
                f"{run.target.protocol:>6}: true count {run.count:>7,}  "
                f"estimate {run.target.estimate:>7,}  messages {run.target.traffic.messages:>5,}",
                err=True,
            )

    with live if console.is_terminal else contextlib.nullcontext():
        yield refresh


def _table(*headings: str) -> Table:
    table = Table("protocol", box=box.SIMPLE_HEAD)
    for heading in headings:
        table.add_column(heading, justify="right")
    return table


def _judged(error: float, form: str) -> Text:
    return Text(format(error, form), style="green" if abs(error) <= EPSILON else "bold red")


def _state(runs: list[Run]) -> Table:
    table = _table("true count", "estimate", "error", "messages")
    for run in runs:
        target = run.target
        error = _judged((target.estimate - run.count) / max(run.count, 1), "+.1%")
        figures = (f"{run.count:,}", f"{target.estimate:,}", error, f"{target.traffic.messages:,}")
        table.add_row(target.protocol, *figures)
    return table


def _summarise(results: list[Result]) -> None:
    table = _table("true count", "estimate", "mean error", "bias", "messages", "verdict")
    for result in results:
        table.add_row(
            result.protocol,
            f"{result.events:,}",
            f"{result.estimate:,}",
            _judged(result.errors.mean_error, ".1%"),
            _judged(result.errors.bias, "+.1%"),
            f"{result.messages:,}",
            "broken" if abs(result.errors.bias) > EPSILON else "held",
        )
    Console(markup=False, highlight=False).print(table)
    click.echo(
        f"Both were set to an error of {EPSILON:.1%}; a bias beyond that is a break. Errors cover\n"
        f"the second half of the run. One message per event would have cost {EVENTS:,}."
    )
