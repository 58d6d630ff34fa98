"""The command `site`."""

import logging
from typing import Any

import click

from site_agent.core.incarnation import MAX_COUNTERS
from site_agent.core.stream import LINGER_SECONDS
from site_agent.daemon import service
from site_agent.runtime.agent import Agent, AgentOptions
from site_agent.sources.factory import open_sources
from tallywire.cli.options import (
    address_option,
    bundle,
    coordinator_option,
    field_names,
    listen_options,
    option,
    was_given,
)
from tallywire.protocols.coins import COIN_KINDS
from tallywire.wire.address import Address

log = logging.getLogger("tallywire.site")

agent_options = bundle(
    "options",
    AgentOptions,
    field_names(AgentOptions),
    coordinator_option,
    option("--name", help="A label for this site.  [default: HOST-PID]"),
    option(
        "--state-dir", metavar="DIR", help="Keep totals and file offsets here, across restarts."
    ),
    option(
        "--coins",
        type=click.Choice(COIN_KINDS),
        default="skip",
        help="`fresh` is slower, and safe from someone who reads this process's memory.",
    ),
    option(
        "--max-counters",
        type=click.IntRange(min=1),
        default=MAX_COUNTERS,
        help="Further series are rejected.",
    ),
    option(
        "--linger",
        default=LINGER_SECONDS,
        metavar="SECONDS",
        help="How long reports wait, to leave together, after others have left.",
    ),
)


@click.command()
@listen_options
@agent_options
@address_option("--http", help="Serve /metrics, /healthz and the route for quotas.")
@address_option("--lab-listen", help="Let an adversary inject events.")
@option(
    "--statsd",
    metavar="ADDR",
    help="Take StatsD counters on HOST:PORT (UDP), tcp://HOST:PORT, unix:PATH or unixstream:PATH.",
)
@option("--statsd-split", metavar="TAG", multiple=True, help="Add this tag's value to the name.")
@option("--statsd-label", metavar="TAG", multiple=True, help="Keep this tag as a label.")
@option(
    "--tail",
    metavar="FILE",
    multiple=True,
    # As a path, so that TALLYWIRE_TAIL is split at colons, as PATH is, and not at spaces.
    type=click.Path(readable=False),
    help="Count the lines of files, or of a glob.",
)
@option("--from-start", is_flag=True, help="Also count what tailed files already hold.")
@option("--stdin", is_flag=True, help="Count the lines of standard input, and exit at its end.")
@option(
    "--counter", default="events", help="The name that lines count under; {group} is filled in."
)
@option(
    "--match", metavar="REGEX", help="Count only these lines. A group `weight` gives the amount."
)
@option(
    "--label",
    metavar="KEY=TEMPLATE",
    multiple=True,
    help="A label for lines, with {group} filled in. One without a group is for StatsD too.",
)
@option("--window", metavar="W", help="Start from zero in each window: 30s, 5m, 1h, 1d, 1w or 1mo.")
@option("--timezone", metavar="ZONE", help="Whose days, weeks and months.  [default: UTC]")
def site(
    options: AgentOptions, http: Address | None, lab_listen: Address | None, **inputs: Any
) -> None:
    """Counts events from StatsD, log files or a pipe, and reports to the coordinator."""
    for address in (http, lab_listen):
        if address is not None:
            options.security.check_listener(address)
    agent = Agent(options)
    sources = open_sources(agent, **inputs)
    if not (sources or http or lab_listen):
        log.warning("this site has nothing to count; add --statsd, --tail or --stdin")
    elif was_given("counter") and not (inputs["tail"] or inputs["stdin"]):
        log.warning("--counter has no effect here: it names the lines of --tail and --stdin")
    elif not sources and (inputs["window"] or inputs["label"]):
        log.warning("--window and --label have no effect without --statsd, --tail or --stdin")
    if inputs["window"] and inputs["from_start"]:
        log.warning("with --from-start, old lines count in the window in which they are read")
    service.run(agent, sources, http, lab_listen)
