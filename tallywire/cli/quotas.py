"""The command `quotas`."""

import json

import click

from tallywire.cli.options import connect_options, coordinator_option, json_option, option
from tallywire.cli.reading import client_for, label_option
from tallywire.cli.tables import table_lines
from tallywire.labels import split_pairs
from tallywire.reading import QuotaReading, json_fields
from tallywire.series import describe
from tallywire.wire.address import Addresses
from tallywire.wire.security import Security

_FIGURES = ("limit", "used", "held", "refused", "unguaranteed")


def _row(reading: QuotaReading) -> list[str]:
    figures = [f"{getattr(reading, name):,}" for name in _FIGURES]
    resets = json_fields(reading)["window_end"] or "never"
    return [describe(reading.quota, reading.labels, reading.window), *figures, resets]


@click.command()
@click.argument("name", required=False)
@coordinator_option
@label_option("quotas")
@option("--top", type=click.IntRange(min=1), metavar="N", help="The N most used quotas.")
@json_option
@connect_options
def quotas(
    name: str | None,
    coordinator: Addresses,
    label: tuple[str, ...],
    top: int | None,
    as_json: bool,
    security: Security,
) -> None:
    """Prints how much is used of the quota NAME, or of every quota, in the current window."""
    with client_for(coordinator, security) as client:
        readings = client.quotas(name, labels=split_pairs(label, "--label"), top=top)
    if not readings:
        which = "such a quota" if name or label else "a quota"
        click.echo(f"no site has used {which} in its current window", err=True)
    elif as_json:
        click.echo("\n".join(json.dumps(json_fields(reading)) for reading in readings))
    else:
        rows = [["quota", *_FIGURES, "resets"], *map(_row, readings)]
        click.echo("\n".join(table_lines(rows, left=(0, len(rows[0]) - 1))))
