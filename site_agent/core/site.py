"""A whole site, without I/O."""

from collections.abc import Sequence

from site_agent.core.backoff import Backoff
from site_agent.core.desk import Desk
from site_agent.core.handover import Handover
from site_agent.core.incarnation import MAX_COUNTERS, Incarnation, Snapshot
from site_agent.core.link import Link
from site_agent.core.patience import CLOSE_PATIENCE_SECONDS, Patience
from site_agent.core.stream import LinkSettings
from tallywire.protocols.coins import Chance


class SiteCore:
    """Decides all that a site does. The agent and both simulations run it.

    Events go into `live`, and requests to `desk`. `link` and `handover` each have a connection of
    their own, and are driven by their `step`. After `leave` or `flush`, tick them.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        settings: LinkSettings,
        chance: Chance,
        leftovers: Sequence[Snapshot] = (),
        max_counters: int = MAX_COUNTERS,
    ) -> None:
        """`leftovers` are what the state folder held at start-up."""
        self.settings = settings
        self.chance = chance
        self.patience = Patience()
        self.live = Incarnation(snapshot, max_counters)
        self.desk = self.live.claims.desk = Desk(lambda key: self.live.claims, max_counters)
        own, turns = self._backoffs = Backoff(chance), Backoff(chance, len(leftovers))
        self.link = Link(self.live, settings, chance, own, self.patience)
        self.handover = Handover(
            Link(Incarnation(left, has_ended=True), settings, chance, turns, self.patience)
            for left in leftovers
        )

    def advance(self, clock: float) -> None:
        """Tells it the time since the Unix epoch."""
        self.live.advance(clock)
        self.desk.advance(clock)

    def leave(self, now: float, patience_seconds: float = CLOSE_PATIENCE_SECONDS) -> None:
        """Starts to hand in the final counts. Nothing may be counted after it."""
        if self.live.leaving:
            return
        self.live.reclaim_all()
        self.desk.close()
        self.live.leaving = True
        self.live.retry_refused()
        self.patience.begin(now, patience_seconds)
        for backoff in self._backoffs:
            backoff.hurry()

    def flush(self) -> int:
        """Returns the value of `live.flushed` from which the coordinator has every total so far."""
        self.live.flushes += 1
        self.live.retry_refused()
        self._backoffs[0].hurry()
        return self.live.flushes

    def shortfall(self) -> str | None:
        """Says what the coordinator lacks of this process's totals, once it has stopped trying."""
        live, peer = self.live, self.settings.peer
        unsent, unconfirmed = live.shortfall()
        if unsent:
            more = f", which has not confirmed {unconfirmed} more" if unconfirmed else ""
            events = "event was" if unsent == 1 else "events were"
            return f"{unsent} {events} not delivered to {peer}{more}"
        doubt = f"the final counts were not confirmed by {peer}"
        if unconfirmed:
            return f"{doubt}, so up to {unconfirmed} events may be missing"
        # A total that it has confirmed may not have been saved. Only the goodbye's answer says so.
        has_counted = any(counter.half.total for counter in live.every_counter())
        return doubt if has_counted and not live.handed_in else None
