"""The command `coordinator`."""

from typing import Any

import click

from coordinator import server
from coordinator.core.limits import MAX_KEEP_WINDOWS, Limits
from tallywire.cli.options import (
    address_option,
    bundle,
    field_names,
    listen_options,
    option,
    protocol_options,
)
from tallywire.messages import MAX_SHARDS
from tallywire.wire.address import DEFAULT_COORDINATOR

_POSITIVE = click.IntRange(min=1, max=10**9)

limit_options = bundle(
    "limits",
    Limits,
    field_names(Limits),
    option("--max-sites", type=_POSITIVE, default=Limits.max_sites, help="Connected or stale."),
    option("--max-counters", type=_POSITIVE, default=Limits.max_counters, help="Distinct series."),
    option("--max-watchers", type=_POSITIVE, default=Limits.max_watchers, help="Open watches."),
    option(
        "--lost-after",
        "lost_after_seconds",
        type=_POSITIVE,
        default=int(Limits.lost_after_seconds),
        metavar="SECONDS",
        help="How long a site is stale before it is lost.",
    ),
    option(
        "--keep-windows",
        type=click.IntRange(1, MAX_KEEP_WINDOWS),
        default=Limits.keep_windows,
        help="How many past windows of each series stay readable.",
    ),
    option(
        "--max-metric-series",
        type=click.IntRange(0, 10**9),
        default=Limits.max_metric_series,
        help="Series with labels or a window on /metrics.",
    ),
)


@click.command()
@address_option("--listen", default=DEFAULT_COORDINATOR, help="Where sites and clients connect.")
@address_option("--http", default="127.0.0.1:7421", help="The page, /metrics and /v1/counters.")
@option("--state-dir", metavar="DIR", help="Keep the totals here, across restarts.")
@option("--database", metavar="URL", help="Keep them in PostgreSQL, with other coordinators.")
@option(
    "--shards",
    type=click.IntRange(1, MAX_SHARDS),
    help="How many parts a new database has, each with one owner.  [default: 1]",
)
@address_option("--advertise", help="Where sites and the other coordinators reach this one.")
@option("--lab", is_flag=True, help="Let an adversary list the sites and tap the traffic.")
@protocol_options
@limit_options
@listen_options
def coordinator(**options: Any) -> None:
    """Publishes the totals of the events at all sites, and shares out the quotas."""
    server.run(server.Options(**options))
