"""The command `plan`."""

import dataclasses
import json

import click

from tallywire.cli.options import delta_option, epsilon_option, json_option, option
from tallywire.cli.tables import table_lines
from tallywire.messages import MAX_TOTAL
from tallywire.plan import MAX_SITES, Plan, make_plan


def _show(plan: Plan) -> None:
    click.echo(
        f"sites {plan.sites:,}, epsilon {plan.epsilon}, delta {plan.delta}, "
        f"events {plan.events:,} (at random sites)\n"
        f"c in use: {plan.c:.2f} in robust, {plan.lean_c:.2f} in lean; "
        f"the paper proves {plan.proven_c:.2f} for a round of robust\n"
    )
    rows = [("protocol", "messages", "bits", "broken by")] + [
        (each.protocol, f"{each.messages:,}", f"{each.bits:,}", ", ".join(each.broken_by))
        for each in plan.protocols
    ]
    click.echo("\n".join(table_lines(rows, left=(0, 3))))
    click.echo(f"\nfewest messages that no attack breaks: {plan.cheapest}")


@click.command()
@option(
    "--sites",
    type=click.IntRange(1, MAX_SITES),
    required=True,
    metavar="K",
    help="The sites that count.",
)
@epsilon_option
@delta_option
@option(
    "--events",
    type=click.IntRange(1, MAX_TOTAL),
    default=1_000_000,
    metavar="N",
    help="The events at all sites together.",
)
@json_option
def plan(sites: int, epsilon: float, delta: float, events: int, as_json: bool) -> None:
    """Predicts the messages and bits of each protocol, and names the cheapest safe one."""
    result = make_plan(sites, epsilon, delta, events)
    if as_json:
        click.echo(json.dumps(dataclasses.asdict(result)))
    else:
        _show(result)
