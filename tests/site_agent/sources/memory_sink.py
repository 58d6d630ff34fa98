from collections import Counter

from tallywire.names import name_fault
from tallywire.series import checked_series, name_of


class MemorySink:
    """A site's totals and bookmarks, with its rules for refusing a name."""

    def __init__(self, max_counters=10_000):
        self.totals = {}
        self.rejected = Counter()
        self.bookmarks = {}
        self.saved = None
        self._max_counters = max_counters

    def count(self, amounts, positions=None):
        refused = {}
        for name, amount in amounts.items():
            assert type(amount) is int and amount >= 0
            total = self.totals.get(name, 0) + amount
            if name_fault(name_of(name)):
                refused[name] = "bad_name"
            elif name not in self.totals and len(self.totals) >= self._max_counters:
                refused[name] = "counter_limit"
            elif total >= 2**63:
                refused[name] = "overflow"
            else:
                assert name in self.totals or checked_series(name)
                self.totals[name] = total
        merged = self.bookmarks | dict(positions or {})
        self.bookmarks = {key: value for key, value in merged.items() if value is not None}
        return refused

    def reject(self, reason, lines=1):
        assert lines > 0
        self.rejected[reason] += lines

    def positions(self):
        return self.bookmarks

    def save(self):
        self.saved = dict(self.bookmarks)

    @property
    def events(self):
        return sum(list(self.totals.values()))
