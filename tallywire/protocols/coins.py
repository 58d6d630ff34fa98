"""Deciding which events are sampled."""

import math
import random
from array import array
from dataclasses import dataclass, field

COIN_KINDS = ("skip", "fresh")
DRAWS_AHEAD = 1024


@dataclass
class Chance:
    """A source of randomness that its users share, so that seeding it reaches all of them."""

    rng: random.Random = field(default_factory=random.SystemRandom)
    fresh: bool = False
    _ahead: "array[int]" = field(default_factory=lambda: array("Q"), init=False, repr=False)

    def seed(self, seed: str | None) -> None:
        self.rng = random.Random(seed) if seed else random.SystemRandom()

    def geometric(self, step: int) -> int:
        """The number of tosses up to and including the first success, at odds of 1 in `step`."""
        if step == 1:
            return 1
        return 1 + int(math.log(1.0 - self._uniform()) / math.log1p(-1 / step))

    def _uniform(self) -> float:
        if self.fresh or not isinstance(self.rng, random.SystemRandom):
            return self.rng.random()
        # Asking the system lets go of the interpreter's lock for an instant. That restarts the wait
        # of the threads that want it, so a busy thread that asked often would starve the link's.
        if not self._ahead:
            self._ahead.frombytes(self.rng.randbytes(DRAWS_AHEAD * self._ahead.itemsize))
        return (self._ahead.pop() >> 11) / 2**53


class Coins:
    """Samples each event with probability 1/step.

    `skip` coins keep the gap to the next sample. `fresh` coins throw away whatever they drew beyond
    the events at hand, which comes to a new toss for each event and leaves nothing in memory to
    peek at.
    """

    __slots__ = ("_chance", "_gap", "step")

    def __init__(self, chance: Chance, step: int) -> None:
        self._chance = chance
        self.step = step
        self._gap = 0  # Not drawn yet.

    def set_step(self, step: int) -> None:
        if step != self.step:
            self.step = step
            self._gap = 0

    @property
    def quiet(self) -> int:
        """The number of coming events that are already known to go unsampled."""
        if self._chance.fresh:
            return 0
        if not self._gap:
            self._gap = self._chance.geometric(self.step)
        return self._gap - 1

    def toss(self, events: int) -> int:
        """Tosses until the first sample, and returns its position from 1, or 0 if there is none."""
        gap = self._gap or self._chance.geometric(self.step)
        if gap <= events:
            self._gap = 0
            return gap
        self._gap = 0 if self._chance.fresh else gap - events
        return 0
