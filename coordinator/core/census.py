"""Tells the sites what a coordinator without this one's state would have to hear from."""

import math

from coordinator.core.state import State
from tallywire.messages import CHECKPOINTS, MAX_TOTAL, Census

# So that a large cluster that is growing does not spend its time on this.
SECONDS_A_SITE = 0.001


class CensusTaker:
    def __init__(self, state: State) -> None:
        self._state = state
        self._next_at = -math.inf

    def count(self) -> Census:
        sites, recovery = self._state.sites, self._state.recovery
        if sites.has_retired or recovery.is_incomplete:
            return Census(0, incomplete=True)
        needed = len(sites.by_incarnation) + max(
            recovery.missing_sites - len(recovery.returning), 0
        )
        return Census(min(needed, MAX_TOTAL), incomplete=False)

    def announce(self) -> None:
        """To those that were told otherwise. That it is incomplete is told at once, and once."""
        state, census = self._state, self.count()
        if state.now < self._next_at and not (census.incomplete and self._next_at < math.inf):
            return
        sites = state.sites.by_incarnation.values()
        for site in sites:
            stream = site.stream
            is_welcomed = stream and stream.census and CHECKPOINTS in stream.hello.features
            if stream and is_welcomed and stream.census != census:
                stream.census = census
                stream.send(census)
        is_final = state.sites.has_retired
        self._next_at = math.inf if is_final else state.now + SECONDS_A_SITE * len(sites)
