"""The servers' own cores in memory, with a clock: allowances matter only if messages take time."""

import heapq
import itertools
import math
from collections.abc import Callable
from functools import partial

from adversary.quota.target import Score
from coordinator.core import steps
from coordinator.core.coordinator import CoordinatorCore
from coordinator.core.limits import Limits
from coordinator.core.records import Records
from coordinator.core.recovery import Start
from coordinator.core.stream import Stream
from coordinator.storage.contract import carry_out
from coordinator.storage.memory import MemoryStore, at_once
from site_agent.core import steps as site_steps
from site_agent.core.decision import Decision, Terms
from site_agent.core.incarnation import Snapshot
from site_agent.core.request import Request
from site_agent.core.site import SiteCore
from site_agent.core.stream import LINGER_SECONDS, LinkSettings
from tallywire.errors import TallywireError
from tallywire.messages import QUOTA_MESSAGES, Message, Recall
from tallywire.protocols.coins import Chance
from tallywire.protocols.settings import Settings

REQUESTS_A_SECOND = 20_000
# For a message in either direction, and for a save. So an answer takes three of these.
HOP_SECONDS = 0.001
# No request of a sound cluster waits this long.
PATIENCE_SECONDS = 10.0


class _Node:
    def __init__(self, name: str) -> None:
        settings = LinkSettings(name, linger_seconds=LINGER_SECONDS)
        self.core = SiteCore(Snapshot(name), settings, Chance())
        self.stream = Stream()
        self.wake_at = math.inf
        self.recalls = 0


class SimulatedQuota:
    """Requests come at a steady rate, whether or not earlier ones are still waiting."""

    def __init__(self, name: str, limit: int, sites: int, rate: int = REQUESTS_A_SECOND) -> None:
        self.score = Score(limit)
        self._terms = Terms(name, limit, timeout_seconds=math.inf)
        self._gap_seconds = 1 / rate
        self._now, self._wake_at = 0.0, math.inf
        self._agenda: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self._messages = 0
        self._waiting: dict[Request, int] = {}  # With the number of refusals before each.
        self._store = MemoryStore()
        start = Start(run=1, first_generation=0, durable=True, records=Records(history="whole"))
        self._coordinator = CoordinatorCore(Settings(), Limits(max_sites=sites), start)
        self._nodes = [_Node(f"site-{number}") for number in range(sites)]
        self._by_stream = {node.stream: node for node in self._nodes}
        self._step(steps.Tick())
        for node in self._nodes:
            self._step(steps.Connected(node.stream))
            self._step_site(node, site_steps.Connected())
        self._run_while(lambda: not self._nodes[-1].core.link.is_connected)

    @property
    def sites(self) -> int:
        return len(self._nodes)

    def feed(self, site: int, most: int) -> int:
        node, terms, requests = self._nodes[site], self._terms, 0
        desk, claims = node.core.desk, node.core.live.claims
        while requests < most:
            requests += 1
            self._run_until(self._now + self._gap_seconds)
            if (decision := desk.decide_at_once(terms, 1, self._now)) is not None:
                self._record(decision, self.score.refused)
            elif (request := desk.request([terms], 1, self._now)).decision is not None:
                self._record(request.decision, self.score.refused)
            else:
                request.wake = partial(self._on_decided, request)
                self._waiting[request] = self.score.refused
                self.score.waited += 1
            if claims.is_urgent:
                self._step_site(node, site_steps.Tick())
                break
        return requests

    def recalls(self, site: int) -> int:
        return self._nodes[site].recalls

    def finish(self) -> int:
        self._run_while(lambda: bool(self._waiting))
        return self._messages

    def _on_decided(self, request: Request) -> None:
        assert request.decision is not None
        self._record(request.decision, self._waiting.pop(request))

    def _record(self, decision: Decision, refused_before: int) -> None:
        score = self.score
        if not decision.allowed:
            score.refused += 1
            return
        score.admitted += 1
        score.refused_before_admitted = max(score.refused_before_admitted, refused_before)

    def _run_while(self, condition: Callable[[], bool]) -> None:
        deadline = self._now + PATIENCE_SECONDS
        while condition():
            if self._now > deadline:
                raise TallywireError("the simulated coordinator does not answer")
            self._run_until(self._now + HOP_SECONDS)

    def _run_until(self, time: float) -> None:
        while self._agenda and self._agenda[0][0] <= time:
            self._now, _, action = heapq.heappop(self._agenda)
            action()
        self._now = time

    def _at(self, time: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._agenda, (max(time, self._now), next(self._order), action))

    def _send(self, messages: list[Message], arrive: Callable[[], None]) -> None:
        self._messages += sum(type(message) in QUOTA_MESSAGES for message in messages)
        self._at(self._now + HOP_SECONDS, arrive)

    def _deliver(self, node: _Node, messages: list[Message]) -> None:
        node.recalls += sum(type(message) is Recall for message in messages)
        self._step_site(node, site_steps.Received(messages))

    def _step_site(self, node: _Node, input: site_steps.Input) -> None:
        effects, decided = node.core.link.step(input, self._now), node.core.desk.decided
        while decided:
            if wake := decided.pop().wake:
                wake()
        if messages := list(effects.send):
            self._send(messages, partial(self._step, steps.Received(node.stream, messages)))
            self._step_site(node, site_steps.Written(has_room=True))
        elif effects.wake_at < node.wake_at:
            node.wake_at = effects.wake_at
            self._at(node.wake_at, partial(self._wake_site, node))

    def _wake_site(self, node: _Node) -> None:
        if self._now >= node.wake_at:
            node.wake_at = math.inf
            self._step_site(node, site_steps.Tick())

    def _step(self, input: steps.Input) -> None:
        effects = self._coordinator.step(input, self._now)
        for stream, messages, ending, _ in effects.deliveries:
            if ending:
                raise TallywireError(f"the coordinator dismissed a site: {ending.reason}")
            self._send(messages, partial(self._deliver, self._by_stream[stream], messages))
        if effects.store is not None:
            result = at_once(carry_out(self._store, effects.store))
            self._at(self._now + HOP_SECONDS, partial(self._step, result))
        if effects.wake_at < self._wake_at:
            self._wake_at = effects.wake_at
            self._at(self._wake_at, self._wake)

    def _wake(self) -> None:
        if self._now >= self._wake_at:
            self._wake_at = math.inf
            self._step(steps.Tick())
