"""One run: events go to a target until there are enough, and everything is recorded."""

import collections
import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from adversary.record import Errors, Record, Row
from adversary.simulation import SimulatedCluster
from adversary.target import Batch, Target
from tallywire.errors import UsageError

# A batch is this fraction of ε of the count so far, too little to hide or add a visible error.
BATCH_FRACTION = 0.1
MAX_BATCH_ROWS = 20_000

# Work that pauses often, so that its driver can show progress, keep a pace, or run two at once.
Steps = Iterator[None]


@dataclass(frozen=True)
class Result:
    protocol: str
    sites: int
    epsilon: float
    seed: int | None
    events: int
    estimate: int
    errors: Errors
    messages: int
    bits: int
    bytes: int
    rounds: int
    seconds: float

    def as_json(self) -> dict[str, Any]:
        flat: dict[str, Any] = {}
        for name, value in dataclasses.asdict(self).items():
            flat |= (
                {k: round(v, 6) for k, v in value.items()} if name == "errors" else {name: value}
            )
        return flat


class Run:
    def __init__(self, target: Target, events: int, batch: int | None = None) -> None:
        """`batch` is the most events that may go in one injection."""
        self.target = target
        self.count = target.start
        self.end = target.start + events
        self.batch = batch
        self.record = Record(self._row())

    @property
    def left(self) -> int:
        return self.end - self.count

    @property
    def simulator(self) -> SimulatedCluster:
        if not isinstance(self.target, SimulatedCluster):
            raise UsageError("this strategy reads the sites' memory; add --simulate")
        return self.target

    def feed(self, site: int, limit: int | None = None) -> bool:
        """Feeds a site until it sends a message, or a limit is met. Says whether it sent one."""
        left = self.end - self.count
        most = min(left, limit or left, self.batch or left) if limit or self.batch else left
        events, reported = self.target.feed(site, most)
        self.count += events
        if reported or events == left:
            self.record.step(self._row())
        return reported

    def play(self, sites: Sequence[int]) -> Steps:
        """Single events at sites that are fixed in advance."""
        if isinstance(self.target, SimulatedCluster) and self.batch in (None, 1):
            before = self.count
            for position in self.target.play(sites):
                self.count = before + position
                self.record.step(self._row())
            self.count = before + len(sites)
            self.record.step(self._row())
            yield
            return
        position = 0
        while position < len(sites):
            part = sites[position : position + min(self._batch_weight(), self._batch_rows())]
            position += len(part)
            self._inject(Batch(singles=collections.Counter(part)), len(part))
            yield

    def play_weighted(self, events: Iterable[tuple[int, int]]) -> Steps:
        """Pairs of a site and a weight, fixed in advance."""
        weights: dict[int, list[int]] = {}
        total = rows = 0
        for site, weight in events:
            if rows and (total + weight > self._batch_weight() or rows >= self._batch_rows()):
                self._inject(Batch(weights=weights), total)
                weights, total, rows = {}, 0, 0
                yield
            if weight:
                weights.setdefault(site, []).append(weight)
                total += weight
                rows += 1
        if rows:
            self._inject(Batch(weights=weights), total)

    def result(self, seed: int | None, seconds: float) -> Result:
        target = self.target
        return Result(
            target.protocol,
            target.sites,
            target.epsilon,
            seed,
            self.count,
            target.estimate,
            self.record.errors(),
            *target.traffic,
            target.rounds,
            round(seconds, 3),
        )

    def _batch_weight(self) -> int:
        return max(1, int(BATCH_FRACTION * self.target.epsilon * self.count))

    def _batch_rows(self) -> int:
        return min(self.batch or MAX_BATCH_ROWS, MAX_BATCH_ROWS)

    def _inject(self, batch: Batch, events: int) -> None:
        self.target.inject(batch)
        self.count += events
        self.record.jump(self._row(), final=not self.left)

    def _row(self) -> Row:
        messages, bits, _ = self.target.traffic
        # Made after every message, and a named tuple's own constructor is slow.
        return tuple.__new__(Row, (self.count, self.target.estimate, messages, bits))
