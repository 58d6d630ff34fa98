"""How many standard deviations, c, the band must span to fail with probability δ."""

import math
from functools import lru_cache
from statistics import NormalDist

from tallywire.protocols.settings import Settings


def c_for(delta: float, sites: int) -> float:
    """The normal quantile, widened for the skew of a round that has only `sites` samples."""
    z = -NormalDist().inv_cdf(delta / 2)
    return max(z + (z * z - 1) / (3 * math.sqrt(sites)), z)


@lru_cache(maxsize=4096)
def c_in_use(settings: Settings, sites: int) -> float:
    if settings.c is not None:
        return settings.c
    if settings.horizon is None:
        return c_for(settings.delta, sites)
    # A round's worst moment fails twice as often as its last (the reflection principle). Rounds
    # get shorter as c grows, so c is a fixed point, which a few passes reach.
    c = c_for(settings.delta, sites)
    for _ in range(5):
        least_growth = settings.epsilon * math.sqrt(sites) / (2 * c)
        rounds = 1 + math.log(settings.horizon) / math.log1p(least_growth)
        c = c_for(settings.delta / (2 * rounds), sites)
    return c


def proven_c(delta: float, sites: int) -> float:
    """The least c at which the paper's bound for a round, 2·exp(−min(c²/8, c·√k/4)), is δ."""
    exponent = math.log(2 / delta)
    return max(math.sqrt(8 * exponent), 4 * exponent / math.sqrt(sites))
