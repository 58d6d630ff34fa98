"""Carries out the effects of one run of the coordinator, and checks it after every step."""

import math
from dataclasses import dataclass

from coordinator.core import steps
from coordinator.core.coordinator import CoordinatorCore
from coordinator.core.counter import GlobalCounter
from coordinator.core.records import StoreUnavailableError
from coordinator.core.recovery import Start
from coordinator.storage.contract import TIMEOUT_SECONDS, carry_out
from tallywire.reading import Reading
from tallywire.series import is_plain
from tests.faultsim.audit import audit_counter, audit_sites, audit_timers
from tests.faultsim.ledger import require
from tests.faultsim.series.reader import Reader


@dataclass(eq=False)
class ExactRead:
    counter: GlobalCounter
    due: dict  # What it has to cover.
    since: float
    reading: Reading | None = None


class Server:
    def __init__(self, world, settings, limits, store):
        self.world, self.clock, self.ledger = world, world.clock, world.ledger
        self.store = store
        self.running = True
        self.sessions = {}
        self.requests = {}
        self._call = None
        self._wake_at = math.inf
        now, records = self.clock.now, world.complete(store.load())
        run, wall = 1 + world.rng.getrandbits(62), world.wall
        start = Start(run, int(wall * 1e6), now, store.durable, records, wall)
        self.core = CoordinatorCore(settings, limits, start)
        self.state = self.core.state
        self.reader = Reader(self)
        self.state.counters.chance.rng = world.rng
        self._watch_conversations()
        self.ledger.history.on_start(now)
        self.ledger.roll_back(records, lambda incarnation: self.find(incarnation).sites)
        saved = {d.name: d.generation for d in records.deletions if not is_plain(d.name)}
        world.series.roll_back(run, wall, saved)
        world.series.on_restored({site.incarnation for site in records.sites}, self.ledger.left)
        self.step(steps.Tick())
        for counter in self.counters.values():
            self._check(counter)

    @property
    def counters(self):
        """The plain ones."""
        return {name: c for name, c in self.state.counters.by_name.items() if is_plain(name)}

    @property
    def is_idle(self):
        state, counters = self.state, self.state.counters.by_name.values()
        recovering = any(state.recovery.expects_sites(c, self.clock.now) for c in counters)
        return state.store.is_idle and all(c.at_rest for c in counters) and not recovering

    def find(self, *incarnations):
        return self.world.complete(self.store.find(incarnations, 60))

    def reading(self, name):
        return self.state.reading(self.counters[name])

    def crash(self):
        self.running = False
        if self._call and self.world.rng.random() < 0.5:
            self._carry_out(self._call)  # It reached the disk, and nobody heard.
        for session in self.sessions.values():
            session.connection.cut()
        self.world.complete(self.store.close())

    def set_limits(self, limits):
        self.state.limits = self.state.series.limits = self.state.quotas._limits = limits

    def ask(self, request, on_answer):
        self.requests[request] = on_answer
        self.step(request)

    def read_exactly(self, counter):
        request = steps.ReadExactly([counter.name])
        read = self.requests[request] = ExactRead(
            counter, self.ledger.true_totals(counter), self.clock.now
        )
        self.step(request)
        return read

    def delete(self, counter):
        request = steps.Delete(counter.name)
        self.requests[request] = counter
        self.step(request)
        if not self.state.counters.holds(counter):
            self.ledger.deleted[counter.name] = counter.generation
        audit_sites(self.state)

    def write_off(self, name):
        self.requests[request := steps.WriteOff(name)] = None
        self.step(request)

    def step(self, input):
        if not self.running:
            return
        effects = self.core.step(input, self.clock.now, self.world.wall)
        if isinstance(input, steps.Tick):
            self.world.series.on_sweep(self.state.sites.by_incarnation, self.world.wall)
        for request in self.requests:
            if isinstance(request, (steps.WriteOff, steps.WriteOffSeries)):
                self.world.series.on_write_off()
            if isinstance(request, steps.WriteOff):
                self._excuse(request.name)
        for delivery in effects.deliveries:
            self.sessions[delivery.stream].deliver(delivery)
        for _, text in effects.notices:
            self.world.log("coordinator logs:", text)
        for answer in effects.answers:
            self._on_answer(answer)
        # A save moves the confirmed totals, which are no part of a reading.
        for name in self.counters if isinstance(input, steps.Saved) else effects.changed:
            if is_plain(name) and (counter := self.state.counters.by_name.get(name)):
                self._check(counter)
        for name in effects.changed:
            self.reader.check_name(name)
        if isinstance(input, steps.StoreFailed):
            waiting = [session.life for session in self.sessions.values() if session.paused]
            require(not waiting, "no greeting waits for a store that has failed", waiting)
        audit_timers(self.state, effects.wake_at)
        if effects.store is not None:
            self._call = effects.store
            self._begin_call()
        if effects.wake_at != self._wake_at:
            self._wake_at = effects.wake_at
            self.clock.after(max(self._wake_at - self.clock.now, 0) + 1e-9, self._tick)

    def _excuse(self, name):
        """A write-off takes effect at some step between its request and its answer."""
        counters = [c for c in self.counters.values() if name in (None, c.name)]
        self.ledger.write_off(counters, self.state.sites.by_incarnation)
        self.ledger.history.on_write_off(name)

    def _watch_conversations(self):
        """A message can wait in the core, and the ledger has to know when it is handled."""
        conversation = self.core._conversation
        receive = conversation.receive

        def watched(stream, messages):
            session = self.sessions[stream]
            if stream.site is not None:
                self.ledger.unfinished.add(session.life)
                self.ledger.history.admitted.add(session.life)
                if session.has_whole_frame:
                    self.ledger.history.back.add(session.life)
            for message in messages:
                if stream.site is not None:
                    receive(stream, [message])
                    session.on_handled(message)

        conversation.receive = watched

    def _tick(self):
        if self.clock.now >= self._wake_at:
            self._wake_at = math.inf
            self.step(steps.Tick())

    def _check(self, counter):
        state = self.state
        self.ledger.check_counter(
            counter, state.writes.confirmed(counter), state.reading(counter), self.clock.now
        )
        audit_counter(state, counter)

    def _on_answer(self, answer):
        asked = self.requests.pop(answer.request)
        if callable(asked):
            self.clock.after(0, lambda: self.running and asked(answer))
        elif isinstance(answer.request, steps.Delete):
            if answer.error is None:
                saved = self.ledger.deleted_for_good
                saved[asked.name] = max(saved.get(asked.name, 0), asked.generation)
        elif isinstance(answer.request, steps.WriteOff):
            self.world.seen["failed write-off" if answer.error else "write-off"] += 1
        elif answer.result and self.state.counters.holds(asked.counter):
            (asked.reading,) = answer.result
            self.world.seen["exact read" if asked.reading.exact else "inexact read"] += 1
            if asked.reading.exact:
                self.ledger.check_exact(asked.counter, asked.reading, asked.due, asked.since)

    def _begin_call(self):
        world = self.world
        seconds = max(world.delay(), world.store_hangs_until - self.clock.now)
        if self.store.durable and seconds > TIMEOUT_SECONDS:
            world.seen["store timed out"] += 1
            self.clock.after(TIMEOUT_SECONDS, self._finish_call, True)
        else:
            self.clock.after(seconds if self.store.durable else 0, self._finish_call, False)

    def _finish_call(self, timed_out):
        if not self.running:
            return
        call, self._call, rng = self._call, None, self.world.rng
        failing = self.store.durable and self.clock.now < self.world.disk_full_until
        if failing and isinstance(call, steps.LookUp):
            failing = rng.random() < 0.5
        if isinstance(call, steps.SumWindows):
            failure = steps.Summed(StoreUnavailableError("it timed out"))
            self.step(failure if timed_out else self._carry_out(call))
            return
        if not (failing or timed_out):
            self.step(self._carry_out(call))
            return
        self.world.seen["failed save" if isinstance(call, steps.Save) else "failed look-up"] += 1
        if rng.random() < 0.3:
            self._carry_out(call)  # It ran out of time, and happened all the same.
        self.step(steps.StoreFailed(StoreUnavailableError("the disk is full")))

    def _carry_out(self, call):
        result = self.world.complete(carry_out(self.store, call))
        if isinstance(call, steps.Save):
            sites = call.changes.sites
            self.ledger.retired.update(site.incarnation for site in sites if site.state != "active")
            if any(site.state == "lost" for site in sites):
                self.world.seen["lost site"] += 1
                self.ledger.any_lost = True
                audit_sites(self.state)
        elif isinstance(call, steps.LookUp):
            self.world.seen.update(
                f"return of a {s.state} site" for s in result.found.sites.values()
            )
        return result
