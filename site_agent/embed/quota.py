"""Quota: what an application asks before it does something that is limited."""

import numbers
from collections.abc import Iterable
from typing import Any, Self, get_args

from site_agent.core.decision import Decision, OnOutage, Terms
from site_agent.embed.counter import key_with, remember
from site_agent.embed.lifetime import AgentSlot
from tallywire.errors import UsageError
from tallywire.messages import MAX_TOTAL
from tallywire.numerals import whole_amount
from tallywire.series import describe_key

MAX_TIMEOUT_SECONDS = 3_600
MAX_QUOTAS_A_REQUEST = 16
_ONE = 1


class Quota:
    """A limit that all sites share. Get it from `Site.quota`."""

    __slots__ = ("_slot", "_terms")

    def __init__(self, slot: AgentSlot, terms: Terms) -> None:
        self._slot = slot
        self._terms = terms

    def take(self, amount: int = 1) -> Decision:
        """Takes all of `amount` if it fits, and otherwise nothing.

        It waits for the coordinator only when this site has no allowance, and for no longer than
        the quota's `timeout`. It never raises because of the network.
        """
        agent = self._slot.agent
        if (amount is _ONE or (type(amount) is int and amount > 0)) and agent.running[0]:
            decision = agent.gate.take_at_once(self._terms, amount)
            if decision is not None:
                return decision
        return take_all(self._slot, [self], amount)

    async def take_async(self, amount: int = 1) -> Decision:
        """As `take`, and other tasks run while it waits."""
        agent = self._slot.agent
        if (amount is _ONE or (type(amount) is int and amount > 0)) and agent.running[0]:
            decision = agent.gate.take_at_once(self._terms, amount)
            if decision is not None:
                return decision
        return await take_all_async(self._slot, [self], amount)

    def labels(self, /, **labels: object) -> Self:
        """The quota with these labels too. Each has the whole limit to itself."""
        cache, asked = self._slot.agent.shared.handles, (self._terms, *labels.items())
        try:
            return cache[asked]  # type: ignore[no-any-return]
        except (KeyError, TypeError):
            child = type(self)(
                self._slot, Terms(key_with(self._terms.key, labels), *self._terms[1:])
            )
            remember(cache, self._slot, asked, child)
            return child

    def __repr__(self) -> str:
        return f"<tallywire.Quota {describe_key(self._terms.key)!r} of {self._terms.limit}>"


def checked_terms(key: str, limit: Any, on_outage: Any, timeout: Any) -> Terms:
    if on_outage not in get_args(OnOutage):
        raise UsageError(f"on_outage is {on_outage!r}; choose deny, local or allow")
    if not isinstance(timeout, numbers.Real):
        raise TypeError(f"the timeout is a {type(timeout).__name__}; give a number of seconds")
    if not 0 <= float(timeout) <= MAX_TIMEOUT_SECONDS:
        raise UsageError(f"the timeout is {timeout!r}; give 0 to {MAX_TIMEOUT_SECONDS} seconds")
    try:
        return Terms(key, whole_amount(limit), on_outage, float(timeout))
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else UsageError
        raise kind(f"the limit is {limit!r}; give a whole number from 0 to {MAX_TOTAL}") from None


def take_all(slot: AgentSlot, quotas: Iterable[Quota], amount: int) -> Decision:
    terms, amount = _terms_of(slot, quotas), whole_amount(amount)
    agent = slot.start()
    return agent.gate.take(terms, amount, agent.is_worth_waiting_for)


async def take_all_async(slot: AgentSlot, quotas: Iterable[Quota], amount: int) -> Decision:
    terms, amount = _terms_of(slot, quotas), whole_amount(amount)
    agent = slot.start()
    return await agent.gate.take_async(terms, amount, agent.is_worth_waiting_for)


def _terms_of(slot: AgentSlot, quotas: Iterable[Quota]) -> list[Terms]:
    quotas = list(quotas)
    for quota in quotas:
        if not isinstance(quota, Quota):
            raise TypeError(f"cannot take from a {type(quota).__name__}; give quotas")
        if quota._slot is not slot:
            raise UsageError(f"{quota!r} belongs to another Site")
    if not 1 <= len(quotas) <= MAX_QUOTAS_A_REQUEST:
        raise UsageError(f"cannot take from {len(quotas)} quotas; give 1 to {MAX_QUOTAS_A_REQUEST}")
    return [quota._terms for quota in quotas]
