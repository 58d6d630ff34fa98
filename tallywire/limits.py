"""Importing this lets the `limits` library keep its fixed windows in quotas.

Its storage URIs are tallywire://HOST:PORT and async+tallywire://HOST:PORT.
"""

import asyncio
import contextlib
import math
import time
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn
from urllib.parse import parse_qsl, unquote

import tallywire
from tallywire.errors import TallywireError, UnknownCounterError, UsageError
from tallywire.numerals import real_number, whole_number
from tallywire.windows import MAX_WINDOW_SECONDS, Window, parse_window

try:
    from limits.aio.storage import Storage as AsyncStorage
    from limits.errors import ConfigurationError
    from limits.limits import GRANULARITIES
    from limits.storage import Storage
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "tallywire.limits needs the limits library; install tallywire[limits]", name=error.name
    ) from error

if TYPE_CHECKING:
    from site_agent.core.decision import Decision
    from site_agent.embed.quota import Quota

__all__: list[str] = []

QUOTA_NAME = "limits"
# For this long after a hit, `get` repeats what the hit found, so that headers cost nothing more.
RECENT_SECONDS = 1.0
MAX_CACHED_KEYS = 10_000
MAX_CACHED_KEY_LENGTH = 1_000

_CALENDAR = {(1, "day"): "1d", (7, "day"): "1w", (1, "month"): "1mo"}
_CONNECTION = ("coordinator", "token", "tls_ca", "tls_cert", "tls_key")
# With what reads each from a URI.
_OPTIONS: dict[str, Any] = {
    **dict.fromkeys(("token", "tls_ca", "tls_cert", "tls_key", "name"), str),
    "on_outage": str,
    "timezone": str,
    "timeout": real_number,
    "max_counters": whole_number,
}


@dataclass(slots=True)
class _Limit:
    """The quota behind one of the library's keys."""

    quota: "Quota"
    window: Window
    # What the last hit found used, and the times between which that is recent.
    last_hit: tuple[int, float, float] = (0, math.inf, 0.0)

    def recently_used(self) -> int | None:
        used, since, until = self.last_hit
        return used if since <= time.time() < until else None

    def on_hit(self, decision: "Decision", amount: int) -> int:
        """The library takes a count above the limit for a refusal."""
        used, now = _used(decision, amount), time.time()
        self.last_hit = (used, now, now + min(RECENT_SECONDS, decision.reset_after or 0))
        return used if decision else used + amount

    def on_trial(self, decision: "Decision") -> int:
        """Only a request makes the other sites return what they hold, so `get` tries one."""
        decision.settle(0)
        return max(_used(decision, 1) - decision.allowed, 0)


def _used(decision: "Decision", amount: int) -> int:
    used = decision.limit - decision.remaining
    if decision or amount > decision.limit:
        return used
    return max(used, decision.limit - amount + 1)  # In an outage, what is left cannot be had.


class _Quotas:
    """What both storages do without waiting."""

    base_exceptions = TallywireError

    def __init__(self, uri: str | None, options: dict[str, Any]) -> None:
        try:
            settings = _settings(uri or "", options)
            self._timezone = settings.pop("timezone", None)
            self._terms = {k: settings.pop(k) for k in ("on_outage", "timeout") if k in settings}
            # Quotas need no state folder, and that of the environment may be another site's.
            self._site = tallywire.Site.from_env(**settings, state_dir=None)
            # So that a bad setting fails at start-up, and not at the first request.
            self._site.quota(QUOTA_NAME, 0, "1d", self._timezone, **self._terms)
        except (UsageError, TypeError) as error:
            raise ConfigurationError(str(error)) from None
        self._connection = {name: settings[name] for name in _CONNECTION if name in settings}
        self._limits: dict[str, _Limit] = {}
        self.storage = self._connection.get("coordinator", "")  # `flask limiter config` shows it.

    def close(self) -> None:
        """Returns the allowances. Only a process that skips its exit handlers needs it."""
        self._site.close()

    def _limit(self, key: str) -> _Limit:
        limit = self._limits.get(key)
        if limit is None:
            amount, window = _parse_key(key, self._timezone)
            quota = self._site.quota(
                QUOTA_NAME, amount, window.length, window.timezone, **self._terms
            )
            limit = _Limit(quota.labels(key=key), window)
            if len(self._limits) >= MAX_CACHED_KEYS:
                self._limits.clear()
            if len(key) <= MAX_CACHED_KEY_LENGTH:
                self._limits[key] = limit
        return limit

    def _end_of_window(self, key: str) -> float:
        return float(self._limit(key).window.around(time.time())[1])

    def _is_reachable(self) -> bool:
        try:
            client = tallywire.Client.from_env(**self._connection)
            with client, contextlib.suppress(UnknownCounterError):
                client.get(QUOTA_NAME)
        except TallywireError:
            return False
        return True


