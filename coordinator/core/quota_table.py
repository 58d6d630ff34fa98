"""The quotas, and their way to the store and back."""

import math

from coordinator.core.limits import MAX_ACCOUNTS, WINDOWS_A_SERIES, Limits
from coordinator.core.pending_writes import PendingWrites
from coordinator.core.quota import Escrow, Quota, Totals
from coordinator.core.records import Entries
from tallywire.errors import LimitError
from tallywire.series import checked_series
from tallywire.tables import shrink

# How far a site's clock may be ahead of the coordinator's, and behind it, for a window's grants.
AHEAD_SECONDS = 5
BEHIND_SECONDS = 60


def last_grant_at(start: int, end: float) -> float:
    return end + min(max(end - start, AHEAD_SECONDS), BEHIND_SECONDS)


class QuotaTable:
    """A window is forgotten once no site can get a grant for it."""

    def __init__(self, entries: Entries, limits: Limits, writes: PendingWrites) -> None:
        self.quotas: dict[tuple[str, int], Quota] = {}  # By key and start.
        self.by_site: dict[str, dict[Quota, Escrow]] = {}
        self.escrows = 0
        self.unguaranteed = 0  # The decisions of that kind that sites have told this run of.
        # The end of the last window that was forgotten, which a clock that steps back may reach.
        self.forgotten_until: float = (entries.get(("quotas", "")) or [0])[0]
        self._limits = limits
        self._writes = writes
        self._by_expiry: dict[float, list[Quota]] = {}
        self._restore(entries)

    def find(self, key: str, start: int, wall: float) -> Quota:
        """Makes it if need be. Raises LimitError or UsageError."""
        quota, end = self.quotas.get((key, start)), math.inf
        if quota is not None:
            end = quota.end
        elif window := checked_series(key).window:
            start, end = window.starting_near(start)
            quota = self.quotas.get((key, start))
        else:
            start, quota = 0, self.quotas.get((key, 0))
        if not start - AHEAD_SECONDS <= wall <= last_grant_at(start, end):
            raise LimitError("its clock is in another window than this site's; synchronise them")
        if quota is None:
            if len(self.quotas) >= (limit := WINDOWS_A_SERIES * self._limits.max_counters):
                raise LimitError(f"it has its limit of {limit} quotas; raise --max-counters")
            quota = self._add(Quota(key, start, end))
            quota.is_whole = end > self.forgotten_until
            self.note(quota)
        return quota

    def escrow(self, quota: Quota, site: str, number: int) -> Escrow | None:
        """None if a later allowance has taken its place."""
        escrow = quota.escrows.get(site)
        if escrow is not None and escrow.number >= number:
            return escrow if escrow.number == number else None
        if escrow is not None:
            self.settle(escrow)
        if self.escrows >= MAX_ACCOUNTS:
            raise LimitError(f"it has its limit of {MAX_ACCOUNTS} quotas times sites")
        return self._add_escrow(quota, site, number, Totals())

    def settle(self, escrow: Escrow) -> None:
        """Its site will not speak of it again."""
        self._remove_escrow(escrow)
        escrow.quota.settle(escrow)
        self.note(escrow.quota)

    def note(self, quota: Quota) -> None:
        end = None if quota.end == math.inf else quota.end
        self._writes.put("quota", _place(quota), [end, quota.limit, quota.is_whole, *quota.settled])

    def note_escrow(self, escrow: Escrow) -> None:
        if self._writes.durable:
            place = f"{_place(escrow.quota)}\n{escrow.site}"
            self._writes.put("escrow", place, [escrow.number, *escrow.totals])

    def sweep(self, steady_time: float, wall: float) -> None:
        is_crowded = len(self.quotas) > self._limits.max_counters
        time, before = wall if is_crowded else steady_time, len(self.quotas)
        for expiry in [each for each in self._by_expiry if each < time]:
            for quota in self._by_expiry.pop(expiry):
                if quota.is_asked:
                    self._by_expiry.setdefault(time, []).append(quota)
                else:
                    self._forget(quota)
        if len(self.quotas) < before:
            self._writes.put("quotas", "", [self.forgotten_until])
        if len(self.quotas) * 4 < before:
            shrink(self.quotas, *self.by_site.values())

    def _forget(self, quota: Quota) -> None:
        del self.quotas[quota.key, quota.start]
        self.forgotten_until = max(self.forgotten_until, quota.end)
        self._writes.put("quota", _place(quota), None)
        for escrow in list(quota.escrows.values()):
            self._remove_escrow(escrow)
            quota.settle(escrow)

    def _add(self, quota: Quota) -> Quota:
        self.quotas[quota.key, quota.start] = quota
        if quota.end < math.inf:
            self._by_expiry.setdefault(last_grant_at(quota.start, quota.end), []).append(quota)
        return quota

    def _add_escrow(self, quota: Quota, site: str, number: int, totals: Totals) -> Escrow:
        escrow = self.by_site.setdefault(site, {})[quota] = quota.add(site, number, totals)
        self.escrows += 1
        return escrow

    def _remove_escrow(self, escrow: Escrow) -> None:
        if escrow.stream is not None:
            del escrow.stream.escrows[escrow.number]
        self.escrows -= 1
        del self.by_site[escrow.site][escrow.quota]
        if not self.by_site[escrow.site]:
            del self.by_site[escrow.site]
        self._writes.put("escrow", f"{_place(escrow.quota)}\n{escrow.site}", None)

    def _restore(self, entries: Entries) -> None:
        for (kind, place), value in entries.items():
            if kind == "quota" and value:
                key, start = place.split("\n")
                end, limit, is_whole, *settled = value
                quota = self._add(Quota(key, int(start), math.inf if end is None else end))
                quota.limit, quota.is_whole, quota.settled = limit, is_whole, Totals(*settled)
                quota.spent = quota.settled.spent
        for (kind, place), value in entries.items():
            if kind == "escrow" and value:
                key, start, site = place.split("\n")
                totals = Totals(*value[1:])
                escrow = self._add_escrow(self.quotas[key, int(start)], site, value[0], totals)
                escrow.safe = totals.granted


def _place(quota: Quota) -> str:
    return f"{quota.key}\n{quota.start}"
