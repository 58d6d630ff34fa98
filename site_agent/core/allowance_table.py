"""A site's open allowances, and which of them makes room for a new one."""

import itertools
from collections import OrderedDict
from collections.abc import Iterable

from site_agent.core.allowance import Allowance
from site_agent.core.calendar import Span
from site_agent.core.claims import Claims
from site_agent.core.decision import Terms
from site_agent.core.request import PATHS
from tallywire.series import name_of

OTHER_NAMES = "(others)"
_EVICTION_TRIES = 8


class AllowanceTable:
    """Only lists them. The desk closes them, as requests may be waiting."""

    def __init__(self, most: int) -> None:
        self.most = most
        self.by_key: OrderedDict[str, Allowance] = OrderedDict()
        self.tallies: dict[str, list[int]] = {}  # By name.
        self.windowed: set[Claims] = set()  # Those that have had an allowance with a window.
        self._numbers = itertools.count(1)
        self._spans: dict[Span, dict[Allowance, None]] = {}
        self._evicted: OrderedDict[tuple[str, Span | None], int] = OrderedDict()  # Their use.

    def make(self, terms: Terms, span: Span | None, claims: Claims) -> Allowance:
        """It is not listed until `add`."""
        name = name_of(terms.key)
        name = name if name in self.tallies or len(self.tallies) < self.most else OTHER_NAMES
        tally = self.tallies.setdefault(name, [0] * (2 * len(PATHS)))
        allowance = Allowance(next(self._numbers), terms, span, claims, tally)
        allowance.used_before = self._evicted.pop((terms.key, span), 0)
        return allowance

    def add(self, allowance: Allowance) -> None:
        self.by_key[allowance.terms.key] = allowance
        if allowance.span is not None:
            self._spans.setdefault(allowance.span, {})[allowance] = None
            self.windowed.add(allowance.claims)

    def remove(self, allowance: Allowance) -> None:
        del self.by_key[allowance.terms.key]
        if (span := allowance.span) is not None:
            del self._spans[span][allowance]
            if not self._spans[span]:
                del self._spans[span]

    def within(self, spans: Iterable[Span]) -> list[Allowance]:
        return [each for span in spans for each in self._spans.get(span, ())]

    def evict(self, spared: set[str]) -> Allowance | None:
        """The first that has had no request since it was last passed over, or else any idle one."""
        for tries in range(_EVICTION_TRIES, -_EVICTION_TRIES, -1):
            key, allowance = next(iter(self.by_key.items()))
            seen, allowance.seen = allowance.seen, allowance.taken + allowance.refused
            is_idle = not (allowance.waiting or allowance.reserved) and any(allowance.totals)
            if is_idle and key not in spared and (seen == allowance.seen or tries <= 0):
                allowance.claims.has_closed_early = True
                self._evicted[key, allowance.span] = allowance.used_before + allowance.used
                if len(self._evicted) > self.most:
                    self._evicted.popitem(last=False)
                return allowance
            self.by_key.move_to_end(key)
        return None
