"""Site and Counter: counting from inside a Python application."""

import atexit
import dataclasses
import math
import numbers
import operator
import os
import sys
import weakref
from decimal import Decimal
from typing import Any, Self

from site_agent.agent import Agent, AgentOptions
from site_agent.core import MAX_COUNTERS
from site_agent.shared_core import Tickets
from tallywire.messages import MAX_TOTAL
from tallywire.names import check_name
from tallywire.wire.address import DEFAULT_COORDINATOR, Address
from tallywire.wire.security import PathLike, Security

_ONE = 1


class Counter:
    """A named count at one site. Get it from `Site.counter`."""

    __slots__ = ("__weakref__", "_name", "_site", "_tickets")

    def __init__(self, site: "Site", name: str) -> None:
        self._site = site
        self._name = name
        self._tickets: Tickets = []

    def inc(self, amount: int = 1) -> None:
        """Counts `amount` events, from any thread or event loop, without waiting for the network.

        Raises ValueError or TypeError, and counts nothing, unless it is a whole number from 0.
        """
        if amount is _ONE and self._tickets:
            try:
                return self._tickets.pop()
            except IndexError:
                pass  # Another thread took the last one.
        if type(amount) is not int or not 0 <= amount <= MAX_TOTAL:
            amount = _whole_number(amount)
        agent = self._site._agent
        agent.shared.count(self._name, amount, self._tickets)
        if not agent.started:
            self._site._start()
        return None

    def __repr__(self) -> str:
        return f"<tallywire.Counter {self._name!r}>"


def _whole_number(amount: Any) -> int:
    if isinstance(amount, numbers.Real | Decimal) and not isinstance(amount, numbers.Integral):
        if not math.isfinite(amount) or amount != math.floor(amount):
            raise ValueError(f"cannot count {amount!r} events; give a whole number")
        amount = math.floor(amount)
    try:
        number = operator.index(amount)
    except TypeError:
        raise TypeError(f"cannot count a {type(amount).__name__}; give a whole number") from None
    if not 0 <= number <= MAX_TOTAL:
        fault = "a negative number of" if number < 0 else "2^63 or more"
        raise ValueError(f"cannot count {fault} events; give a whole number from 0")
    return number


class Site:
    """Reports this process's counters to a coordinator, which need not be up yet.

    It connects at the first event, and closes at exit. A forked child goes on as a site of its own.
    """

    def __init__(
        self,
        coordinator: str = DEFAULT_COORDINATOR,
        *,
        name: str | None = None,
        state_dir: PathLike | None = None,
        coins: str = "skip",
        max_counters: int = MAX_COUNTERS,
        token: str | None = None,
        tls_ca: PathLike | None = None,
        tls_cert: PathLike | None = None,
        tls_key: PathLike | None = None,
    ) -> None:
        security = Security(token, tls_ca=tls_ca, tls_cert=tls_cert, tls_key=tls_key)
        address = Address.parse(coordinator)
        self._agent = Agent(AgentOptions(address, security, name, state_dir, coins, max_counters))
        self._counters = weakref.WeakValueDictionary[str, Counter]()
        _open_sites[self] = None
        if state_dir is not None:
            # The folder may hold totals to hand in, whether or not there is ever an event.
            self._start()

    def counter(self, name: str) -> Counter:
        """The counter of that name: printable text of up to 200 bytes."""
        counter = self._counters.get(name)
        if counter is None:
            counter = self._counters.setdefault(check_name(name), Counter(self, name))
        return counter

    def close(self) -> None:
        """Hands in the final counts. Without a coordinator, it gives up within two seconds."""
        _open_sites.pop(self, None)
        self._agent.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _start(self) -> None:
        self._agent.start()
        # A multiprocessing worker ends through os._exit, and runs only these finalizers first.
        if util := sys.modules.get("multiprocessing.util"):
            util.Finalize(None, _close_all, exitpriority=-100)

    def _restart_in_child(self) -> None:
        inherited = self._agent
        _inherited.append(inherited)
        if inherited.saver:
            inherited.saver.store.folder.abandon()
        for counter in self._counters.values():
            counter._tickets = []
        self._agent = Agent(dataclasses.replace(inherited.options, state_dir=None))


_open_sites: dict[Site, None] = {}
# The parent's channels and databases, which a child must neither use nor close.
_inherited: list[Agent] = []


def _close_all() -> None:
    sites = list(_open_sites)
    for site in sites:
        site._agent.leave()
    for site in sites:
        site.close()


def _after_fork_in_child() -> None:
    for site in list(_open_sites):
        site._restart_in_child()


atexit.register(_close_all)
os.register_at_fork(after_in_child=_after_fork_in_child)
