"""Tallywire, a distributed counter. Only what this module exports is public."""

import importlib
from typing import TYPE_CHECKING, Any

from tallywire.errors import TallywireError, UnknownCounterError
from tallywire.reading import QuotaReading, Reading

if TYPE_CHECKING:
    from site_agent.core.decision import Decision
    from site_agent.embed.counter import Counter
    from site_agent.embed.quota import Quota
    from site_agent.embed.site import Site
    from tallywire.client import AsyncClient, Client

__all__ = [
    "AsyncClient",
    "Client",
    "Counter",
    "Decision",
    "Quota",
    "QuotaReading",
    "Reading",
    "Site",
    "TallywireError",
    "UnknownCounterError",
]

_LAZY = {
    "AsyncClient": "tallywire.client",
    "Client": "tallywire.client",
    "Counter": "site_agent.embed.counter",
    "Decision": "site_agent.core.decision",
    "Quota": "site_agent.embed.quota",
    "Site": "site_agent.embed.site",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _LAZY:
            raise AttributeError(f"module 'tallywire' has no attribute {name!r}")
        return getattr(importlib.import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return __all__
