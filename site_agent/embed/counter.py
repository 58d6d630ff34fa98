"""Counter: what an application calls for each event."""

from functools import lru_cache
from time import time
from typing import Any, Self

from site_agent.embed.lifetime import AgentSlot
from site_agent.runtime.tickets import Tickets
from tallywire.labels import MAX_VALUE_BYTES, check_keys, label_value
from tallywire.messages import MAX_TOTAL
from tallywire.numerals import whole_amount
from tallywire.series import describe_key, series_key, series_of

_ONE = 1
_parts_of = lru_cache(maxsize=256)(series_of)


class Counter:
    """A named count at one site. Get it from `Site.counter`."""

    __slots__ = ("_name", "_slot", "_take", "_tickets")

    def __init__(self, slot: AgentSlot, name: str) -> None:
        self._slot = slot
        self._name = name  # The series' key.
        self._tickets = Tickets()
        self._take = self._tickets.read

    def inc(self, amount: int = 1) -> None:
        """Counts `amount` events, from any thread or event loop, without waiting for the network.

        Raises ValueError or TypeError, and counts nothing, unless it is a whole number from 0.
        """
        # Called through a local name, which the interpreter does faster than through `self`.
        tickets, take = self._tickets, self._take
        if not tickets.until or tickets.since <= time() < tickets.until:
            if amount is _ONE:
                if take(1):
                    return
            # Where the tickets run out, the rest of the weight is counted by itself.
            elif type(amount) is int and 0 < amount <= tickets.heaviest:
                amount -= len(take(amount))
                if not amount:
                    return
        if type(amount) is not int or not 0 <= amount <= MAX_TOTAL:
            amount = whole_amount(amount)
        agent = self._slot.agent
        if agent.started:
            agent.shared.count(self._name, amount, tickets)
        else:
            # No tickets: at exit, the agent before this one may still be taking its own back.
            self._slot.start().shared.count(self._name, amount)

    def labels(self, /, **labels: object) -> Self:
        """The series with these labels too. A value is any text, or a whole number."""
        cache = self._slot.agent.shared.handles
        try:
            return cache[self._name, *labels.items()]  # type: ignore[no-any-return]
        except (KeyError, TypeError):
            return self._child(cache, labels)

    def __repr__(self) -> str:
        return f"<tallywire.Counter {describe_key(self._name)!r}>"

    def _child(self, cache: dict[object, Any], labels: dict[str, object]) -> Self:
        child = type(self)(self._slot, key_with(self._name, labels))
        remember(cache, self._slot, (self._name, *labels.items()), child)
        return child


class WindowedCounter(Counter):
    """Its series are remembered only until the window ends."""

    __slots__ = ()

    def labels(self, /, **labels: object) -> Self:
        cache = self._slot.agent.shared.window_handles
        try:
            return cache[self._name, *labels.items()]  # type: ignore[no-any-return]
        except (KeyError, TypeError):
            return self._child(cache, labels)


def key_with(key: str, labels: dict[str, object]) -> str:
    values = {label: label_value(value) for label, value in labels.items()}
    name, window_id, own = _parts_of(key)
    values = own | values if own else values
    check_keys(values)
    return series_key(name, window_id, values)


def remember(
    cache: dict[object, Any], slot: AgentSlot, asked: tuple[Any, ...], handle: Any
) -> None:
    """Not for long values, which a stranger could fill the memory with, or changeable ones."""
    values = [value for _, value in asked[1:]]
    if all(type(v) is int or (type(v) is str and len(v) <= MAX_VALUE_BYTES) for v in values):
        if len(cache) >= slot.agent.options.max_counters:
            cache.clear()
        cache[asked] = handle
