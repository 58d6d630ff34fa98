"""A coordinator that has only just joined a cluster."""

import asyncio
import contextlib

from coordinator.core.limits import Limits
from coordinator.runtime.choice import choose
from coordinator.runtime.cluster import Cluster
from coordinator.runtime.commons import Commons
from coordinator.runtime.peers import Peers
from coordinator.runtime.queries import Queries
from coordinator.storage.postgres.database import Database
from tallywire import Site
from tallywire.protocols.settings import Settings
from tallywire.wire.security import Security
from tests.support.processes import free_address


def test_reads_that_come_before_it_knows_the_owners_wait_for_that(postgres, processes):
    owner = processes.coordinator("--database", url := postgres.new_database())
    with Site(owner.address) as site:
        site.counter("views").labels(page="a").inc(5)
        assert site.flush(60)

    async def join():
        with contextlib.closing(await Database(url).set_up(None)) as database:
            commons = Commons()
            peers = Peers(Security(), commons.complaints)
            node = Cluster(Settings(), Limits(), commons, database, peers)
            queries = Queries(node)
            assert queries.fault == "is starting"
            figures, (shards, *_), _ = await asyncio.gather(
                queries.sites(0, None), queries.status(), node.start(free_address())
            )
            assert (figures[1], shards[owner.address], queries.fault) == ([], [0], None)
            assert (await queries.readings.get(choose("views"))).estimate == 5
            await node.leave()
            await peers.close()

    asyncio.run(join())
