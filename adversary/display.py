"""Progress on standard error, and results on standard output."""

import contextlib
import json
import statistics
import time
from collections.abc import Callable, Iterator, Mapping, Sequence

import click
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

from adversary.run import Result

# Without a terminal, a line this often shows that the work goes on.
LOG_SECONDS = 5.0


def stderr_console() -> Console:
    return Console(stderr=True, markup=False, highlight=False)


@contextlib.contextmanager
def progress(what: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Gives a function that takes the amount done so far. It is cheap to call."""
    console = stderr_console()
    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TimeElapsedColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
    )
    task = bar.add_task(what, total=total)
    interval = 0.1 if console.is_terminal else LOG_SECONDS
    due = time.monotonic() + interval

    def update(done: int) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + interval
            text = f"{what}: {done:,}" + (f" of {total:,}" if total else "")
            if console.is_terminal:
                bar.update(task, completed=done, description=text)
            else:
                click.echo(text, err=True)

    with bar if console.is_terminal else contextlib.nullcontext():
        yield update


def show_json(result: Result) -> None:
    click.echo(json.dumps(result.as_json()))


def show_table(results: Sequence[Result]) -> None:
    first = results[0]
    seeds = f"seed {first.seed}" if first.seed is not None else "no seed"
    if len(results) > 1:
        seeds = f"medians of seeds {first.seed} to {results[-1].seed}"
    click.echo(f"{first.protocol}, {first.sites:,} sites, epsilon {first.epsilon:g}, {seeds}")
    rows = [result.as_json() for result in results]
    medians = {name: statistics.median_low(row[name] for row in rows) for name in _FORMS}
    show_figures(medians, _FORMS)


def show_figures(figures: Mapping[str, object], forms: Mapping[str, str]) -> None:
    table = Table(box=box.SIMPLE, show_header=False, show_edge=False, pad_edge=False)
    table.add_column()
    table.add_column(justify="right")
    for name, form in forms.items():
        table.add_row(name.replace("_", " "), format(figures[name], form))
    Console(markup=False, highlight=False).print(table)


_FORMS = {
    "events": ",",
    "estimate": ",",
    "mean_error": ".2%",
    "bias": "+.2%",
    "p99_error": ".2%",
    "max_error": ".2%",
    "messages": ",",
    "bits": ",",
    "bytes": ",",
    "rounds": ",",
    "seconds": ".1f",
}
