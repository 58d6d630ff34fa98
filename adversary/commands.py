"""The commands `attack` and `replay`."""

import contextlib
import importlib
import logging
import os
import signal
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from adversary import display
from adversary.local_cluster import MAX_PROCESSES
from adversary.logs import read_events
from adversary.quota.runner import attack_quota
from adversary.runner import DEFAULT_SITES, RunOptions, carry_out
from adversary.simulation import COUNTER, MAX_SITES
from adversary.strategies import STRATEGIES
from adversary.workload import Attack, spool_log
from tallywire.cli.options import (
    address_option,
    bundle,
    connect_options,
    field_names,
    is_from_environment,
    json_option,
    option,
    protocol_options,
)
from tallywire.errors import UsageError
from tallywire.protocols.coins import COIN_KINDS

log = logging.getLogger("tallywire.adversary")

MAX_EVENTS = 2**60
MAX_RUNS = 1_000_000

_POSITIVE = click.IntRange(min=1)
_OUTPUT = click.Path(dir_okay=False, writable=True, path_type=Path)


def _run_options(**values: Any) -> RunOptions:
    # The variable may have been exported for `site` and `get`, with no thought of this command.
    inherited = is_from_environment("coordinator")
    if inherited and values["simulate"]:
        values["coordinator"] = None
    options = RunOptions(**values)
    if inherited and options.coordinator:
        log.info(
            "the events go to the running cluster at %s, as TALLYWIRE_COORDINATOR is set",
            options.coordinator,
        )
    if options.plot:
        # Now, so that a missing extra is reported before the run and not after it.
        importlib.import_module("adversary.plots")
    # So that a terminated run cleans up, as an interrupted one does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    return options


_bundle_run_options = bundle(
    "options",
    _run_options,
    field_names(RunOptions),
    option("--sites", type=click.IntRange(1, MAX_SITES), metavar="K", help="The number of sites."),
    option("--coins", type=click.Choice(COIN_KINDS), help="The sites' coins.  [default: skip]"),
    option("--seed", type=int, help="Repeat a run exactly.  [default: random]"),
    option("--batch", type=_POSITIVE, metavar="N", help="The most events in one injection."),
    option(
        "--processes",
        type=click.IntRange(1, MAX_PROCESSES),
        metavar="P",
        help="Processes to hold the sites, or to share the simulated runs.",
    ),
    option("--simulate", is_flag=True, help="Run the same objects in memory, without processes."),
    option("--runs", type=click.IntRange(1, MAX_RUNS), default=1, help="Simulate this many seeds."),
    address_option("--coordinator", help="Use a running cluster, with --lab and --lab-listen."),
    option("--counter", default=COUNTER, help="The counter that gets the events."),
    option("--rate", type=_POSITIVE, metavar="N", help="At most this many events a second."),
    json_option,
    option("--trace", type=_OUTPUT, metavar="FILE.csv", help="Write each change of the run."),
    option("--plot", type=_OUTPUT, metavar="FILE.png", help="Draw the run."),
)


def run_options(command: Callable[..., Any]) -> Callable[..., Any]:
    return protocol_options(connect_options(_bundle_run_options(command)))


@click.command(epilog=f"A cluster of its own has {DEFAULT_SITES} sites, unless --sites is given.")
@option("--strategy", type=click.Choice([*STRATEGIES, "strand"]), default="round-robin")
@option("--events", type=click.IntRange(1, MAX_EVENTS), default=100_000, metavar="N")
@run_options
def attack(strategy: str, events: int, options: RunOptions) -> None:
    """Makes events where they do most harm, and measures the error and the traffic."""
    if strategy == "peek" and not options.simulate:
        raise UsageError(
            "peek reads the sites' memory, which only a simulation offers; add --simulate"
        )
    if strategy == "strand":
        attack_quota(events, options)
    else:
        carry_out(Attack(strategy, events), options, options.sites)


@click.command()
@click.argument("file", type=click.Path(allow_dash=True))
@option(
    "--site-column",
    required=True,
    metavar="NAME",
    help="Each value is a site. In JSON, host.name is a nested key.",
)
@option("--weight-column", metavar="NAME", help="How many events a row stands for.")
@option("--skip-bad-rows", is_flag=True, help="Pass over rows that lack a site or a weight.")
@option("--encoding", metavar="NAME", help="The file's encoding.  [default: detected]")
@option("--delimiter", metavar="CHAR", help="The file's delimiter.  [default: detected]")
@run_options
def replay(file: str, options: RunOptions, **form: Any) -> None:
    """Plays the rows of a CSV, TSV or JSON file as events, and measures as `attack` does.

    With - as FILE, it reads standard input.
    """
    path = None if file == "-" else Path(file)
    for output in options.outputs:
        with contextlib.suppress(OSError):
            if os.path.samestat(output.stat(), path.stat() if path else os.fstat(0)):
                raise UsageError(f"writing {output} would destroy the log; name another file")
    rows = read_events(path, **form)
    with tempfile.TemporaryDirectory(prefix="tallywire-") as scratch:
        with display.progress("rows read", None) as update:
            spool = Path(scratch, "rows")
            workload = spool_log(rows, spool, options.sites, options.simulate, update)
        carry_out(workload, options, workload.sites)
