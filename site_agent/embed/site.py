"""Site and Counter: counting from inside a Python application."""

import dataclasses
import numbers
import operator
import threading
from decimal import Decimal
from pathlib import Path
from typing import Any, Self

from site_agent.core.incarnation import MAX_COUNTERS
from site_agent.embed.lifetime import AgentSlot
from site_agent.runtime.agent import AgentOptions
from site_agent.runtime.tickets import Tickets
from tallywire.environment import site_arguments
from tallywire.errors import UsageError
from tallywire.messages import MAX_TOTAL
from tallywire.names import check_name
from tallywire.wire.address import DEFAULT_COORDINATOR, Address
from tallywire.wire.security import PathLike, Security, check_path

_ONE = 1


class Counter:
    """A named count at one site. Get it from `Site.counter`."""

    __slots__ = ("_name", "_slot", "_take", "_tickets")

    def __init__(self, slot: AgentSlot, name: str) -> None:
        self._slot = slot
        self._name = name
        self._tickets = Tickets()
        self._take = self._tickets.read

    def inc(self, amount: int = 1) -> None:
        """Counts `amount` events, from any thread or event loop, without waiting for the network.

        Raises ValueError or TypeError, and counts nothing, unless it is a whole number from 0.
        """
        if amount is _ONE:
            if self._take(1):
                return None
        else:
            if type(amount) is not int or not 0 <= amount <= MAX_TOTAL:
                amount = _whole_number(amount)
            tickets = self._tickets
            if 0 < amount <= tickets.heaviest and tickets.tell() + amount <= tickets.issued:
                # Some are left over only if another thread has just taken tickets too.
                amount -= len(self._take(amount))
                if not amount:
                    return None
        agent = self._slot.agent
        if not agent.started:
            # No tickets: at exit, the agent before this one may still be taking its own back.
            return self._slot.start().shared.count(self._name, amount)
        return agent.shared.count(self._name, amount, self._tickets)

    def __repr__(self) -> str:
        return f"<tallywire.Counter {self._name!r}>"


def _whole_number(amount: Any) -> int:
    if not isinstance(amount, numbers.Real | Decimal):
        try:
            amount = operator.index(amount)
        except TypeError:
            kind = type(amount).__name__
            raise TypeError(f"cannot count a {kind}; give a whole number") from None
    # A Decimal's NaN raises when it is compared.
    is_nan = amount.is_nan() if isinstance(amount, Decimal) else amount != amount
    if not is_nan and not 0 <= amount < MAX_TOTAL + 1:
        fault = "a negative number of" if amount < 0 else "2^63 or more"
        raise ValueError(f"cannot count {fault} events; give a whole number from 0")
    if is_nan or amount != int(amount):
        raise ValueError(f"cannot count {amount!r} events; give a whole number")
    return int(amount)


def _pinned(security: Security) -> Security:
    """The files are read again at each connection, perhaps after the application's chdir."""
    paths = {name: getattr(security, name) for name in ("tls_ca", "tls_cert", "tls_key")}
    absolute: Any = {name: Path(path).absolute() for name, path in paths.items() if path}
    return dataclasses.replace(security, **absolute)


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
        security = _pinned(Security(token, tls_ca=tls_ca, tls_cert=tls_cert, tls_key=tls_key))
        address = Address.parse(coordinator)
        check_path(state_dir, "state_dir")
        self._slot = AgentSlot(
            AgentOptions(address, security, name, state_dir, coins, max_counters)
        )
        self._max_counters = max_counters
        self._counters: dict[str, Counter] = {}
        if state_dir is not None:
            # The folder may hold totals to hand in, whether or not there is ever an event.
            self._slot.start()

    @classmethod
    def from_env(cls, **overrides: Any) -> Self:
        """A site set up by the TALLYWIRE_* variables. A keyword takes its variable's place."""
        return cls(**site_arguments(overrides))

    def counter(self, name: str) -> Counter:
        """The counter of that name: printable text of up to 200 bytes."""
        counter = self._counters.get(name) if isinstance(name, str) else None
        if counter is None:
            if len(self._counters) >= self._max_counters:
                # Only a cache: two Counters of one name add to the same total.
                self._counters.clear()
            counter = self._counters.setdefault(check_name(name), Counter(self._slot, name))
        return counter

    def flush(self, timeout: float = 2.0) -> bool:
        """Sends the exact totals now, and says whether the coordinator had them all in time."""
        if not isinstance(timeout, numbers.Real):
            raise TypeError(f"the timeout is a {type(timeout).__name__}; give a number of seconds")
        if not timeout >= 0:
            raise UsageError(f"the timeout is {timeout!r}; give a number of seconds from 0")
        return self._slot.flush(min(float(timeout), threading.TIMEOUT_MAX))

    def close(self) -> None:
        """Hands in the final counts. Without a coordinator, it gives up within two seconds."""
        self._slot.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
