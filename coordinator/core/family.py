"""The series that share a name and a window setting, and their windows."""

import math
from collections.abc import Iterable, Mapping
from typing import TypeVar

from coordinator.core.counter import GlobalCounter
from coordinator.core.records import Labelled
from tallywire.protocols.account import Account
from tallywire.series import Series

_Value = TypeVar("_Value")


class WindowCounter(GlobalCounter):
    """One window of a series. A site has an account only for as long as its stream has it open."""

    __slots__ = ("parts", "period")

    period: "Period"
    parts: dict[str, int | None]  # What each has counted, or None while it has an account.

    def account_for(self, part: str, now: float) -> Account | None:
        """None if it has one already."""
        if part not in self.parts:
            account = self.create_account(part)
        elif (known := self.parts[part]) is not None:
            account = self.reinstate_account(part, known, known, False, now)
        else:
            return None
        self.parts[part] = None
        self.period.open_accounts += 1
        return account

    def finish(self, account: Account, now: float) -> None:
        self.period.open_accounts -= 1
        self.depart(account, now)
        self.parts[account.site] = account.known

    def restore(self, part: str, total: int) -> None:
        books = self.books
        self.parts[part] = total
        books.known = books.estimate = books.retired_total = self.saved_total = books.known + total


class Period:
    """One window of a family, while it is in memory."""

    __slots__ = (
        "age",
        "counters",
        "end",
        "family",
        "is_whole",
        "open_accounts",
        "start",
        "written",
    )

    def __init__(self, family: "Family", start: int, end: int) -> None:
        self.family, self.start, self.end = family, start, end
        self.counters: dict[str, WindowCounter] = {}  # By key.
        # Otherwise it holds late totals alone, and only the store has the others.
        self.is_whole = start not in family.stored
        self.open_accounts = 0
        self.age = 0.0  # Its seconds in memory, by a clock that never steps.
        self.written = 0  # The number of the last transaction that has a total of it.


class Family:
    def __init__(self, name: str, window_id: str) -> None:
        self.series = Series(name, window_id)
        self.id, self.name, self.window = self.series.family, name, self.series.window
        self.label_keys: set[str] = set()  # All that its series have had.
        self.counters: dict[str, GlobalCounter] = {}  # By key, if it has no window.
        self.periods: dict[int, Period] = {}  # By start.
        self.stored: set[int] = set()  # The starts of the windows that have left memory.
        self.kept_from = 0  # The totals of a window that starts earlier may have been dropped.
        self.prune_at = -math.inf
        # For each series in memory, the events of its windows that have left it.
        self.carried: dict[str, int] = {}
        # The totals of the last window that left memory, when that ended, and if it was final.
        self.last: dict[str, int] = {}
        self.last_end = 0
        self.is_last_final = True

    @property
    def is_empty(self) -> bool:
        return not (self.counters or self.periods or self.stored or self.carried)

    def labelled(self, selection: Series) -> Labelled:
        is_one = selection.labels.keys() >= self.label_keys
        only = "\t" + "".join(mark[1:] for mark in selection.marks) if is_one else None
        return Labelled(self.id, selection.marks, only)

    def keys_among(self, table: Mapping[str, object], selection: Series) -> Iterable[str]:
        """Those of a table's keys that are in the selection."""
        _, marks, only = self.labelled(selection)
        if only is not None:
            return [key] if (key := self.id + only) in table else []
        keys: Iterable[str] = table
        for mark in marks:
            keys = [key for key in keys if mark in key]
        return keys

    def select(self, table: Mapping[str, _Value], selection: Series) -> list[_Value]:
        if not selection.labels:
            return list(table.values())
        return [table[key] for key in self.keys_among(table, selection)]
