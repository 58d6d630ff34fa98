"""Tells the ledger of quotas what the coordinator hears and says on one stream."""

from coordinator.core.limits import FIRST_SITES_SECONDS
from tallywire import messages as m
from tests.faultsim.ledger import require


class QuotaSession:
    def __init__(self, world, stream, life):
        self._world, self._ledger = world, world.quotas
        self._stream, self._life = stream, life
        self._stated = {}  # What the site says that it was granted, by number.

    def on_received(self, messages):
        for claim in messages:
            if isinstance(claim, m.Claim):
                self._stated[claim.number] = claim.granted

    def on_handled(self, message):
        if isinstance(message, m.Claim) and message.number in self._stream.escrows:
            caller = self._ledger.callers[self._life.incarnation]
            window = caller.windows[message.number]
            # What it states in time is known again. An earlier allowance is not stated.
            if not window.has_new_grants and len(window.uses[caller].numbers) == 1:
                window.forgotten.discard(caller)

    def on_sent(self, message):
        if isinstance(message, m.Grant) and message.granted > self._stated[message.number]:
            world, site = self._world, self._life.incarnation
            window = self._ledger.callers[site].windows[message.number]
            window.has_new_grants = True
            if world.plan.store == "memory":
                age = world.clock.now - self._ledger.began
                require(age >= FIRST_SITES_SECONDS - 1e-6, "no grant before sites can return", age)
            elif world.disk and message.number in self._stream.escrows:
                key, start = window.name
                saved = world.disk.entries.get(("escrow", f"{key}\n{start}\n{site}"), (0, 0))
                is_saved = tuple(saved[:2]) >= (message.number, message.granted)
                require(is_saved, "a grant is saved before it is sent", message, saved)
