"""One connection to one coordinator of a cluster, which the links of several shards share."""

import math
from collections.abc import Sequence
from typing import Protocol

from site_agent.core import steps
from site_agent.core.backoff import Backoff
from site_agent.core.link import DIALING, FINISHED, Link
from site_agent.core.patience import Patience
from site_agent.core.shard_owners import ShardOwners, check
from site_agent.core.steps import Effects
from site_agent.core.stream import LinkSettings
from tallywire import messages as m
from tallywire.errors import PeerError
from tallywire.names import printable
from tallywire.protocols.coins import Chance

# While it has no stream: how often it asks for the map, and how long it stays with a coordinator
# that names another as the owner.
LOCATE_SECONDS = 2.0
DETOUR_SECONDS = 0.5
# After which a shard that nobody serves counts as an outage, and after which any map is believed.
UNSERVED_SECONDS = 1.0
DOUBT_SECONDS = 10.0
RETRY_MOVE_SECONDS = 0.05  # The map that says where a shard has gone may still be on its way.


class Board(Protocol):
    owners: ShardOwners
    settings: LinkSettings
    patience: Patience
    chance: Chance

    def on_map(self, heard: m.ShardMap, doubted: frozenset[int]) -> None: ...


class Trunk:
    """Steps like one link. Its links send in the same frames, and none waits for another's shard.

    It dials its `address` first and then any other, so it hears when its shards have moved. It is
    finished when it has no link left to run.
    """

    def __init__(self, board: Board, address: str, is_brief: bool = False) -> None:
        """One that `is_brief` hangs up whenever its link fails, so that another gets a turn."""
        self._is_brief = is_brief
        self.address = address
        self.by_shard: dict[int, Link] = {}
        self.has_finished = False
        self._board = board
        self._backoff = Backoff(board.chance)
        self._is_dialing = self._is_up = self._is_draining = False
        self._heard: m.ShardMap | None = None
        self._open: dict[int, Link | None] = {}  # None for a stream whose link has been moved.
        self._reading = self._writing = 0
        self._unsent: list[m.Message] = []
        self._saving: list[Link] = []
        self._waiting_since: dict[Link, float] = {}
        self._dialed_at = self._locate_at = self._give_up_at = math.inf
        self._must_reset = False
        self._now = 0.0
        self._effects = Effects()

    @property
    def links(self) -> Sequence[Link]:
        return list(self.by_shard.values())

    def hurry(self) -> None:
        self._backoff.hurry()

    def remove(self, shard: int) -> None:
        link = self.by_shard.pop(shard)
        if self._open.get(shard) is link:
            self._open[shard] = None
            link.restart()
        self._waiting_since.pop(link, None)
        link.hurry()

    def step(self, input: steps.Input, now: float) -> Effects:
        effects = self._effects = Effects()
        self._now = now
        try:
            self._handle(input)
        except PeerError as error:
            self._on_broken(f"cannot follow {self._board.settings.peer}: {error}")
        # After a write the driver reads first, as for a link.
        if not isinstance(input, steps.Written):
            self._tell_all(steps.Tick())
        if self._must_reset or (self._is_draining and not any(self._open.values())):
            self._hang_up()
        self._see_to_waiting_links()
        if all(link.state is FINISHED for link in self.by_shard.values()) and not effects.save:
            effects.hang_up = effects.finished = self.has_finished = True
        elif self._is_up:
            self._converse()
        elif not self._is_dialing:
            self._dial_when_due()
        effects.notices = tuple(dict.fromkeys(effects.notices))
        return effects

    def _handle(self, input: steps.Input) -> None:
        if isinstance(input, steps.Connected):
            self._is_dialing, self._is_up, self._locate_at = False, True, self._now
        elif isinstance(input, steps.Broken):
            self._on_broken(input.complaint)
        elif isinstance(input, steps.Received):
            self._on_received(input.messages)
        elif isinstance(input, steps.Saved):
            saving, self._saving = self._saving, []
            for link in saving:
                if link in self.by_shard.values():
                    self._tell(link, input)
        elif isinstance(input, steps.Written):
            self._tell_all(input)
        elif isinstance(input, steps.Draining):
            self._is_draining = any(self._open.values())
            self._tell_all(input)

    def _on_received(self, messages: Sequence[m.Message]) -> None:
        # A link with nothing in this frame still hears that the coordinator is there.
        runs: dict[int, list[m.Message]] = {shard: [] for shard in self._open}
        for message in messages:
            if isinstance(message, m.ShardSays):
                self._reading = message.number
            elif isinstance(message, m.ShardMap):
                self._on_map(message)
            elif isinstance(message, m.Ended):
                self._deliver(self._reading, runs.pop(self._reading, []))
                self._on_ended(message)
            elif self._reading in runs:
                runs[self._reading].append(message)
        for shard, run in runs.items():
            self._deliver(shard, run)

    def _deliver(self, shard: int, messages: list[m.Message]) -> None:
        if link := self._open.get(shard):
            self._tell(link, steps.Received(messages))

    def _on_ended(self, ended: m.Ended) -> None:
        if link := self._open.pop(self._reading, None):
            if ended.is_move:
                link.restart(self._now + RETRY_MOVE_SECONDS)
            else:
                cause = f"refused: {printable(ended.reason[:400])}" if ended.reason else "hung up"
                self._tell(link, steps.Broken(f"{self._board.settings.peer} {cause}"))

    def _on_map(self, heard: m.ShardMap) -> None:
        check(heard)
        before, self._heard = self._heard, heard
        self._give_up_at = math.inf
        since = self._waiting_since
        doubted = [
            s
            for s, link in self.by_shard.items()
            if since.get(link, math.inf) + DOUBT_SECONDS < self._now
        ]
        self._board.on_map(heard, frozenset(doubted))
        if any(heard.owners):
            self._board.patience.on_shard_moving()
        for shard, link in self.by_shard.items():
            if shard in heard.served and not (before and shard in before.served):
                link.hurry()

    def _on_broken(self, complaint: str) -> None:
        self._is_dialing, self._open = False, {}
        for link in self.by_shard.values():
            if link.state >= DIALING:
                self._tell(link, steps.Broken(complaint))
        self._hang_up()

    def _hang_up(self) -> None:
        for link in filter(None, self._open.values()):
            link.restart()
        self._effects.hang_up = True
        is_pressed = self._heard is not None or self._board.patience.is_closing
        self._backoff.on_failure(self._now, self._now - self._dialed_at, is_pressed)
        self._is_up = self._is_draining = self._must_reset = False
        self._open, self._unsent, self._heard = {}, [], None
        self._reading = self._writing = 0
        self._give_up_at = math.inf

    def _tell_all(self, input: steps.Input) -> None:
        for link in list(self.by_shard.values()):
            self._tell(link, input)

    def _tell(self, link: Link, input: steps.Input) -> None:
        own, effects = link.step(input, self._now), self._effects
        effects.notices += own.notices
        effects.wake_at = min(effects.wake_at, own.wake_at)
        if own.hang_up and self._open.get(link.shard) is link:
            self._open[link.shard] = None
            # Unless it is done, it has given up on the connection or on what came over it.
            self._must_reset |= link.state is not FINISHED
        self._must_reset |= own.hang_up and self._is_brief and self._is_up and link.state < FINISHED
        if own.save is not None:
            effects.save = own.save  # That saves the other shards' parts too.
            self._saving.append(link)
        if own.send and self._open.get(link.shard) is link:
            if link.shard != self._writing:
                self._writing = link.shard
                self._unsent.append(m.Shard(link.shard))
            self._unsent += own.send

    def _see_to_waiting_links(self) -> None:
        served = self._heard.served if self._heard and not self._is_draining else ()
        for shard, link in list(self.by_shard.items()):
            if link.state is not DIALING:
                if link.is_connected:
                    self._waiting_since.pop(link, None)
                continue
            since = self._waiting_since.setdefault(link, self._now)
            if shard in served and shard not in self._open:
                self._open[shard] = link
                self._tell(link, steps.Connected())
            elif shard in served:
                self._must_reset, self._effects.wake_at = True, self._now
            elif self._heard and self._now >= since + UNSERVED_SECONDS:
                peer = self._board.settings.peer
                cause = "one has no owner, or its owner does not answer; see `tallywire status`"
                self._tell(link, steps.Broken(f"cannot reach every shard of {peer}: {cause}"))
            elif self._now < since + UNSERVED_SECONDS:
                self._wake_by(since + UNSERVED_SECONDS)

    def _converse(self) -> None:
        effects, now = self._effects, self._now
        if not any(self._open.values()):
            self._wait_for_owner()
        if self._unsent and self._is_up and effects.save is None:
            is_chore = any(isinstance(message, m.ReceiptRequest) for message in self._unsent)
            self._tell_all(steps.Ride(is_chore))
        if self._unsent and effects.save is None:
            effects.send, self._unsent = self._unsent, []
        if self._must_reset:
            self._wake_by(now)

    def _wait_for_owner(self) -> None:
        now, heard = self._now, self._heard
        if now >= self._give_up_at:
            peer = self._board.settings.peer
            self._on_broken(f"cannot reach {peer}: it does not answer; check the network")
            return self._wake_by(self._backoff.dial_at)
        is_detour = (
            heard and self.address not in ("", heard.address) and self.address in heard.owners
        )
        if is_detour and now >= self._dialed_at + DETOUR_SECONDS:
            self._hang_up()
            return self._wake_by(self._backoff.dial_at)
        if now >= self._locate_at:
            self._locate_at = now + LOCATE_SECONDS
            self._give_up_at = min(self._give_up_at, now + m.ANSWER_SECONDS)
            self._unsent.append(m.Locate())
        detour_ends = self._dialed_at + DETOUR_SECONDS if is_detour else math.inf
        return self._wake_by(min(self._locate_at, self._give_up_at, detour_ends))

    def _dial_when_due(self) -> None:
        effects = self._effects
        if self._now >= self._backoff.dial_at and not (effects.hang_up or effects.save):
            effects.dial, effects.addresses = True, self._board.owners.to_try(self.address)
            self._is_dialing, self._dialed_at = True, self._now
        else:
            self._wake_by(max(self._backoff.dial_at, self._now))

    def _wake_by(self, time: float) -> None:
        self._effects.wake_at = min(self._effects.wake_at, time)
