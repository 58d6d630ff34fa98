"""Hands in the totals that earlier processes left in the state folder."""

import math
from collections import deque
from collections.abc import Iterable, Sequence

from site_agent.core.link import Link
from site_agent.core.steps import Effects, Input
from site_agent.core.trunk import Board, Trunk


class Handover:
    """Steps like one link, and runs those of the earlier incarnations one after another.

    One that fails goes to the back: a copy is turned away for as long as its original runs.
    """

    def __init__(self, links: Iterable[Link], board: Board) -> None:
        self.queue = deque(links)
        self.links: Sequence[Link] = ()
        self._board = board
        self._trunks: dict[Link, Trunk] = {}  # In a cluster, each has a connection to itself.
        self._is_replaced = False

    def replace(self, links: Iterable[Link]) -> None:
        self.queue, self._trunks, self._is_replaced = deque(links), {}, True

    def step(self, input: Input, now: float) -> Effects:
        if not self.queue:
            return Effects(finished=True)
        link = self.queue[0]
        effects = Effects() if self._is_replaced else self._driver(link).step(input, now)
        if self._is_replaced:
            self._is_replaced = False
            return Effects(effects.notices, hang_up=True, wake_at=-math.inf)
        if effects.finished and link.incarnation.handed_in:
            self._trunks.pop(self.queue.popleft(), None)
            effects.finished, effects.wake_at = not self.queue, -math.inf
        elif effects.hang_up and not link.incarnation.handed_in:
            self.queue.rotate(-1)
        return effects

    def _driver(self, link: Link) -> Link | Trunk:
        addresses = self._board.owners.addresses
        if len(addresses) == 1:
            return link
        if (trunk := self._trunks.get(link)) is None:
            trunk = self._trunks[link] = Trunk(self._board, "", is_brief=True)
            trunk.by_shard[link.shard] = link
        trunk.address = addresses[link.shard]
        return trunk
