"""Carries out `attack --strategy strand`."""

import contextlib
import json
import time
from typing import NamedTuple

import click

from adversary import display
from adversary.quota.live import local_quota
from adversary.quota.simulation import SimulatedQuota
from adversary.quota.strategy import Strand
from adversary.quota.target import QuotaTarget
from adversary.runner import DEFAULT_SITES, RunOptions
from tallywire.cli.options import is_from_environment, was_given
from tallywire.errors import UsageError

QUOTA = "requests"
# Any other is about counters, or about a running cluster, where a quota could never be deleted.
_FLAGS = ("strategy", "events", "sites", "processes", "simulate", "as_json")
_FORMS = {
    "requests": ",",
    "limit": ",",
    "admitted": ",",
    "early_refusals": ",",
    "messages": ",",
    "waited": ".2%",
    "seconds": ".1f",
}


class Result(NamedTuple):
    sites: int
    requests: int
    limit: int
    admitted: int
    early_refusals: int
    messages: int
    waited: float  # The share of the decisions.
    seconds: float


def limit_for(requests: int) -> int:
    """So that half as many again are offered as may pass."""
    return requests * 2 // 3


def run_strand(target: QuotaTarget, requests: int) -> Result:
    started, strand, score = time.monotonic(), Strand(target, requests), target.score
    with display.progress("requests", requests) as update:
        for _ in strand.steps():
            update(requests - strand.left)
    messages = target.finish()
    return Result(
        target.sites,
        score.admitted + score.refused,
        score.limit,
        score.admitted,
        score.early_refusals,
        messages,
        round(score.waited / requests, 6),
        round(time.monotonic() - started, 3),
    )


def attack_quota(requests: int, options: RunOptions) -> None:
    for parameter in click.get_current_context().command.params:
        name = str(parameter.name)
        if name not in _FLAGS and was_given(name) and not is_from_environment(name):
            raise UsageError(
                f"strand attacks a quota on a cluster of its own; drop {parameter.opts[0]}"
            )
    limit, sites = limit_for(requests), options.sites or DEFAULT_SITES
    with (
        contextlib.nullcontext(SimulatedQuota(QUOTA, limit, sites))
        if options.simulate
        else local_quota(QUOTA, limit, sites, options.processes)
    ) as target:
        figures = run_strand(target, requests)._asdict()
    if options.as_json:
        click.echo(json.dumps(figures))
    else:
        click.echo(f"a quota, {sites:,} sites")
        display.show_figures(figures, _FORMS)
