"""One coordinator's process. It carries out what its LeaseKeeper decides, as `Cluster` does."""

import math

from coordinator.core.leases import DRIFT, Changes, LeaseKeeper
from coordinator.core.records import DeposedError, StoreUnavailableError
from coordinator.runtime.cluster import LEAVE_SECONDS
from tallywire.messages import ShardMap
from tests.faultsim.cluster.tenure import Tenure

BEAT_SECONDS = 2.0  # After which a beat is given up.
_UNAVAILABLE = StoreUnavailableError("the database does not answer")


class Node:
    def __init__(self, world, address):
        self.world, self.clock, self.address = world, world.clock, address
        self.keeper = LeaseKeeper(f"{address}-{world.rng.getrandbits(24):06x}")
        self.local = {}  # The Tenure of each shard that it serves.
        self.sessions = {}
        self.map = ShardMap(("",) * world.shards, (0,) * world.shards)
        self.is_running, self.is_paused, self.is_cut_off = True, False, False
        self.no_database_until = self.no_sites_until = self.flaky_until = 0.0
        self.freezes_in_save = 0.0  # For so long, once its next save is on its way.
        self.fades_for = 0.0  # So long without the database, after a renewal that is answered late.
        self._rate = 1 + 0.999 * DRIFT * world.rng.choice((-1, -1, 0, 1, world.rng.uniform(-1, 1)))
        self._offset = 1_000 * world.rng.random()
        self._backlog = []
        self._beat_turn = 0
        self._plan_beat()

    @property
    def now(self):
        """By its own clock."""
        return self._offset + self._rate * self.clock.now

    @property
    def is_reachable(self):
        return self.is_running and not self.is_paused and self.clock.now >= self.no_sites_until

    def after(self, seconds, action, *arguments):
        self.clock.after(seconds, self.do, action, arguments)

    def at(self, time, action, *arguments):
        wait = (time - self._offset) / self._rate - self.clock.now
        self.clock.after(wait + 1e-9 if wait > 0 else 0, self.do, action, arguments)

    def do(self, action, arguments=()):
        if self.is_paused:
            self._backlog.append((action, arguments))
        elif self.is_running:
            action(*arguments)

    def pause(self, seconds):
        if not self.is_paused:
            self.is_paused = True
            self.clock.after(seconds, self.resume)

    def resume(self):
        backlog, self._backlog, self.is_paused = self._backlog, [], False
        self.world.rng.shuffle(backlog)
        for action, arguments in backlog:
            self.do(action, arguments)

    def terminate(self):
        if not self.keeper.is_leaving:
            self._apply(Changes(to_hand_over=self.keeper.leave()))
            self._plan_beat()
            self.after(0 if self.is_cut_off else LEAVE_SECONDS, self.kill)

    def kill(self):
        if self.is_running:
            self.is_running = False
            del self.world.nodes[self.address]
            self.cut_sessions()

    def cut_sessions(self):
        for session in self.sessions:
            session.connection.cut()

    def call(self, timeout_seconds, on_result, work, *arguments):
        """Calls the database. `on_result` gets what `work` returns, or an error."""
        world, now, rng = self.world, self.clock.now, self.world.rng
        if now < self.no_database_until:
            self.after(rng.choice((0.001, 0.3, timeout_seconds)), on_result, _UNAVAILABLE)
        elif now >= self.flaky_until:
            self.clock.after(world.delay(), self._commit, 0, on_result, work, arguments)
        elif (fate := rng.choice(("slow", "answer lost", "late", "late"))) == "slow":
            there, back = (rng.choice((0, rng.random())) * timeout_seconds / 2 for _ in range(2))
            self.clock.after(there, self._commit, back, on_result, work, arguments)
        else:
            world.seen[f"commit: {fate}"] += 1
            arrives = rng.choice((0.5, 3, 8)) * rng.random() if fate == "late" else 0
            if arrives and rng.random() < 0.5:
                world.stragglers.append(lambda: self._commit(0, None, work, arguments))
            else:
                self.clock.after(arrives, self._commit, 0, None, work, arguments)
            self.after(rng.choice((0.001, 0.001, timeout_seconds)), on_result, _UNAVAILABLE)

    def freeze_in_save(self, on_result, work, *arguments):
        """The save gets to the database at any time until it wakes."""
        seconds, self.freezes_in_save = self.freezes_in_save, 0.0
        self.world.seen["frozen in a save"] += 1
        self.clock.after(0, self.pause, seconds)
        arrives = self.world.rng.choice((0.001, seconds))
        self.clock.after(arrives, self._commit, 0, on_result, work, arguments)

    def let_go(self, shard, epoch):
        self.keeper.let_go(shard, epoch)
        self._plan_beat()
        self._publish()

    def on_deposed(self, tenure):
        if self.local.get(tenure.shard) is tenure:
            del self.local[tenure.shard]
            self.let_go(tenure.shard, tenure.epoch)

    def _commit(self, back_seconds, on_result, work, arguments):
        try:
            result = work(*arguments)
        except DeposedError as error:
            self.world.seen["fenced off"] += 1
            result = error
        if back_seconds:
            self.after(back_seconds, on_result, result)
        elif on_result:
            self.do(on_result, (result,))

    def _plan_beat(self):
        self._beat_turn += 1
        if self.keeper.due_at < math.inf:
            self.at(self.keeper.due_at, self._beat, self._beat_turn)

    def _beat(self, turn):
        if turn != self._beat_turn:
            return
        beat, work = self.keeper.beat(self.now), self.world.database.beat
        arguments = (self.keeper.me, self.address, beat)
        if self.fades_for and beat.renews:
            back = BEAT_SECONDS * self.world.rng.random()
            self.no_database_until, self.fades_for = self.clock.now + back + self.fades_for, 0.0
            self._commit(back, self._on_roll, work, arguments)
        else:
            self.call(BEAT_SECONDS, self._on_roll, work, *arguments)

    def _on_roll(self, roll):
        keeper, now = self.keeper, self.now
        if roll is _UNAVAILABLE:
            keeper.on_failure(now)
            self.is_cut_off = now >= keeper.roll_until
            self._apply(Changes(keeper.expire(now)))
        else:
            is_same = roll == keeper.roll and now < keeper.roll_until
            self.is_cut_off = False
            self._apply(keeper.on_roll(roll, now), is_same)
        if keeper.has_left:
            self.world.seen["coordinator left"] += 1
            self.kill()
        else:
            self._plan_beat()

    def _apply(self, changes, is_same_roll=False):
        held, local = self.keeper.held, self.local
        for shard in changes.lost:
            if tenure := local.pop(shard, None):
                tenure.lease(-math.inf)
        for shard, tenure in local.items():
            tenure.lease(held[shard].until)
        for shard in changes.gained:
            self._load(shard, held[shard].epoch)
        for shard in changes.to_hand_over:
            if tenure := local.pop(shard, None):
                tenure.hand_over()
        if changes.lost or changes.to_hand_over or not is_same_roll:
            self._publish()

    def _load(self, shard, epoch):
        def on_loaded(records):
            holding = self.keeper.held.get(shard)
            is_held = holding and holding.epoch == epoch and not holding.is_handing_over
            if records is _UNAVAILABLE or not is_held:
                self.let_go(shard, epoch)
            else:
                self.local[shard] = Tenure(self, shard, epoch, records, holding.until)
                self._publish()

        self.call(BEAT_SECONDS, on_loaded, self.world.database.load, shard)

    def _publish(self):
        keeper = self.keeper
        owners = tuple(keeper.owners(self.now)) or self.map.owners
        epochs = tuple([lease.epoch for lease in keeper.roll.leases]) or self.map.epochs
        heard = ShardMap(owners, epochs, tuple(sorted(self.local)), self.address)
        if heard != self.map:
            self.map = heard
            self.world.log(heard)
            for session in list(self.sessions):
                session.on_map(self)