class FixedWindowStorage(_Quotas, Storage):
    """The library refuses its other strategies, with an error that names this class."""

    STORAGE_SCHEME = ["tallywire"]  # noqa: RUF012

    def __init__(
        self, uri: str | None = None, wrap_exceptions: bool = False, **options: Any
    ) -> None:
        Storage.__init__(self, uri, wrap_exceptions)
        _Quotas.__init__(self, uri, options)

    def incr(self, key: str, expiry: int, amount: int = 1) -> int:
        limit = self._limit(key)
        return limit.on_hit(limit.quota.take(amount), amount)

    def get(self, key: str) -> int:
        limit = self._limit(key)
        used = limit.recently_used()
        return limit.on_trial(limit.quota.take()) if used is None else used

    def get_expiry(self, key: str) -> float:
        return self._end_of_window(key)

    def check(self) -> bool:
        return self._is_reachable()

    def reset(self) -> NoReturn:
        _refuse_to_clear()

    def clear(self, key: str) -> NoReturn:
        _refuse_to_clear()


class AsyncFixedWindowStorage(_Quotas, AsyncStorage):
    STORAGE_SCHEME = ["async+tallywire"]  # noqa: RUF012

    def __init__(
        self, uri: str | None = None, wrap_exceptions: bool = False, **options: Any
    ) -> None:
        AsyncStorage.__init__(self, uri, wrap_exceptions)
        _Quotas.__init__(self, uri, options)

    async def incr(self, key: str, expiry: int, amount: int = 1) -> int:
        limit = self._limit(key)
        return limit.on_hit(await limit.quota.take_async(amount), amount)

    async def get(self, key: str) -> int:
        limit = self._limit(key)
        used = limit.recently_used()
        return limit.on_trial(await limit.quota.take_async()) if used is None else used

    async def get_expiry(self, key: str) -> float:
        return self._end_of_window(key)

    async def check(self) -> bool:
        return await asyncio.to_thread(self._is_reachable)

    async def reset(self) -> NoReturn:
        _refuse_to_clear()

    async def clear(self, key: str) -> NoReturn:
        _refuse_to_clear()


def _refuse_to_clear() -> NoReturn:
    raise NotImplementedError(
        "a Tallywire quota cannot be cleared; it starts afresh in its next window"
    )


def _settings(uri: str, options: dict[str, Any]) -> dict[str, Any]:
    """Options take the place of what the URI says. No error shows a part that may be the token."""
    place, _, query = uri.partition("://")[2].partition("?")
    user, _, address = place.rpartition("@")
    settings: dict[str, Any] = {}
    if "@" in query:
        raise UsageError("the storage URI has an @ after its ?; percent-encode its token and paths")
    if address := address.rstrip("/"):
        settings["coordinator"] = address
    if user:
        settings["token"] = unquote(user.partition(":")[2] if ":" in user else user)
    texts = dict(parse_qsl(query, keep_blank_values=True))
    if unknown := sorted({*texts, *options} - _OPTIONS.keys()):
        raise UsageError(f"no storage option {unknown[0][:40]!r}; there are {', '.join(_OPTIONS)}")
    return settings | {name: _OPTIONS[name](text) for name, text in texts.items()} | options


def _parse_key(key: str, timezone: str | None) -> tuple[int, Window]:
    """A key ends in /AMOUNT/MULTIPLES/UNIT. What comes before may be a stranger's text."""
    try:
        _, amount, multiples, unit = key.rsplit("/", 3)
        limit, units = int(amount), int(multiples)
        seconds = units * GRANULARITIES[unit].GRANULARITY.seconds
    except (ValueError, KeyError):
        raise ConfigurationError(
            f"the key that ends in {key[-40:]!r} names no limit; use this storage through "
            "FixedWindowRateLimiter"
        ) from None
    if not 0 < seconds <= MAX_WINDOW_SECONDS:
        raise ConfigurationError(f"cannot limit per {units} {unit}; a window is a year at most")
    length = _CALENDAR.get((units, unit))
    window = parse_window(length, timezone) if length else parse_window(f"{seconds}s")
    assert window is not None
    return limit, window
