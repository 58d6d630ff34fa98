"""Site: counting from inside a Python application."""

import dataclasses
import numbers
import threading
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

from site_agent.core.decision import Decision, OnOutage
from site_agent.core.incarnation import MAX_COUNTERS
from site_agent.core.stream import LINGER_SECONDS
from site_agent.embed.counter import Counter, WindowedCounter
from site_agent.embed.lifetime import AgentSlot
from site_agent.embed.quota import Quota, checked_terms, take_all, take_all_async
from site_agent.runtime.agent import AgentOptions
from tallywire.environment import site_arguments
from tallywire.errors import UsageError
from tallywire.names import check_name
from tallywire.series import series_key
from tallywire.windows import parse_window
from tallywire.wire.address import DEFAULT_COORDINATOR, Addresses
from tallywire.wire.security import PathLike, Security, check_path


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
        linger: float = LINGER_SECONDS,
    ) -> None:
        security = _pinned(Security(token, tls_ca=tls_ca, tls_cert=tls_cert, tls_key=tls_key))
        address = Addresses.parse(coordinator)
        check_path(state_dir, "state_dir")
        self._slot = AgentSlot(
            AgentOptions(address, security, name, state_dir, coins, max_counters, linger)
        )
        self._max_counters = max_counters
        self._counters: dict[object, Counter] = {}
        self._timezones: dict[tuple[str, str, str], str] = {}  # By kind, name and window length.
        if state_dir is not None:
            # The folder may hold totals to hand in, whether or not there is ever an event.
            self._slot.start()

    @classmethod
    def from_env(cls, **overrides: Any) -> Self:
        """A site set up by the TALLYWIRE_* variables. A keyword takes its variable's place."""
        return cls(**site_arguments(overrides))

    def counter(self, name: str, window: str | None = None, timezone: str | None = None) -> Counter:
        """The counter of that name: printable text of up to 200 bytes.

        With a `window`, such as "5m" or "1d", it starts from zero in each. Days, weeks and months
        follow the calendar of the `timezone`, which is UTC unless one is given.
        """
        asked = name if window is None and timezone is None else (name, window, timezone)
        try:
            return self._counters[asked]
        except (KeyError, TypeError):
            key = self._key("counter", name, window, timezone)
        if len(self._counters) >= self._max_counters:
            # Only a cache: two Counters of one name add to the same total.
            self._counters.clear()
        kind = Counter if window is None else WindowedCounter
        return self._counters.setdefault(asked, kind(self._slot, key))

    def quota(
        self,
        name: str,
        limit: int,
        window: str | None = None,
        timezone: str | None = None,
        *,
        on_outage: OnOutage = "deny",
        timeout: float = 1.0,
    ) -> Quota:
        """Lets all sites together take up to `limit`, in each window or else for ever.

        `on_outage` decides when the coordinator cannot be reached within `timeout` seconds and this
        site's allowance is spent: "deny", "allow", or "local" for an even share of the limit.
        """
        key = self._key("quota", name, window, timezone)
        return Quota(self._slot, checked_terms(key, limit, on_outage, timeout))

    def take_all(self, quotas: Iterable[Quota], amount: int = 1) -> Decision:
        """Takes `amount` from every one of the quotas, or from none."""
        return take_all(self._slot, quotas, amount)

    async def take_all_async(self, quotas: Iterable[Quota], amount: int = 1) -> Decision:
        return await take_all_async(self._slot, quotas, amount)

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

    def _key(self, kind: str, name: str, length: str | None, timezone: str | None) -> str:
        check_name(name, kind)
        if (window := parse_window(length, timezone)) is None:
            return name
        if len(self._timezones) >= self._max_counters:
            self._timezones.clear()
        zone = self._timezones.setdefault((kind, name, window.length), window.timezone)
        if zone != window.timezone:
            raise UsageError(
                f"the windows of {window.length} of {name!r} follow the time zone {zone}, "
                f"not {window.timezone}; use that one, or another name"
            )
        return series_key(name, window.id, {})
