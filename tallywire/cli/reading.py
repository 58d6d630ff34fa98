"""The commands `get`, `watch`, `delete` and `write-off`."""

import json
import os
import signal
import sys

import click

from tallywire.cli.follow import follow
from tallywire.cli.options import connect_options, coordinator_option, json_option, option
from tallywire.client import Client
from tallywire.names import printable
from tallywire.reading import Reading, reading_fields
from tallywire.wire.address import Address
from tallywire.wire.security import Security


def client_for(address: Address, security: Security) -> Client:
    return Client(
        str(address),
        token=security.token,
        tls_ca=security.tls_ca,
        tls_cert=security.tls_cert,
        tls_key=security.tls_key,
    )


def _show(reading: Reading, as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(reading_fields(reading)))
        return
    accuracy = "exact" if reading.exact else f"{reading.low:,} to {reading.high:,}"
    if not reading.bounded:
        accuracy = f"at least {reading.low:,}"
    sites = f"{reading.sites} site{'' if reading.sites == 1 else 's'}"
    if reading.stale_sites or reading.lost_sites:
        sites += f", {reading.stale_sites} stale, {reading.lost_sites} lost"
    click.echo(f"{printable(reading.counter)}  {reading.estimate:,}  ({accuracy}; {sites})")


def _why_inexact(readings: list[Reading]) -> str:
    first = readings[0]
    others = f" (and {len(readings) - 1} more)" if len(readings) > 1 else ""
    cause = (
        "a site has yet to answer, or the coordinator has restarted without some totals; "
        "try again in a few seconds, and if it lasts, accept the loss with `tallywire write-off`"
    )
    if first.stale_sites or first.lost_sites:
        missing = f"{first.stale_sites} stale, {first.lost_sites} lost"
        cause = f"it holds the last estimates of sites that did not answer ({missing})"
        if first.lost_sites:
            cause += "; `tallywire write-off` accepts the loss of the lost ones"
    return f"{printable(first.counter)}{others} is not exact: {cause}"


@click.command()
@click.argument("counter", required=False)
@coordinator_option
@option("--exact", is_flag=True, help="Collect the sites' totals first.")
@json_option
@connect_options
def get(
    counter: str | None, coordinator: Address, exact: bool, as_json: bool, security: Security
) -> None:
    """Prints the reading of COUNTER, or of every counter."""
    with client_for(coordinator, security) as client:
        readings = client.list(exact) if counter is None else [client.get(counter, exact)]
    for reading in readings:
        _show(reading, as_json)
    if not readings:
        click.echo("no site has opened a counter yet", err=True)
    if exact and (inexact := [reading for reading in readings if not reading.exact]):
        click.echo(f"warning: {_why_inexact(inexact)}", err=True)


@click.command()
@click.argument("counter")
@coordinator_option
@option("--until", type=click.IntRange(min=0), metavar="N", help="Exit once `low` reaches N.")
@json_option
@connect_options
def watch(
    counter: str, coordinator: Address, until: int | None, as_json: bool, security: Security
) -> None:
    """Prints the reading of COUNTER whenever it changes."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with client_for(coordinator, security) as client:
            for reading in follow(client, counter):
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
@connect_options
def delete(counter: str, coordinator: Address, security: Security) -> None:
    """Removes COUNTER for good. Later events start it again from zero."""
    with client_for(coordinator, security) as client:
        client.delete(counter)


@click.command("write-off")
@click.argument("counter", required=False)
@coordinator_option
@connect_options
def write_off(counter: str | None, coordinator: Address, security: Security) -> None:
    """Accepts what COUNTER, or every counter, lacks for good.

    That is the unreported events of lost sites, and totals that a restart has forgotten. Readings
    can then be exact again.
    """
    with client_for(coordinator, security) as client:
        client.write_off(counter)
        readings = client.list() if counter is None else [client.get(counter)]
    if waiting := [reading for reading in readings if reading.stale_sites]:
        others = f" (and {len(waiting) - 1} more)" if len(waiting) > 1 else ""
        click.echo(
            f"warning: {printable(waiting[0].counter)}{others} still has stale sites, which may "
            "return; write off again once they are lost, after the coordinator's --lost-after",
            err=True,
        )
