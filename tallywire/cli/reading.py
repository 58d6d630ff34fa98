"""The commands `get`, `watch`, `delete` and `write-off`."""

import json
import os
import signal
import sys
from typing import Any

import click

from tallywire.cli.follow import follow
from tallywire.cli.options import (
    Decorator,
    bundle,
    connect_options,
    coordinator_option,
    json_option,
    option,
)
from tallywire.client import Client
from tallywire.errors import UsageError
from tallywire.labels import labels_to_match, split_pairs
from tallywire.reading import Reading, json_fields, narrowed
from tallywire.series import describe
from tallywire.windows import parse_window
from tallywire.wire.address import Addresses
from tallywire.wire.security import Security


def _choice(label: tuple[str, ...], window: str | None) -> dict[str, Any]:
    parsed = parse_window(window)
    labels = labels_to_match(split_pairs(label, "--label"))
    return {"labels": labels, "window": parsed and parsed.length}


def label_option(kind: str) -> Decorator:
    """Not from the environment, where it is meant for a site, and would choose what to delete."""
    text = f"Only the {kind} with this label. Repeat it for more."
    return click.option("--label", metavar="KEY=VALUE", multiple=True, help=text)


choice_options = bundle(
    "choice",
    _choice,
    ("label", "window"),
    label_option("series"),
    click.option("--window", metavar="W", help="Only the series with this window, such as 1d."),
)


def client_for(address: Addresses, security: Security) -> Client:
    return Client(
        str(address),
        token=security.token,
        tls_ca=security.tls_ca,
        tls_cert=security.tls_cert,
        tls_key=security.tls_key,
    )


def _show(reading: Reading, as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(json_fields(reading)))
        return
    accuracy = "exact" if reading.exact else f"{reading.low:,} to {reading.high:,}"
    if not reading.bounded:
        accuracy = f"at least {reading.low:,}"
    sites = f"{reading.sites} site{'' if reading.sites == 1 else 's'}"
    if reading.stale_sites or reading.lost_sites:
        sites += f", {reading.stale_sites} stale, {reading.lost_sites} lost"
    when = ""
    if reading.window is not None:
        when = f"  {json_fields(reading)['window_start']}"
        if reading.final:
            sites = "final" + (f", {reading.lost_sites} lost" if reading.lost_sites else "")
    click.echo(f"{title(reading)}{when}  {reading.estimate:,}  ({accuracy}; {sites})")


def title(reading: Reading) -> str:
    return describe(reading.counter, reading.labels, reading.window)


def _why_inexact(readings: list[Reading]) -> str:
    first = readings[0]
    others = f" (and {len(readings) - 1} more)" if len(readings) > 1 else ""
    cause = (
        "a site or a shard has yet to answer, or a restart has forgotten some totals; "
        "try again in a few seconds, and if it lasts, accept the loss with `tallywire write-off`"
    )
    if first.stale_sites or first.lost_sites:
        missing = f"{first.stale_sites} stale, {first.lost_sites} lost"
        cause = f"it holds the last estimates of sites that did not answer ({missing})"
        if first.lost_sites:
            cause += "; `tallywire write-off` accepts the loss of the lost ones"
    return f"{title(first)}{others} is not exact: {cause}"


@click.command()
@click.argument("counter", required=False)
@coordinator_option
@option("--exact", is_flag=True, help="Collect the sites' totals first.")
@choice_options
@option("--top", type=click.IntRange(min=1), metavar="N", help="The N largest series.")
@option("--history", type=click.IntRange(min=1), metavar="N", help="The last N windows.")
@json_option
@connect_options
def get(
    counter: str | None,
    coordinator: Addresses,
    exact: bool,
    choice: dict[str, Any],
    top: int | None,
    history: int | None,
    as_json: bool,
    security: Security,
) -> None:
    """Prints the sum of COUNTER's series in the current window, or every series."""
    if top and history:
        raise UsageError("--top and --history exclude each other; give one")
    if history and counter is None:
        raise UsageError("--history needs the name of a counter; give one")
    with client_for(coordinator, security) as client:
        if counter is None:
            readings = narrowed(client.list(exact), **choice, top=top)
        elif top:
            readings = client.top(counter, top, **choice, exact=exact)
        elif history:
            readings = client.history(counter, history, **choice, exact=exact)
        else:
            readings = [client.get(counter, exact, **choice)]
    for reading in readings:
        _show(reading, as_json)
    if not readings:
        is_narrowed = counter is not None or any(choice.values())
        nothing = "no series matches" if is_narrowed else "no site has opened a counter yet"
        click.echo(nothing, err=True)
    if exact and (inexact := [reading for reading in readings if not reading.exact]):
        click.echo(f"warning: {_why_inexact(inexact)}", err=True)


@click.command()
@click.argument("counter")
@coordinator_option
@option("--until", type=click.IntRange(min=0), metavar="N", help="Exit once `low` reaches N.")
@choice_options
@json_option
@connect_options
def watch(
    counter: str,
    coordinator: Addresses,
    until: int | None,
    choice: dict[str, Any],
    as_json: bool,
    security: Security,
) -> None:
    """Prints the reading of COUNTER whenever it changes."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with client_for(coordinator, security) as client:
            for reading in follow(client, counter, **choice):
                _show(reading, as_json)
                if until is not None and reading.low >= until:
                    return
    except (KeyboardInterrupt, BrokenPipeError) as stop:
        # Being stopped is the normal end of a watch, unless a script is waiting for a total.
        if until is not None:
            raise
        if isinstance(stop, BrokenPipeError):
            # What could not be written would fail again at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@click.command()
@click.argument("counter")
@coordinator_option
@choice_options
@connect_options
def delete(
    counter: str, coordinator: Addresses, choice: dict[str, Any], security: Security
) -> None:
    """Removes COUNTER's series for good, with their history. Later events start from zero."""
    with client_for(coordinator, security) as client:
        client.delete(counter, **choice)


@click.command("write-off")
@click.argument("counter", required=False)
@coordinator_option
@connect_options
def write_off(counter: str | None, coordinator: Addresses, security: Security) -> None:
    """Accepts the loss of events that will never arrive, for COUNTER or for every counter.

    Those are the unreported events of lost sites, and totals that a restart has forgotten. Readings
    can then be exact again.
    """
    with client_for(coordinator, security) as client:
        client.write_off(counter)
        readings = [each for each in client.list() if counter in (None, each.counter)]
    if waiting := [reading for reading in readings if reading.stale_sites]:
        others = f" (and {len(waiting) - 1} more)" if len(waiting) > 1 else ""
        click.echo(
            f"warning: {title(waiting[0])}{others} still has stale sites, which may "
            "return; write off again once they are lost, after the coordinator's --lost-after",
            err=True,
        )
