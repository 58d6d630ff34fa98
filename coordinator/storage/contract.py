"""What the coordinator asks of a store."""

from collections.abc import Sequence
from typing import Protocol

from coordinator.core import steps
from coordinator.core.records import DeposedError, Found, Labelled, Records, StoreUnavailableError

TIMEOUT_SECONDS = 5.0
# Of each kind, departed and lost. The oldest make room; their totals stay in their counters.
MAX_RETIRED_SITES = 1_000_000


class Store(Protocol):
    """Keeps one coordinator's state. It is asked one thing at a time.

    A call that has a timeout returns or raises within it, or a little later if it is very large.
    It raises StoreUnavailableError when a
    retry may work, and DeposedError when the state is no longer this store's to use, as after
    `close`. tests/coordinator/storage/test_contract.py holds every store to this.
    """

    durable: bool  # Whether a later run finds what this one saved.
    name: str  # As a fault calls it.

    async def load(self) -> Records:
        """All but the retired sites and the closed windows' totals. It is called once, first.

        Raises TallywireError.
        """

    async def find(self, incarnations: Sequence[str], timeout_seconds: float) -> Found:
        """The records of those that are retired."""

    async def save(self, changes: Records, timeout_seconds: float) -> int:
        """All or nothing, and safe to repeat. One that raised may yet have happened.

        Returns the number of sites on record that have losses.
        """

    async def sum_windows(
        self, series: Labelled, starts: Sequence[int], timeout_seconds: float
    ) -> list[int | None]:
        """Their total in each of these windows, or None for one that it had no room for."""

    async def close(self) -> None: ...


async def carry_out(store: Store, call: steps.StoreCall) -> steps.Input:
    """Does what a core has asked, and returns the input that tells it how that went."""
    try:
        if isinstance(call, steps.LookUp):
            return steps.LookedUp(await store.find(call.incarnations, TIMEOUT_SECONDS))
        if isinstance(call, steps.SumWindows):
            return steps.Summed(await store.sum_windows(call.series, call.starts, TIMEOUT_SECONDS))
        return steps.Saved(await store.save(call.changes, TIMEOUT_SECONDS))
    except (StoreUnavailableError, DeposedError) as error:
        if isinstance(call, steps.SumWindows) and not isinstance(error, DeposedError):
            return steps.Summed(error)
        return steps.StoreFailed(error)
