"""A coordinator among others: it runs the shards that it has leases on, and asks the rest."""

import asyncio
import contextlib
import logging
import math
import secrets
from collections.abc import Coroutine
from typing import Any

from coordinator.core import steps
from coordinator.core.leases import LEASE_SECONDS, Changes, LeaseKeeper
from coordinator.core.limits import Limits
from coordinator.core.records import DeposedError, StoreUnavailableError
from coordinator.runtime.commons import HEALTH, OWNERS, Commons
from coordinator.runtime.loop import Runtime, clock, load_core
from coordinator.runtime.node import CutOffError, Node, ShardAwayError
from coordinator.runtime.peers import Peers
from coordinator.runtime.shard import Shard
from coordinator.runtime.views import Kind
from coordinator.storage.postgres.database import Database
from coordinator.storage.postgres.store import PostgresStore, saved_kinds
from tallywire.errors import TallywireError
from tallywire.messages import ShardMap
from tallywire.protocols.settings import Settings

log = logging.getLogger("tallywire.coordinator")

# How long a question waits for a shard to have an owner: a lease, and the time to load.
FAILOVER_SECONDS = LEASE_SECONDS + 3
RETRY_SECONDS = 0.1
# Every read asks every shard what it has under a name. After this, the database is asked instead.
KINDS_SECONDS = 0.5
# For a shard's last save, and for giving up the leases, when the process is told to stop.
LEAVE_SECONDS = 6.0
NO_DATABASE = "cannot reach the database"


