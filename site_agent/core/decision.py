"""What a caller asks of a quota, and the answer."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

OnOutage = Literal["deny", "local", "allow"]


class Terms(NamedTuple):
    """One caller's view of a quota. The limit is no part of the series."""

    key: str
    limit: int
    on_outage: OnOutage = "deny"
    timeout_seconds: float = 1.0


class Decision:
    """Whether a request may go ahead. It is true if so.

    `remaining` is the site's best knowledge of what is left of the `limit`. `retry_after` is 0 when
    it is allowed, and None when waiting cannot help. `reset_after` is the time to the end of the
    window, if there is one. Both are in seconds. Unless it is `guaranteed`, it was made without the
    coordinator, or by one that may have forgotten part of the window.
    """

    __slots__ = (
        "_settle",
        "_spent",
        "allowed",
        "guaranteed",
        "limit",
        "remaining",
        "reset_after",
        "retry_after",
    )

    def __init__(
        self,
        allowed: bool,
        limit: int,
        remaining: int,
        retry_after: float | None,
        reset_after: float | None,
        guaranteed: bool,
        spent: Any = None,
        settle: Callable[[Any, Any], None] | None = None,
    ) -> None:
        self.allowed = allowed
        self.limit = limit
        self.remaining = remaining
        self.retry_after = retry_after
        self.reset_after = reset_after
        self.guaranteed = guaranteed
        self._spent = spent
        self._settle = settle

    def settle(self, amount: int) -> None:
        """States the true cost of what was taken as a reservation. Only the first call counts.

        What was not used goes back to the window that it came from. An excess is charged, even past
        the limit.
        """
        if self._settle is not None:
            self._settle(self._spent, amount)

    def __bool__(self) -> bool:
        return self.allowed

    def __repr__(self) -> str:
        names = ("allowed", "limit", "remaining", "retry_after", "reset_after", "guaranteed")
        return f"Decision({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"
