"""The command `experiment`."""

import contextlib
import csv
import functools
import importlib
import operator
import signal
import tempfile
from collections.abc import Generator
from pathlib import Path

import click
import rich.table
from rich import box
from rich.console import Console

from adversary import display
from adversary.experiment.measures import measured
from adversary.experiment.studies import Sizes, Table, studies
from adversary.workers import in_parallel
from tallywire.cli.options import option
from tallywire.errors import TallywireError, UsageError

MAX_RUNS = 1_000


@click.command()
@option("--out", required=True, metavar="DIR", help="The folder for the figures and their tables.")
@option(
    "--runs",
    type=click.IntRange(1, MAX_RUNS),
    default=Sizes.runs,
    help="The seeds behind each median of the paper's figures.",
)
def experiment(out: str, runs: int) -> None:
    """Simulates the paper's experiments, and writes each figure as PNG and CSV."""
    if not out:
        raise UsageError("--out is empty; name a folder, such as results")
    # So that a terminated run cleans up, as an interrupted one does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    _show(write_all(Sizes(runs), Path(out))["medians"])


def write_all(sizes: Sizes, folder: Path, processes: int | None = None) -> dict[str, Table]:
    """Writes each table and its figure as soon as its runs are done, and returns the tables."""
    # First, as it says how to install what is missing.
    importlib.import_module("adversary.plots")
    from adversary.experiment import figures

    _prepare(folder)
    written = {}
    with contextlib.closing(_tables(sizes, processes)) as tables:
        for name, table in tables:
            paths = [folder / f"{name}.csv"]
            _write_csv(table, paths[0])
            if name in figures.FIGURES:
                paths.append(folder / f"{name}.png")
                figures.draw(name, table, paths[1])
            click.echo(f"wrote {' and '.join(map(click.format_filename, paths))}", err=True)
            written[name] = table
    return written


def _prepare(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
        raise TallywireError(f"cannot write in {folder}: {cause}; give another --out") from None


def _tables(sizes: Sizes, processes: int | None) -> Generator[tuple[str, Table], None, None]:
    plan = [(study, study.jobs()) for study in studies(sizes)]
    # One queue for all, so that the workers go on while a figure is drawn.
    tasks = [
        functools.partial(measured, study.measure, job) for study, jobs in plan for job in jobs
    ]
    with contextlib.closing(in_parallel(operator.call, tasks, processes)) as results:
        for number, (study, jobs) in enumerate(plan, 1):
            measures = []
            with display.progress(
                f"{study.name} ({number}/{len(plan)}), runs", len(jobs)
            ) as update:
                for done in range(1, len(jobs) + 1):
                    measures.append(next(results))
                    update(done)
            yield from study.tables(measures).items()


def _write_csv(table: Table, path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(table[0])
        for row in table:
            writer.writerow(f"{v:.7g}" if isinstance(v, float) else v for v in row.values())


def _show(medians: Table) -> None:
    first = medians[0]
    click.echo(
        f"epsilon {first['epsilon']:g}, c 1, {first['events']:,} events, "
        f"medians of seeds 1 to {first['runs']}"
    )
    table = rich.table.Table(
        "protocol", "strategy", box=box.SIMPLE, show_edge=False, pad_edge=False
    )
    forms = {"sites": ",", "messages": ",.0f", "mean_error": ".2%", "bias": "+.2%"}
    for name in forms:
        table.add_column(name.replace("_", " "), justify="right")
    for row in sorted(medians, key=operator.itemgetter("protocol")):
        numbers = (format(row[name], form) for name, form in forms.items())
        table.add_row(row["protocol"], row["strategy"], *numbers)
    Console(markup=False, highlight=False).print(table)
