"""The shape of `lean`'s rounds: how much the count grows in each, and how large its step may be.

Rounds end at milestones that are a fixed factor apart, from a random start. Any count is therefore
equally likely to fall anywhere in its round, and fails at the round's average rate.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from statistics import NormalDist, fmean

from tallywire.protocols.settings import Settings

# The share of δ that the formula may spend. The rest covers what it leaves out.
DELTA_SHARE = 0.8
# Wider bands are treated as this one: a step is chosen from an estimate, which must be near.
MAX_EPSILON = 0.25
# Longer rounds would save little, and confirmed totals move only once a round.
MAX_GROWTH = 7.0
_PHASES = 48


@dataclass(frozen=True)
class Shape:
    sites: int  # The k that it suits.
    growth: float  # A round that starts at n ends at n·(1 + growth).
    c: float  # The band, in standard deviations, at the round's worst moment.
    step_share: float  # A round that starts at n has a step of at most 1 + n·step_share.

    def suits(self, sites: int) -> bool:
        """Wider than the gap between shapes, so that a k that wavers keeps its milestones."""
        return self.sites / 1.7 <= sites <= self.sites * 1.7


def shape_for(settings: Settings, sites: int) -> Shape:
    # The cost is flat around the best shape, so one for each power of two is enough.
    return _cheapest(settings.epsilon, settings.delta, settings.c, 1 << round(math.log2(sites)))


@lru_cache(maxsize=256)
def _cheapest(epsilon: float, delta: float, c: float | None, sites: int) -> Shape:
    epsilon = epsilon if c else min(epsilon, MAX_EPSILON)

    def shaped(growth: float) -> Shape:
        safe_c = c or _least_c(epsilon, delta * DELTA_SHARE, growth)
        return Shape(sites, growth, safe_c, _step_share(epsilon, safe_c, growth))

    def cost(shape: Shape) -> float:
        return (shape.growth / shape.step_share + 2 * sites) / math.log1p(shape.growth)

    # Short rounds are cheapest when their samples cost as much as their collection.
    guess = epsilon * math.sqrt(2 * sites) / (c or max(1, -NormalDist().inv_cdf(delta / 2)))
    growths = {min(guess * 2 ** (half / 2), MAX_GROWTH) for half in range(-1, 5)}
    return min(map(shaped, sorted(growths)), key=cost)


def _step_share(epsilon: float, c: float, growth: float) -> float:
    # The variance grows with the count, and the band's square with its square. So the worst moment
    # is the round's last, or the one at which the count has doubled.
    worst = min(growth, 1)
    return (epsilon * (1 + worst) / c) ** 2 / worst


def _least_c(epsilon: float, delta: float, growth: float) -> float:
    low, high = 1.0, 256.0
    while high > low * 1.002:
        c = math.sqrt(low * high)
        if _failure_rate(epsilon, growth, _step_share(epsilon, c, growth)) > delta:
            low = c
        else:
            high = c
    return high


def _failure_rate(epsilon: float, growth: float, step: float) -> float:
    """The share of a round that is spent outside the band. The round starts at a count of 1."""

    def outside(phase: float) -> float:
        samples = math.expm1(phase * math.log1p(growth)) // step
        # While the estimate stands there, the events so far are those of one more sample.
        reach = (1 + samples * step) * epsilon / step
        too_few = -_gamma_score(samples + 1, samples - reach / (1 + epsilon))
        too_many = _gamma_score(samples + 1, samples + reach / (1 - epsilon))
        return (math.erfc(too_few / math.sqrt(2)) + math.erfc(too_many / math.sqrt(2))) / 2

    return fmean(outside((i + 0.5) / _PHASES) for i in range(_PHASES))


def _gamma_score(shape: float, value: float) -> float:
    """The normal score of a value of a gamma distribution (Wilson and Hilferty)."""
    if value <= 0:
        return -math.inf
    return (math.cbrt(value / shape) - 1 + 1 / (9 * shape)) * 3 * math.sqrt(shape)
