"""Keeps a site connected to the coordinator. All of it runs on one thread."""

import contextlib
import logging
import math
import threading
from collections.abc import Callable
from time import monotonic, sleep

from site_agent.core.pace import Pace
from site_agent.runtime.retries import FIRST_RETRY_SECONDS, Retries
from site_agent.runtime.shared_core import SharedCore
from site_agent.transport.call import Call, CallEndedError
from site_agent.transport.connection import Connection, Waiter, why_unreachable
from tallywire.errors import PeerError, TallywireError
from tallywire.messages import ACCEPTED_HEADER, TOTAL_MESSAGES, Message, Receipt, ReceiptRequest
from tallywire.names import printable
from tallywire.wire import codec
from tallywire.wire.address import Address
from tallywire.wire.security import Security
from tallywire.wire.v1 import site_pb2

log = logging.getLogger("tallywire.site")

RETRY_REFUSED_SECONDS = 10.0
RETRY_SAVE_SECONDS = 1.0
ACCEPTANCE_SECONDS = 1.0

_PATH = f"/{site_pb2.DESCRIPTOR.services_by_name['SiteService'].full_name}/Link"


class Link:
    def __init__(
        self,
        shared: SharedCore,
        address: Address,
        security: Security,
        save: Callable[[], bool],
        seconds_left: Callable[[], float],
        retries: Retries,
    ) -> None:
        """`save` is called before a total is told, and says whether it succeeded.

        `seconds_left` is infinite until the site closes. Call `wake` when it drops.
        """
        self.last_heard = -math.inf
        self.fork_lock = threading.RLock()
        self._shared = shared
        self._address = address
        self._security = security
        self._save = save
        self._seconds_left = seconds_left
        self._retries = retries
        self._waiter: Waiter | None = None
        self._connection: Connection | None = None
        self._warned_of_refusal = False

    def run(self, gives_way: bool = False) -> None:
        """Returns when the site's goodbye has been answered, or no time is left.

        With `gives_way`, also after one failed attempt and its pause.
        """
        try:
            while self._seconds_left() > 0:
                started = monotonic()
                complaint = self._attempt()
                if complaint is None or self._seconds_left() <= 0:
                    return
                closing = self._seconds_left() < math.inf
                self._pause(self._retries.on_failure(complaint, monotonic() - started, closing))
                if gives_way:
                    return
        finally:
            with self._shared:
                self.close_sockets()

    def wake(self) -> None:
        # Under the lock, so that the descriptor cannot be closed and reused meanwhile.
        with self._shared:
            if self._waiter is not None:
                self._waiter.wake()

    def close_sockets(self) -> None:
        """A forked child calls this too, or it would keep its parent's connection alive."""
        for resource in (self._waiter, self._connection):
            if resource is not None:
                resource.close()

    def _pause(self, seconds: float) -> None:
        if self._waiter is None:
            return sleep(FIRST_RETRY_SECONDS)  # The process has run out of file descriptors.
        with contextlib.suppress(OSError):
            self._waiter.wait(seconds)
        return None

    def _attempt(self) -> str | None:
        """Serves one stream, and says why it failed, if it did."""
        who = f"the coordinator at {self._address}"
        call = None
        try:
            self._waiter = self._waiter or Waiter(self._seconds_left)
            self._connection = Connection(self._waiter, self.fork_lock)
            call = Call(self._connection, ACCEPTED_HEADER)
            call.open(self._address, self._security, _PATH)
            self._converse(call, self._waiter)
        except OSError as error:
            heard = call is not None and call.heard
            return f"cannot reach {who}: {why_unreachable(error, self._security, heard)}"
        except CallEndedError as error:
            return f"{who} {error}"
        except PeerError as error:
            return f"cannot follow {who}: {error}"
        except Exception as error:
            # The thread must outlive anything, such as a certificate that is being replaced.
            return str(error) if isinstance(error, TallywireError) else repr(error)
        finally:
            with self._shared:
                self._shared.disconnect()
            if self._connection is not None:
                self._connection.close()
        return None

    def _converse(self, call: Call, waiter: Waiter) -> None:
        shared = self._shared
        _await_acceptance(call)
        with shared as core:
            core.connect()
        pace, prompted = Pace(), False
        unsaved: list[Message] = []
        save_at, reopen_at = 0.0, monotonic() + RETRY_REFUSED_SECONDS
        while True:
            if monotonic() >= reopen_at:
                reopen_at = monotonic() + RETRY_REFUSED_SECONDS
                with shared:
                    core.retry_refused()
            if unsaved and monotonic() >= save_at:
                unsaved, save_at = self._send(call, unsaved), monotonic() + RETRY_SAVE_SECONDS
            wake_at = reopen_at
            # Messages stay in the core, where they merge, for as long as they cannot leave.
            if call.has_room and not unsaved:
                if prompted or core.leaving or monotonic() >= pace.next_frame_at:
                    unsaved, prompted = self._send(call, self._take(pace, waiter)), False
                    save_at = monotonic() + RETRY_SAVE_SECONDS
                else:
                    wake_at = pace.next_frame_at
            for frame in call.exchange((save_at if unsaved else wake_at) - monotonic()):
                # Answers are never held: the coordinator sets their pace by asking.
                prompted |= self._on_frame(frame, pace)
                if core.done:
                    return

    def _take(self, pace: Pace, waiter: Waiter) -> list[Message]:
        with self._shared:
            now = monotonic()
            messages = self._shared.take(waiter.wake, pace.wants_receipt(now))
        if messages:
            pace.on_sent(now, asked=type(messages[-1]) is ReceiptRequest)
        return messages

    def _send(self, call: Call, messages: list[Message]) -> list[Message]:
        """Returns them all if they tell a total that cannot be saved first."""
        if not TOTAL_MESSAGES.isdisjoint(map(type, messages)) and not self._save():
            return messages
        if messages:
            call.write(codec.encode(messages))
        return []

    def _on_frame(self, frame: bytes, pace: Pace) -> bool:
        """Says whether it held more than a receipt."""
        shared = self._shared
        messages = codec.decode("down", frame)
        was_connected, incarnation = shared.core.connected, shared.core.incarnation
        with shared as core:
            shared.receive(messages)
            refused = next(iter(core.refused.items()), None)
        receipts = sum(type(message) is Receipt for message in messages)
        if receipts:
            pace.on_receipt(monotonic())
        if core.connected:
            self.last_heard = monotonic()
            if not was_connected:
                log.info("connected to the coordinator at %s", self._address)
                self._retries.on_connected()
        if core.incarnation != incarnation:
            log.error("the coordinator has dropped this site's record; carrying on as a new site")
        if refused and not self._warned_of_refusal:
            self._warned_of_refusal = True
            log.warning(
                "the coordinator refused the counter %r, whose total waits at this site: %s",
                refused[0].name,
                printable(refused[1][:400]),
            )
        return len(messages) > receipts


def _await_acceptance(call: Call) -> None:
    """So that nothing is sent, or counted as sent, on a call that will be refused.

    Not for long, as a proxy may keep the acceptance back until the first message of the answer.
    """
    deadline = math.inf
    while not call.accepted and monotonic() < deadline:
        if any(True for _ in call.exchange(deadline - monotonic())):
            raise PeerError("it spoke before the site did")
        if call.heard:
            deadline = min(deadline, monotonic() + ACCEPTANCE_SECONDS)
