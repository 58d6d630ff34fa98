"""What a site says about quotas, and how it is answered."""

from coordinator.core.quota import Escrow, Quota, Tell
from coordinator.core.quota_table import AHEAD_SECONDS
from coordinator.core.state import State
from coordinator.core.stream import KnownSite, Stream
from tallywire import messages as m
from tallywire.errors import LimitError, UsageError
from tallywire.protocols.base import unexpected
from tallywire.windows import MAX_TIME

_POLL_SECONDS = 0.05


class QuotaTalk:
    """A grant is saved before it is sent, and what follows for its allowance waits behind it."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._table = state.quotas
        self._waiting: dict[Quota, None] = {}  # Those with requests that are not decided.

    def on_claim(self, stream: Stream, site: KnownSite, claim: m.Claim) -> None:
        numbers = (claim.number, claim.limit, claim.granted, *claim.needs)
        is_sound = len(claim.needs) <= m.MAX_NEEDS and all(claim.needs)
        if not (stream.generation and is_sound and max(numbers) <= m.MAX_TOTAL):
            raise unexpected(claim)
        escrow = stream.escrows.get(claim.number)
        if is_first := escrow is None:
            escrow = self._open(stream, site, claim)
        if escrow is None:
            return
        quota, state = escrow.quota, self._state
        limit, sites = quota.limit, len(state.sites.by_incarnation)
        self._table.unguaranteed += max(claim.unguaranteed - escrow.totals.unguaranteed, 0)
        tells = quota.on_claim(escrow, claim, is_first, sites if self._may_grant() else None)
        self._table.note_escrow(escrow)
        if quota.limit != limit:
            self._table.note(quota)
        if claim.is_last:
            del stream.escrows[claim.number]
            quota.on_away(escrow)
            state.writes.hold(stream, m.Grant(claim.number, is_last=True))
        elif is_first and not (claim.needs or claim.wanted):
            tells.append(Tell(escrow))
        if tells:
            self._tell(tells)
        self._decide(quota)

    def on_released(self, stream: Stream, message: m.Grant | m.Recall) -> None:
        escrow = stream.escrows.get(message.number)
        if escrow is None or not escrow.held_messages or getattr(message, "fault", None):
            return stream.send(message)
        escrow.held_messages -= 1
        return self._send(escrow, stream, message)

    def on_parted(self, stream: Stream) -> None:
        escrows, stream.escrows = stream.escrows.values(), {}
        for escrow in escrows:
            escrow.quota.on_away(escrow)
        for escrow in escrows:
            self._decide(escrow.quota)

    def on_departed(self, site: KnownSite) -> None:
        """It has had every allowance answered for the last time."""
        for escrow in list(self._table.by_site.get(site.incarnation, {}).values()):
            self._table.settle(escrow)

    def tick(self) -> None:
        waiting, self._waiting = self._waiting, {}
        for quota in waiting:
            self._decide(quota)

    def _open(self, stream: Stream, site: KnownSite, claim: m.Claim) -> Escrow | None:
        try:
            if not claim.series or claim.window_start > MAX_TIME:
                raise LimitError("it no longer has that window; synchronise the clocks")
            quota = self._table.find(claim.series, claim.window_start, self._state.wall)
            escrow = self._table.escrow(quota, site.incarnation, claim.number)
            if escrow is None:
                raise LimitError("a later allowance has taken this one's place")
        except (LimitError, UsageError) as error:
            # Behind whatever is held for that number.
            is_answer = bool(claim.needs or claim.wanted)
            fault = m.Grant(claim.number, 0, 0, is_answer, fault=str(error), is_last=claim.is_last)
            self._state.writes.hold(stream, fault)
            return None
        stream.escrows[claim.number] = escrow
        quota.on_online(escrow, stream)
        return escrow

    def _decide(self, quota: Quota) -> None:
        if not quota.is_asked:
            return
        state = self._state
        if self._may_grant():
            self._tell(quota.serve(len(state.sites.by_incarnation)))
            if not quota.is_asked:
                return
            for escrow in quota.recall():
                self._say(escrow, m.Recall(escrow.number))
            self._tell(quota.refuse(state.now))
            state.outbox.wake_by(quota.wake_at(state.now))
        else:
            state.outbox.wake_by(state.now + _POLL_SECONDS)
        if quota.is_asked:
            self._waiting[quota] = None

    def _may_grant(self) -> bool:
        return self._state.writes.durable or self._state.recovery.has_heard_all(self._state.now)

    def _tell(self, tells: list[Tell]) -> None:
        state = self._state
        for escrow, is_answer, is_refusal in tells:
            quota = escrow.quota
            is_older = quota.start < state.born + AHEAD_SECONDS
            spent = quota.spent - quota.reserved if is_refusal else quota.spent
            grant = m.Grant(
                escrow.number,
                escrow.totals.granted,
                min(max(spent, 0), m.MAX_TOTAL),
                is_answer,
                is_refusal,
                escrow in quota.holders,
                (is_older and state.recovery.lacks_allowances(quota.end)) or not quota.is_whole,
                len(state.sites.by_incarnation),
                ahead=0 if is_refusal else min(quota.ahead - escrow.ahead, m.MAX_TOTAL),
            )
            if escrow.totals.granted > escrow.safe:
                self._table.note_escrow(escrow)
            self._say(escrow, grant)

    def _say(self, escrow: Escrow, message: m.Grant | m.Recall) -> None:
        stream, writes = escrow.stream, self._state.writes
        assert stream is not None
        if writes.durable and (escrow.held_messages or escrow.totals.granted > escrow.safe):
            escrow.held_messages += 1
            writes.hold(stream, message)
        else:
            self._send(escrow, stream, message)

    def _send(self, escrow: Escrow, stream: Stream, message: m.Grant | m.Recall) -> None:
        stream.send(message)
        if isinstance(message, m.Grant):
            escrow.safe = max(escrow.safe, message.granted)
        else:
            escrow.quota.on_recall_sent(escrow, self._state.now)
            self._state.outbox.wake_by(escrow.quota.wake_at(self._state.now))
