"""How many samples a round of `lean` can afford, and which step makes them cheapest.

After m samples of step s, the error has a variance of m·s·(s − 1). A round ends before
z·√variance + margin·(s − 1) outgrows ε times the estimate.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from statistics import NormalDist

from tallywire.protocols.settings import Settings, exponent_for, step_of

# Part of the protocol, whatever Welcome says. Powers of two would waste a quarter of a capped step.
P_GRID = 16
# Longer rounds would save little, and confirmed totals move only once a round.
MAX_GROWTH = 7.0
# The margin is calibrated from this many samples on.
MIN_SAMPLES = 5


@dataclass(frozen=True)
class Budget:
    """The rounds that suit some settings and a number of sites."""

    epsilon: float
    sites: int
    z: float
    margin: float  # In steps, for the skew of a sum of few gaps.
    step_share: float  # A round that starts at n has a step of about n·step_share.
    max_growth: float  # It ends by n·(1 + max_growth), even if the variance would allow more.
    c: float  # The band, in standard deviations, at the round's worst moment.
    lasting_rate: float  # What `rate` tends to. Small steps are cheaper than that.
    least_count: float  # Below this the step is 1, whatever the number of sites.

    def exponent(self, count: float) -> int:
        # The count may be an estimate that is ε too high.
        return exponent_for(1 + self.step_share * count / (1 + self.epsilon), P_GRID)

    def samples(self, count: float, step: int) -> int:
        """The samples in a round that starts from an exact count. Zero if the step is too big."""
        # A quadratic in √m. Without a root, the band grows faster than the deviation ever does.
        spread = self.z * math.sqrt(step * (step - 1))
        room = self.epsilon * count - self.margin * (step - 1)
        if room <= 0:
            return 0
        samples = self.max_growth * count / step
        discriminant = spread**2 - 4 * self.epsilon * step * room
        if discriminant > 0:
            samples = min(samples, (2 * room / (spread + math.sqrt(discriminant))) ** 2)
        return math.floor(samples)

    def rate(self, count: float, exponent: int) -> float:
        """The messages that it takes, at this step, for the count to grow by a factor of e."""
        if (step := step_of(exponent, P_GRID)) == 1:
            return count
        samples = self.samples(count, step)
        growth = math.log1p(samples * step / count)
        return (samples + 2 * self.sites) / growth if samples else math.inf

    def best_exponent(self, count: float) -> int:
        """Zero, for as long as it is cheaper to report every event."""
        exponent = self.exponent(count)
        return exponent if self.rate(count, exponent) < count else 0


@lru_cache(maxsize=4096)
def budget_for(settings: Settings, sites: int) -> Budget:
    epsilon, z, margin = settings.epsilon, settings.c, 0.0
    if z is None:
        # Two sides, and twice the chance on each: weights can preserve an error from any moment of
        # the round until the count at which it is read (the reflection principle).
        z = -NormalDist().inv_cdf(settings.delta / 4)
        margin = max(0.0, (z * z - 1) / 4, 0.4 * (z * z - 3))
    # With this many samples the count has doubled, and the band gains on the deviation from there.
    turning = (z / (2 * epsilon)) ** 2

    def band_in_steps(samples: float) -> float:
        return z * math.sqrt(min(samples, turning)) + margin

    def step_share(samples: float) -> float:
        return epsilon / (band_in_steps(samples) - epsilon * min(samples, turning))

    def growth(samples: float) -> float:
        return min(samples * step_share(samples), MAX_GROWTH)

    def rate(samples: float) -> float:
        return (growth(samples) / step_share(samples) + 2 * sites) / math.log1p(growth(samples))

    # Short rounds are cheapest when their samples cost about as much as their collection.
    best = min((max(MIN_SAMPLES, 2 * sites * 2 ** (i / 4)) for i in range(-16, 9)), key=rate)
    c = band_in_steps(best) / math.sqrt(min(best, turning))
    share, least = step_share(best), 1 / step_share(MIN_SAMPLES)
    return Budget(epsilon, sites, z, margin, share, max(1, growth(best)), c, rate(best), least)
