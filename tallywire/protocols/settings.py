"""The choices that fix a protocol's accuracy and cost."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

from tallywire.errors import UsageError

MAX_P_GRID = 64


@dataclass(frozen=True)
class Settings:
    protocol: str = "robust"
    epsilon: float = 0.01
    delta: float = 0.01
    c: float | None = None
    horizon: int | None = None
    p_grid: int = 1
    compact_counts: bool = False

    def __post_init__(self) -> None:
        # Written so that NaN fails each test.
        for flag, value in (("--epsilon", self.epsilon), ("--delta", self.delta)):
            if not 1e-12 <= value < 1:
                raise UsageError(f"{flag} is {value}; give a number from 1e-12 to below 1")
        if self.c is not None and not 1e-3 <= self.c <= 1e6:
            raise UsageError(f"--c is {self.c}; give a number from 0.001 to 1000000")
        if self.horizon is not None and not 1 <= self.horizon < 2**63:
            raise UsageError(f"--horizon is {self.horizon}; give a number of events below 2^63")
        if self.c is not None and self.horizon is not None:
            raise UsageError("--horizon chooses c, and so does --c; give one of them")
        if not 1 <= self.p_grid <= MAX_P_GRID:
            raise UsageError(f"--p-grid is {self.p_grid}; give a number from 1 to {MAX_P_GRID}")


@lru_cache(maxsize=64)
def as_ratio(epsilon: float) -> tuple[int, int]:
    """The decimal that the user wrote, as integers: floats misplace the edge of large bands."""
    return Fraction(repr(epsilon)).as_integer_ratio()


def band(estimate: int, epsilon: float) -> tuple[int, int]:
    """The lowest and the highest true total that the estimate is within ε of."""
    top, bottom = as_ratio(epsilon)
    return -(-estimate * bottom // (bottom + top)), estimate * bottom // (bottom - top)


def step_of(exponent: int, p_grid: int) -> int:
    """The number of events that one sample stands for."""
    doublings, part = divmod(exponent, p_grid)
    if not part:
        return 1 << doublings
    # Only 24 bits of the root are used, so that all platforms agree on the step.
    return (round(2 ** (part / p_grid + 24)) << doublings) >> 24


def max_exponent(p_grid: int) -> int:
    return 62 * p_grid


def exponent_for(step: float, p_grid: int) -> int:
    """The largest exponent whose step is no more than the one given."""
    if step <= 1:
        return 0
    return min(math.floor(p_grid * math.log2(step)), max_exponent(p_grid))
