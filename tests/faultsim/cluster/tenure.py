"""One core, for one epoch of its shard. It carries out the core's effects, as `Runtime` does."""

import math

from coordinator.core import steps
from coordinator.core.records import DeposedError
from coordinator.storage.contract import TIMEOUT_SECONDS
from tallywire.errors import TallywireError
from tests.faultsim.ledger import require

_TICK = steps.Tick()


class Tenure:
    def __init__(self, node, shard, epoch, records, until):
        self.node, self.world, self.shard, self.epoch = node, node.world, shard, epoch
        self.core = self.world.new_core(records, node.now)
        self.receivers = {}
        self._row = self.world.database.rows[shard]
        self._askers = {}
        self._until = None
        self._wake_at = math.inf
        self._saves, self._saving = 0, None
        self._is_calling = self._is_closing = self._has_ended = False
        self.world.seen["takeover" if epoch > 1 else "first owner"] += 1
        self.lease(until)
        self.step(_TICK)

    def lease(self, until):
        if until != self._until:
            self._until = until
            self.step(steps.Leased(until))

    def ask(self, request, on_result):
        """`on_result` gets None for an error."""
        self._askers[request] = on_result
        self.step(request)

    def hand_over(self):
        self._is_closing = True
        self.step(steps.Stop())
        self._close_if_saved()

    def step(self, input):
        node, world, core = self.node, self.world, self.core
        effects = core.step(input, node.now, world.wall)
        if not core.deposed:
            row = self._row
            is_owner = row.epoch == self.epoch and row.owner and world.clock.now <= row.expires
            require(is_owner, "no two cores answer for one shard", node.address, self.shard)
        elif not self._has_ended:
            self._has_ended = True
            node.after(0, node.on_deposed, self)
        if effects.store is not None:
            self._call(effects.store)
        if effects.wake_at < self._wake_at:
            self._wake_at = effects.wake_at
            node.at(effects.wake_at, self._tick, effects.wake_at)
        for delivery in effects.deliveries:
            require(not (core.deposed and delivery.messages), "an old owner says nothing")
            if receive := self.receivers.get(delivery.stream):
                receive(self, delivery)
        for answer in effects.answers:
            require(answer.error or not core.deposed, "an old owner says nothing")
            self._askers.pop(answer.request)(None if answer.error else answer.result or ())
        for name in effects.changed:
            if counter := core.state.counters.by_name.get(name):
                world.truth.check_known(name, counter.books.known)

    def _tick(self, planned):
        if planned == self._wake_at:
            self._wake_at = math.inf
            self.step(_TICK)

    def _call(self, call):
        node, database = self.node, self.world.database
        if isinstance(call, steps.LookUp):
            answer, work = steps.LookedUp, (database.find, call.incarnations)
        elif isinstance(call, steps.SumWindows):
            answer, work = steps.Summed, (database.sum_windows, call.series, call.starts)
        else:
            self._saves += call.changes is not self._saving
            self._saving = call.changes
            answer, work = steps.Saved, (database.save, self._saves, call.changes)

        def on_result(result):
            is_own_trouble = answer is steps.Summed and not isinstance(result, DeposedError)
            has_failed = isinstance(result, TallywireError) and not is_own_trouble
            self._is_calling = False
            self.step(steps.StoreFailed(result) if has_failed else answer(result))
            if self._is_closing:
                self._close_if_saved(has_failed)

        self._is_calling = True
        arguments = (work[0], self.shard, self.epoch, *work[1:])
        if answer is steps.Saved and node.freezes_in_save:
            node.freeze_in_save(on_result, *arguments)
        else:
            node.call(TIMEOUT_SECONDS, on_result, *arguments)

    def _close_if_saved(self, has_failed=False):
        if has_failed or not self._is_calling:
            self._is_closing = False
            self.world.seen["shard handed over"] += 1
            self.lease(-math.inf)
            self.node.after(0, self.node.let_go, self.shard, self.epoch)
