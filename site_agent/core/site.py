"""A whole site, without I/O."""

from collections.abc import Sequence

from site_agent.core.backoff import Backoff
from site_agent.core.handover import Handover
from site_agent.core.incarnation import MAX_COUNTERS, Incarnation, Snapshot
from site_agent.core.link import Link, LinkSettings
from site_agent.core.patience import CLOSE_PATIENCE_SECONDS, Patience
from tallywire.protocols.coins import Chance


class SiteCore:
    """Decides all that a site does. The agent and both simulations run it.

    Events go into `live`. `link` and `handover` each have a connection of their own, and are driven
    by their `step`. After `leave`, tick both.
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
        own, turns = self._backoffs = Backoff(chance), Backoff(chance, len(leftovers))
        self.link = Link(self.live, settings, chance, own, self.patience)
        self.handover = Handover(
            Link(Incarnation(left, has_ended=True), settings, chance, turns, self.patience)
            for left in leftovers
        )

    def leave(self, now: float, patience_seconds: float = CLOSE_PATIENCE_SECONDS) -> None:
        """Starts to hand in the final counts. Nothing may be counted after it."""
        if self.live.leaving:
            return
        self.live.reclaim_all()
        self.live.leaving = True
        self.live.retry_refused()
        self.patience.begin(now, patience_seconds)
        for backoff in self._backoffs:
            backoff.hurry()

    def shortfall(self) -> str | None:
        """Says what the coordinator lacks of this process's totals, once it has stopped trying."""
        live, peer = self.live, self.settings.peer
        if undelivered := live.undelivered:
            events = "event was" if undelivered == 1 else "events were"
            return f"{undelivered} {events} not delivered to {peer}"
        # A count that was sent may not have been saved. Only the goodbye's answer says so.
        if not live.handed_in and any(counter.half.total for counter in live.counters.values()):
            return f"the final counts were not confirmed by {peer}"
        return None