class Cluster(Node):
    """Carries out what a LeaseKeeper decides. Each core checks its own lease at every step."""

    def __init__(
        self, settings: Settings, limits: Limits, commons: Commons, database: Database, peers: Peers
    ) -> None:
        super().__init__(settings, limits, commons)
        self.shards = database.shards
        self.map = ShardMap(("",) * self.shards, (0,) * self.shards)
        self._database = database
        self._peers = peers
        self._keeper = LeaseKeeper(secrets.token_hex(8))
        self._is_cut_off = False
        self._hurry = asyncio.Event()
        self.has_looked = asyncio.Event()  # Until then it cannot tell who owns what.
        self._beating: asyncio.Task[None] | None = None
        self._tasks: set[asyncio.Task[None]] = set()

    @property
    def fault(self) -> str | None:
        if not self.has_looked.is_set():
            return "is starting"
        return NO_DATABASE if self._is_cut_off else super().fault

    async def start(self, address: str) -> None:
        """Returns once it has heard from the database, or failed to."""
        self.address = address
        self._beating = self._spawn(self._keep_leases())
        self._beating.add_done_callback(lambda _: self.has_looked.set())
        await self.has_looked.wait()

    async def leave(self) -> None:
        """Saves its shards and gives them up, so that the others need not wait for the leases."""
        self._apply(Changes(to_hand_over=self._keeper.leave()))
        self._hurry.set()
        if self._beating is not None:
            await asyncio.wait([self._beating], timeout=0 if self._is_cut_off else LEAVE_SECONDS)
        self._apply(Changes(lost=list(self.local)))
        for task in list(self._tasks):
            task.cancel()

    async def coordinators(self) -> dict[str, list[int]]:
        await self.has_looked.wait()
        if self._is_cut_off:
            raise CutOffError(f"it {NO_DATABASE}; see its log")
        shards: dict[str, list[int]] = {each: [] for each in self._keeper.roll.addresses.values()}
        for shard, owner in enumerate(self.map.owners):
            shards.get(owner, []).append(shard)
        return shards

    async def ask(self, shard: int, question: str, arguments: tuple[Any, ...], waits: bool) -> Any:
        await self.has_looked.wait()
        deadline = clock() + FAILOVER_SECONDS * waits
        while True:
            with contextlib.suppress(DeposedError):
                if shard in self.local:
                    return await super().ask(shard, question, arguments, waits)
                if self.map.owners[shard] not in ("", self.address):
                    return await self._ask_owner(shard, question, arguments)
            if question == "kinds" and not self._is_cut_off:
                # Without these, no read of any other shard could tell that it is whole.
                with contextlib.suppress(StoreUnavailableError):
                    kinds = await saved_kinds(self._database, shard, *arguments)
                    return [Kind(window_id, keys is None, keys) for window_id, keys in kinds]
            if self._is_cut_off:
                raise CutOffError(f"it {NO_DATABASE}; see its log")
            if clock() >= deadline:
                raise ShardAwayError(
                    f"shard {shard} has no owner that answers; try again, or see `tallywire status`"
                )
            await asyncio.sleep(RETRY_SECONDS)

    def until_moved(self, shard: int) -> Coroutine[Any, Any, None]:
        """Ends when its owner is not the one at this call, which a task may start well after."""
        owner = (self.map.owners[shard], self.map.epochs[shard])

        async def wait() -> None:
            with self.commons.listening(OWNERS) as changed:
                while owner == (self.map.owners[shard], self.map.epochs[shard]):
                    await changed.wait()
                    changed.clear()

        return wait()

    async def _ask_owner(self, shard: int, question: str, arguments: tuple[Any, ...]) -> Any:
        """An owner that is frozen never answers, but it does lose its lease."""
        call = self._peers.ask(self.map.owners[shard], shard, question, arguments)
        answer, moved = asyncio.create_task(call), asyncio.create_task(self.until_moved(shard))
        try:
            seconds = KINDS_SECONDS if question == "kinds" else None
            await asyncio.wait(
                [answer, moved], timeout=seconds, return_when=asyncio.FIRST_COMPLETED
            )
            if not answer.done():
                raise DeposedError
            return answer.result()
        finally:
            answer.cancel()
            moved.cancel()

    async def _keep_leases(self) -> None:
        keeper = self._keeper
        # By then an earlier process at this address is off the roll.
        alone_from = clock() + 2 * LEASE_SECONDS
        while not keeper.has_left:
            try:
                roll = await self._database.beat(keeper.me, self.address, keeper.beat(clock()))
            except StoreUnavailableError as error:
                keeper.on_failure(clock())
                self._apply(Changes(lost=keeper.expire(clock())))
                # One failure is no outage, as when a pooler has dropped an idle connection.
                self._set_cut_off(clock() >= keeper.roll_until, error)
            else:
                self._apply(keeper.on_roll(roll, clock()))
                self._set_cut_off(False, None)
                if clock() >= alone_from and [*roll.addresses.values()].count(self.address) > 1:
                    self.commons.complaints.warn(
                        f"another coordinator also advertises {self.address}, so some shards "
                        "cannot be reached; give each its own --advertise",
                        clock(),
                    )
            if not self.has_looked.is_set():
                self.has_looked.set()
                self.commons.notify(HEALTH)
            self._hurry.clear()
            if not keeper.has_left and keeper.due_at > clock():
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._hurry.wait(), keeper.due_at - clock())

    def _set_cut_off(self, is_cut_off: bool, error: Exception | None) -> None:
        if is_cut_off != self._is_cut_off:
            self._is_cut_off = is_cut_off
            self.commons.notify(HEALTH)
            if is_cut_off:
                log.error("%s; until it is back, sites keep their counts", error)
            else:
                log.info("the database is back")

    def _apply(self, changes: Changes) -> None:
        held = self._keeper.held
        self.takeovers = self._keeper.takeovers
        for shard in changes.lost:
            if local := self.local.pop(shard, None):
                log.warning("lost the lease on shard %d", shard)
                local.runtime.step(steps.Leased(-math.inf))
        for shard, local in list(self.local.items()):
            local.runtime.step(steps.Leased(held[shard].until))
        for shard in changes.gained:
            self._spawn(self._run(shard, held[shard].epoch))
        for shard in changes.to_hand_over:
            if local := self.local.pop(shard, None):
                self._spawn(self._hand_over(shard, held[shard].epoch, local.runtime))
        self._publish()

    async def _run(self, shard: int, epoch: int) -> None:
        store = PostgresStore(self._database, shard, epoch)
        try:
            core = await load_core(self.settings, self.limits, store)
        except StoreUnavailableError as error:
            self.commons.complaints.warn(f"cannot load shard {shard}: {error}", clock())
            return self._let_go(shard, epoch)
        holding = self._keeper.held.get(shard)
        if holding is None or holding.epoch != epoch or holding.is_handing_over:
            return self._let_go(shard, epoch)
        runtime = Runtime(core, store, self.commons)
        runtime.step(steps.Leased(holding.until))
        local = self.local[shard] = Shard(runtime)
        log.info("took shard %d", shard)
        self._publish()
        with self._counts_in(core.state):
            await runtime.deposed
        if self.local.get(shard) is local:
            log.warning("lost the lease on shard %d", shard)
            del self.local[shard]
            self._let_go(shard, epoch)
        return None

    async def _hand_over(self, shard: int, epoch: int, runtime: Runtime) -> None:
        try:
            await runtime.close()
            log.info("handed over shard %d", shard)
        except TallywireError as error:
            log.warning("gave up shard %d without its last changes: %s", shard, error)
        runtime.step(steps.Leased(-math.inf))
        self._let_go(shard, epoch)

    def _let_go(self, shard: int, epoch: int) -> None:
        self._keeper.let_go(shard, epoch)
        self._hurry.set()
        self._publish()

    def _publish(self) -> None:
        roll = self._keeper.roll
        owners = self._keeper.owners(clock()) or [""] * self.shards
        epochs = [lease.epoch for lease in roll.leases] or [0] * self.shards
        heard = ShardMap(tuple(owners), tuple(epochs), tuple(sorted(self.local)), self.address)
        if heard != self.map:
            self.map = heard
            self._peers.keep_only(roll.addresses.values())
            self.commons.notify(OWNERS)
            self.commons.notify(HEALTH)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        async def guarded() -> None:
            with self.commons.fatal_on_error():
                await work

        self._tasks.add(task := asyncio.create_task(guarded()))
        task.add_done_callback(self._tasks.discard)
        return task
