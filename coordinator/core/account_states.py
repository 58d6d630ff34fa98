"""The states of one counter's accounts. docs/architecture.md draws them."""

from tallywire.errors import PeerError
from tallywire.messages import ExactCount, Message, OpeningCount, ReportCount
from tallywire.protocols.account import Account, Outlet, Phase, Standing

AWAY, JOINING, OPENING, REPORTING, ASKED_COUNT, ASKED_EXACT = Phase
CLEAR, OWING, AWAITED, BEHIND, OVERDUE, PASSED_OVER = Standing

_STANDINGS = len(Standing)
_ANSWERS = {OPENING: OpeningCount, ASKED_COUNT: ReportCount, ASKED_EXACT: ExactCount}


class AccountStates:
    """Knows which site owes which count, and which is stale. Nothing else changes a state.

    A site is never asked again before it has answered. It is stale from when it goes away or is
    overdue, until a count that it gave after that is in the estimate.
    """

    __slots__ = ("_online", "_standings", "new", "stale")

    def __init__(self, online: dict[Account, None]) -> None:
        """It keeps `online` as the accounts that are not away, in the order in which they came."""
        self.stale: dict[Account, float] = {}  # Since when.
        self.new = 0  # The number of accounts that have yet to give their first count.
        self._online = online
        self._standings = [0] * _STANDINGS  # How many have each, other than CLEAR.

    @property
    def awaited(self) -> int:
        """The number of counts that the current collection lacks."""
        return self._standings[AWAITED] + self._standings[BEHIND]

    @property
    def expecting(self) -> bool:
        """Whether a site that is not overdue owes a count."""
        return bool(self._standings[OWING] or self.awaited)

    def on_created(self, account: Account) -> None:
        account.is_new = True
        self.new += 1

    def on_open(self, account: Account, collecting: bool, now: float) -> None:
        self._online[account] = None
        if account in self.stale:
            self.stale[account] = now  # It is back, and gets the full time to answer.
        self._move(account, JOINING, AWAITED if collecting and not account.is_new else OWING)

    def on_started(self, account: Account, outlet: Outlet) -> None:
        """A new account has come with its first count."""
        account.outlet = outlet
        self._online[account] = None
        account.is_new, account.phase = False, REPORTING
        self.new -= 1

    def on_saved(self, account: Account, outlet: Outlet) -> None:
        account.outlet = outlet
        self._move(account, OPENING, account.standing)

    def on_away(self, account: Account, now: float) -> None:
        account.outlet = None
        self._online.pop(account, None)
        self.stale.setdefault(account, now)
        self._move(account, AWAY, CLEAR)

    def on_retired(self, account: Account, now: float) -> None:
        self.on_away(account, now)
        del self.stale[account]
        self._stop_being_new(account)

    def on_collection_start(self, exact: bool) -> list[Account]:
        """Returns those to ask."""
        asked = []
        for account in self._online:
            if account.standing is CLEAR:
                self._move(account, ASKED_EXACT if exact else ASKED_COUNT, AWAITED)
                asked.append(account)
            elif account.standing is OWING:
                self._move(account, account.phase, BEHIND if exact else AWAITED)
            else:
                self._move(account, account.phase, PASSED_OVER)
        return asked

    def on_answer(self, account: Account, answer: Message, collecting_exactly: bool) -> bool:
        """Says whether to ask again, as the answer may be too old."""
        if _ANSWERS.get(account.phase) is not type(answer):
            raise PeerError(f"nobody asked for this {type(answer).__name__}")
        self._stop_being_new(account)
        if account.standing is BEHIND or account.standing is PASSED_OVER:
            # Passed over, it may be rounds old, with the error of all the samples since on top.
            self._move(account, ASKED_EXACT, AWAITED if collecting_exactly else OVERDUE)
            return True
        self._move(account, REPORTING, CLEAR)
        return False

    def on_count_taken(self, account: Account, now: float) -> None:
        """Its count has gone into the estimate on its own."""
        if account.standing is CLEAR:
            self.stale.pop(account, None)
        elif account in self.stale:
            self.stale[account] = now  # It has been asked again, and gets the full time to answer.

    def on_collection_end(self, swapped: list[Account], now: float) -> None:
        if self.stale:
            for account in swapped:
                if account.phase is REPORTING:
                    self.stale.pop(account, None)
        if self.awaited:
            for account in self._online:
                if account.standing is AWAITED or account.standing is BEHIND:
                    self.stale.setdefault(account, now)
                    self._move(account, account.phase, OVERDUE)

    def _stop_being_new(self, account: Account) -> None:
        self.new -= account.is_new
        account.is_new = False

    def _move(self, account: Account, phase: Phase, standing: Standing) -> None:
        self._standings[account.standing] -= 1
        self._standings[standing] += 1
        account.phase, account.standing = phase, standing
