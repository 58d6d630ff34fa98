"""A request against one or more quotas, while it is being decided."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from site_agent.core.allowance import Allowance
from site_agent.core.decision import Decision, Terms

# An allowance's `tally` has a place for each path, for those allowed and then for those refused.
PATHS = ("local", "asked", "outage")
LOCAL, ASKED, OUTAGE = range(3)
REFUSED = len(PATHS)


class Step(NamedTuple):
    """One quota of a request."""

    allowance: Allowance
    terms: Terms
    amount: int


@dataclass(eq=False, slots=True)
class Request:
    """It has reserved its amount in each step before the one that it is at."""

    asks: list[tuple[Terms, int]]
    amount: int
    started: float
    deadline: float
    steps: Sequence[Step] = ()
    position: int = 0
    path: int = LOCAL
    decision: Decision | None = None
    wake: Callable[[], object] | None = None  # Its caller's.

    @property
    def step(self) -> Step:
        return self.steps[self.position]

    @property
    def is_at_last_step(self) -> bool:
        return self.position == len(self.steps) - 1


def in_order(quotas: Sequence[Terms], amount: int) -> list[tuple[Terms, int]]:
    """A quota that is named twice is asked for twice as much, by the lower of its limits."""
    asks: dict[str, tuple[Terms, int]] = {}
    for terms in sorted(quotas, key=lambda terms: (terms.key, -terms.limit)):
        asks[terms.key] = (terms, amount + asks.get(terms.key, (terms, 0))[1])
    return list(asks.values())
