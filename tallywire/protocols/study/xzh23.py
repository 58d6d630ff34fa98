"""`blocks` behind differential privacy: a reconstruction of Xiong, Zhu and Huang's protocol.

The published estimate hides when reports arrive, so watching it does not show where a block's
report was. The traffic still does. The constants are ours, calibrated by simulation.
"""

import math
import random

from tallywire.messages import Message
from tallywire.protocols.account import Account, Outgoing
from tallywire.protocols.books import Books
from tallywire.protocols.coins import Chance
from tallywire.protocols.settings import Settings
from tallywire.protocols.study.blocks import BlocksCoordinator

# Scales of Laplace noise, in units of the reports between releases.
THRESHOLD_NOISE = 0.1
QUERY_NOISE = 0.2
TREE_NOISE = 0.05
# Of the block in `blocks`: the rest of ε pays for the noise, and for the wait between releases.
BLOCK_FRACTION = 0.8
# A release still shows that one report has just come, and moving on then leaves half a block in
# the estimate. Releasing once in at least this many reports, over ε, keeps their sum under ε.
LEAST_RELEASE = 0.7


def _release_unit(sites: int, epsilon: float) -> float:
    return max(math.sqrt(sites), min(sites, LEAST_RELEASE / epsilon))


def block_fraction(sites: int, epsilon: float) -> float:
    """Of the block in `blocks`. Rarer releases need smaller ones, to lag no further."""
    return BLOCK_FRACTION * math.sqrt(sites) / _release_unit(sites, epsilon)


def _laplace(rng: random.Random, scale: float) -> float:
    return scale * (rng.expovariate(1) - rng.expovariate(1))


class _PrivateSum:
    """The number of reports in a round, released about once in `unit` of them, with noise."""

    def __init__(self, chance: Chance, unit: float) -> None:
        self.released = 0.0
        self._chance = chance
        self._unit = unit
        self._reports = 0
        self._waiting = 0
        self._releases = 0
        self._tree_noise: list[float] = []  # One for each binary digit of `_releases` that is set.
        self._threshold = self._draw_threshold()

    def add(self, reports: int) -> None:
        """AboveThreshold decides whether to release."""
        self._reports += reports
        self._waiting += reports
        if self._waiting + self._noise(QUERY_NOISE) >= self._threshold:
            self._release()

    def _release(self) -> None:
        """The binary-tree mechanism: a new node replaces those that it covers."""
        self._releases += 1
        del self._tree_noise[self._releases.bit_count() - 1 :]
        self._tree_noise.append(self._noise(TREE_NOISE))
        # Half a release's worth is added, as the estimate would otherwise always lag.
        self.released = self._reports + sum(self._tree_noise) + (self._unit - 1) / 2
        self._waiting = 0
        self._threshold = self._draw_threshold()

    def _draw_threshold(self) -> float:
        return self._unit + self._noise(THRESHOLD_NOISE)

    def _noise(self, scale: float) -> float:
        return _laplace(self._chance.rng, scale * self._unit)


class Xzh23Coordinator(BlocksCoordinator):
    def __init__(self, settings: Settings, books: Books, chance: Chance) -> None:
        super().__init__(settings, books, chance)
        self._private: _PrivateSum | None = None  # While blocks are single events, none is secret.
        self._reported = 0  # What this round's reports have added to the books.

    @property
    def estimate(self) -> int:
        if self._private is None:
            return self.books.estimate
        released = max(0, round(self._private.released * self.step))
        return self.books.estimate - self._reported + released

    def on_report(self, account: Account, message: Message) -> list[Outgoing]:
        count, step = self.add_samples(account, message)
        # A report from an earlier round has nothing left to hide.
        if self._private is not None and step == self.step:
            self._reported += count * step
            self._private.add(count)
        self.update_progress()
        return []

    def on_collection(self, swapped: list[Account], ends_round: bool) -> list[Outgoing]:
        outgoing = super().on_collection(swapped, ends_round)
        unit = _release_unit(self.books.sites, self.settings.epsilon)
        self._private = _PrivateSum(self.chance, unit) if self.step > 1 else None
        self._reported = 0
        return outgoing

    def block_size(self) -> float:
        return block_fraction(self.books.sites, self.settings.epsilon) * super().block_size()
