"""Hands in the totals that earlier processes left in the state folder."""

import math
from collections import deque
from collections.abc import Iterable

from site_agent.core.link import Link
from site_agent.core.steps import Effects, Input


class Handover:
    """Steps like one link, and runs those of the earlier incarnations one after another.

    One that fails goes to the back: a copy is turned away for as long as its original runs.
    """

    def __init__(self, links: Iterable[Link]) -> None:
        self.links = deque(links)

    def step(self, input: Input, now: float) -> Effects:
        if not self.links:
            return Effects(finished=True)
        link = self.links[0]
        effects = link.step(input, now)
        if effects.finished and link.incarnation.handed_in:
            self.links.popleft()
            effects.finished, effects.wake_at = not self.links, -math.inf
        elif effects.hang_up and not link.incarnation.handed_in:
            self.links.rotate(-1)
        return effects
