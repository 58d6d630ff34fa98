"""The command `status`."""

import json
from typing import Any

import click

from tallywire.cli.options import connect_options, coordinator_option, json_option
from tallywire.cli.reading import client_for
from tallywire.cli.tables import table_lines
from tallywire.names import printable
from tallywire.wire.address import Addresses
from tallywire.wire.security import Security

MAX_LISTED_SITES = 50


def _site(site: Any) -> dict[str, Any]:
    seconds = round(site.stale_seconds, 1) if site.HasField("stale_seconds") else None
    state = "connected" if seconds is None else "stale"
    return {
        "name": site.name,
        "incarnation": site.incarnation,
        "state": state,
        "stale_seconds": seconds,
    }


def _lines(
    coordinators: list[dict[str, Any]], shards: int, sites: list[dict[str, Any]]
) -> list[str]:
    owned = {printable(each["address"]): each["shards"] for each in coordinators}
    if free := sorted(set(range(shards)).difference(*owned.values())):
        owned["no owner"] = free
    rows = [[address, ", ".join(map(str, each)) or "none"] for address, each in owned.items()]
    lines = table_lines([["coordinator", f"shards, of {shards}"], *rows], left=(0, 1))
    stale = [site for site in sites if site["state"] == "stale"]
    lines += ["", f"sites: {len(sites) - len(stale)} connected, {len(stale)} stale"]
    rows = [[printable(site["name"]), f"stale for {site['stale_seconds']:.0f} s"] for site in stale]
    rows += [[printable(site["name"]), "connected"] for site in sites if site["state"] != "stale"]
    lines += table_lines(rows[:MAX_LISTED_SITES], left=(0, 1)) if rows else []
    if len(rows) > MAX_LISTED_SITES:
        lines.append(f"and {len(rows) - MAX_LISTED_SITES} more, which --json lists")
    return lines


@click.command()
@coordinator_option
@json_option
@connect_options
def status(coordinator: Addresses, as_json: bool, security: Security) -> None:
    """Prints the coordinators, the shards that each owns, and the sites."""
    with client_for(coordinator, security) as client:
        pages = client._overview()
    coordinators = [{"address": c.address, "shards": list(c.shards)} for c in pages[0].coordinators]
    shards, sites = pages[0].shards, [_site(site) for page in pages for site in page.sites]
    if as_json:
        click.echo(json.dumps({"coordinators": coordinators, "shards": shards, "sites": sites}))
    else:
        click.echo("\n".join(_lines(coordinators, shards, sites)))
