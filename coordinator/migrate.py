"""The command `migrate`."""

import asyncio
import time
from collections.abc import Iterable
from typing import Protocol

import click

from coordinator.core.records import Dump
from coordinator.core.resharding import merge, spread
from coordinator.storage.places import check_folder
from coordinator.storage.sqlite_transfer import FolderTransfer
from tallywire.cli.options import option
from tallywire.errors import UsageError
from tallywire.messages import MAX_SHARDS


class Transfer(Protocol):
    """A place for stopped state. Both calls raise TallywireError."""

    name: str

    async def read(self) -> list[Dump]:
        """Every shard, in order. It changes nothing, and refuses state that is in use."""

    async def write(self, dumps: Iterable[Dump], shards: int) -> None:
        """All or nothing. It refuses a place that holds state."""


def _transfer_for(place: str) -> Transfer:
    if "://" not in place:
        return FolderTransfer(check_folder(place, "write postgresql://USER@HOST:PORT/NAME"))
    # Only now, as it needs the `postgres` extra.
    from coordinator.storage.postgres.transfer import DatabaseTransfer

    return DatabaseTransfer(place)


async def _migrate(source: Transfer, target: Transfer, shards: int | None) -> str:
    dumps = await source.read()
    shards = shards or len(dumps)
    whole = merge(dumps, time.time())
    await target.write(spread(whole, shards), shards)
    records = whole.records
    windowed = {(total.family, total.labels) for total in records.window_totals}
    return (
        f"copied {source.name} to {target.name} (series: {len(records.counters) + len(windowed):,},"
        f" sites: {len(records.sites):,}, shards: {shards})"
    )


@click.command()
@option("--from", "source", metavar="DIR|URL", required=True, help="It is left as it is.")
@option("--to", "target", metavar="DIR|URL", required=True, help="It must hold no state.")
@option(
    "--shards",
    type=click.IntRange(1, MAX_SHARDS),
    help="How many the new database has.  [default: as many as the source]",
)
def migrate(source: str, target: str, shards: int | None) -> None:
    """Copies stopped coordinators' state to a new folder or database."""
    reader, writer = _transfer_for(source), _transfer_for(target)
    if isinstance(writer, FolderTransfer):
        if shards not in (None, 1):
            raise UsageError("a state folder has one shard; drop --shards, or name a database")
        shards = 1
    click.echo(asyncio.run(_migrate(reader, writer, shards)))
