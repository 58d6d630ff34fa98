"""Lets any thread or task put requests to the Desk, and wait for those that it cannot decide."""

import asyncio
import contextlib
import os
import threading
import time
from collections.abc import Sequence
from time import monotonic
from typing import Any

from site_agent.core.decision import Decision, Terms
from site_agent.core.desk import OUTAGE_RETRY_SECONDS
from site_agent.core.request import Request
from site_agent.runtime.shared_core import GREEN_POLL_SECONDS, SharedCore
from tallywire.green import has_green_threads
from tallywire.numerals import whole_amount


class Gate:
    """Nothing here raises because of the network, or waits beyond a request's timeout."""

    def __init__(self, shared: SharedCore) -> None:
        self._shared = shared
        self._desk = shared.core.desk
        self._desk.settler = self._settle
        self._pid = os.getpid()

    def adopt(self) -> None:
        self._pid = os.getpid()

    def take_at_once(self, terms: Terms, amount: int) -> Decision | None:
        shared, desk = self._shared, self._desk
        lock, is_held = shared.lock, shared.is_interrupted
        if is_held():
            return None
        # A `with` block would add a tenth to the cost. A signal handler may raise at any point.
        try:
            lock.acquire()
            decision = desk.decide_at_once(terms, amount, time.time())
            if desk.is_asking:
                desk.is_asking = False
                shared.announce()
            lock.release()
        except BaseException:
            if is_held():
                lock.release()
            raise
        if shared.postponed:
            shared.catch_up()
        return decision

    def take(self, quotas: Sequence[Terms], amount: int, may_wait: bool) -> Decision:
        if self._shared.is_interrupted():
            return _decide_blindly(quotas)
        decided = threading.Lock()
        decided.acquire()
        is_green = has_green_threads()  # Then the link's thread may be unable to wake this one.
        request = self._request(quotas, amount, may_wait, None if is_green else decided.release)
        try:
            while request.decision is None and (seconds := request.deadline - monotonic()) > 0:
                if is_green:
                    time.sleep(min(seconds, GREEN_POLL_SECONDS))
                else:
                    decided.acquire(timeout=min(seconds, threading.TIMEOUT_MAX))
            return self._decision(request)
        except BaseException:
            self._withdraw(request)
            raise

    async def take_async(self, quotas: Sequence[Terms], amount: int, may_wait: bool) -> Decision:
        if self._shared.is_interrupted():
            return _decide_blindly(quotas)
        loop, decided = asyncio.get_running_loop(), asyncio.Event()

        def wake() -> None:
            with contextlib.suppress(RuntimeError):  # The loop has been closed.
                loop.call_soon_threadsafe(decided.set)

        request = self._request(quotas, amount, may_wait, wake)
        if request.decision is not None:
            return request.decision
        timer = loop.call_later(request.deadline - monotonic(), decided.set)
        try:
            await decided.wait()
            return self._decision(request)
        except BaseException:
            self._withdraw(request)
            raise
        finally:
            timer.cancel()

    def _request(self, quotas: Sequence[Terms], amount: int, may_wait: bool, wake: Any) -> Request:
        with self._shared as core:
            core.advance(time.time())
            request = self._desk.request(quotas, amount, monotonic())
            if not may_wait:
                self._desk.give_up(request)
            request.wake = wake
        return request

    def _decision(self, request: Request) -> Decision:
        if request.decision is None:
            with self._shared as core:
                core.advance(time.time())
                self._desk.give_up(request)
        assert request.decision is not None
        return request.decision

    def _withdraw(self, request: Request) -> None:
        if os.getpid() == self._pid:
            with self._shared:
                self._desk.withdraw(request)

    def _settle(self, spent: list[Any], cost: Any) -> None:
        cost = whole_amount(cost)
        # A forked child must not give back what its parent may give back too.
        if os.getpid() == self._pid:
            self._shared.when_free(lambda: self._settle_now(spent, cost))

    def _settle_now(self, spent: list[Any], cost: int) -> None:
        with self._shared as core:
            core.advance(time.time())
            self._desk.settle(spent, cost)


def _decide_blindly(quotas: Sequence[Terms]) -> Decision:
    """For a signal handler that has cut into the site's own work, and so cannot use its core."""
    is_allowed = all(terms.on_outage == "allow" for terms in quotas)
    retry_after = 0.0 if is_allowed else OUTAGE_RETRY_SECONDS
    return Decision(is_allowed, min(terms.limit for terms in quotas), 0, retry_after, None, False)
