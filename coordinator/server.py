"""Puts the coordinator's parts together, and runs them until it is told to stop."""

import asyncio
import contextlib
import functools
import gc
import logging
import socket
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import uvloop

from coordinator.core.limits import Limits
from coordinator.core.records import StoreUnavailableError
from coordinator.rpc.server import serve_grpc
from coordinator.rpc.site_service import SiteService
from coordinator.runtime.commons import Commons
from coordinator.runtime.loop import Runtime
from coordinator.runtime.node import Node
from coordinator.runtime.queries import Queries
from coordinator.runtime.site_stream import SiteStream
from coordinator.storage.contract import Store
from coordinator.storage.memory import MemoryStore
from coordinator.storage.places import check_folder
from coordinator.storage.sqlite import SqliteStore
from coordinator.web.api import coordinator_app
from tallywire.errors import UsageError
from tallywire.process import stop_on_signals
from tallywire.protocols.registry import warning_for
from tallywire.protocols.settings import Settings
from tallywire.serving.http import serve_http
from tallywire.serving.rpc import require_certificate_for_ca
from tallywire.wire.address import Address
from tallywire.wire.security import Security

log = logging.getLogger("tallywire.coordinator")

GC_THRESHOLD = 20_000
RETRY_DATABASE_SECONDS = 0.5


@dataclass(frozen=True)
class Options:
    listen: Address
    http: Address
    settings: Settings
    security: Security = field(default_factory=Security)
    limits: Limits = field(default_factory=Limits)
    state_dir: str | None = None
    lab: bool = False
    database: str | None = field(default=None, repr=False)
    shards: int | None = None
    advertise: Address | None = None

    def __post_init__(self) -> None:
        check_folder(self.state_dir or "", "give it as --database, not as --state-dir")
        if self.database is None:
            if self.shards not in (None, 1) or self.advertise is not None:
                raise UsageError("--shards and --advertise are for a cluster; add --database")
        elif self.state_dir is not None:
            raise UsageError(
                "--database and --state-dir exclude each other; `tallywire migrate` moves the state"
            )
        elif self.lab:
            raise UsageError("--lab needs a coordinator that is on its own; drop --database")
        elif self.advertise and (self.advertise.is_wildcard or not self.advertise.port):
            raise UsageError(f"nobody can connect to {self.advertise}; advertise a host and a port")


class _Parts(NamedTuple):
    node: Node
    sites: Any  # The handler of their streams.
    # Once it listens, with the address that others are to use.
    start: Callable[[str], Awaitable[None]]
    stop: Callable[[], Awaitable[None]]  # While it still does.


def run(options: Options, on_ready: Callable[[Address, str], None] | None = None) -> None:
    """Serves until SIGTERM or SIGINT. `on_ready` is given the gRPC address and the HTTP URL."""
    require_certificate_for_ca(options.security)
    options.security.check_listener(options.listen)
    options.security.check_listener(options.http)
    # A collection keeps a few objects alive for each site. With the default threshold, the garbage
    # collector would walk them again and again, and then every account.
    gc.set_threshold(GC_THRESHOLD)
    uvloop.run(_serve(options, on_ready))


async def _serve(options: Options, on_ready: Callable[[Address, str], None] | None) -> None:
    stop, security, commons = stop_on_signals(), options.security, Commons()
    commons.failed.add_done_callback(lambda _: stop.set())
    async with contextlib.AsyncExitStack() as stack:
        serve = _alone if options.database is None else _in_a_cluster
        parts = await serve(options, commons, stack, stop)
        if parts is None:
            return
        queries = Queries(parts.node)
        url = await stack.enter_async_context(
            serve_http(coordinator_app(queries, security), options.http, security)
        )
        has_peers = options.database is not None
        address = await stack.enter_async_context(
            serve_grpc(queries, parts.sites, options.listen, security, options.lab, has_peers)
        )
        stack.push_async_callback(parts.stop)
        await parts.start(str(_advertised(options, address)))
        _announce(options, address, url)
        if on_ready:
            on_ready(address, url)
        await stop.wait()
    if commons.failed.done():
        raise commons.failed.result()
    log.info("stopped")


async def _alone(
    options: Options, commons: Commons, stack: contextlib.AsyncExitStack, stop: asyncio.Event
) -> _Parts:
    store: Store = MemoryStore() if options.state_dir is None else SqliteStore(options.state_dir)
    stack.push_async_callback(store.close)
    runtime = await Runtime.start(options.settings, options.limits, store, commons)
    runtime.deposed.add_done_callback(lambda _: stop.set())
    stack.push_async_callback(runtime.close)
    node = Node.alone(runtime)

    async def start(address: str) -> None:
        node.address = address

    async def end_streams() -> None:
        runtime.stop()

    sites = SiteService(functools.partial(SiteStream, runtime))
    return _Parts(node, sites.handler(), start, end_streams)


async def _in_a_cluster(
    options: Options, commons: Commons, stack: contextlib.AsyncExitStack, stop: asyncio.Event
) -> _Parts | None:
    """None if it was told to stop while it waited for the database."""
    # Loaded only here, as they need an optional package.
    from coordinator.rpc.cluster_site_service import ClusterSiteService
    from coordinator.runtime.cluster import Cluster
    from coordinator.runtime.peers import Peers
    from coordinator.storage.postgres.database import Database, RefusedError

    database = Database(options.database or "")
    stack.callback(database.close)
    while True:
        try:
            await database.set_up(options.shards)
            break
        except RefusedError:
            raise
        except StoreUnavailableError as error:
            commons.complaints.warn(f"{error}; waiting for it", time.monotonic())
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(stop.wait(), RETRY_DATABASE_SECONDS)
            return None
    peers = Peers(options.security, commons.complaints)
    stack.push_async_callback(peers.close)
    cluster = Cluster(options.settings, options.limits, commons, database, peers)
    log.info("state in %s; shards: %d", database.name, database.shards)
    return _Parts(
        cluster, ClusterSiteService(cluster, peers).handler(), cluster.start, cluster.leave
    )


def _advertised(options: Options, bound: Address) -> Address:
    if options.advertise is not None:
        return options.advertise
    return Address(socket.gethostname(), bound.port) if bound.is_wildcard else bound


def _announce(options: Options, address: Address, url: str) -> None:
    settings = options.settings
    if warning := warning_for(settings):
        log.warning("%s", warning)
    if not (options.state_dir or options.database):
        log.warning(
            "no --state-dir: a restart rebuilds the totals from the sites that are still running, "
            "and forgets deletions and the events of sites that have left or are lost"
        )
    log.info("protocol %s, epsilon %g", settings.protocol, settings.epsilon)
    log.info("gRPC on %s, HTTP on %s", address, url)
