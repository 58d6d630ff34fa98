"""Carries out the effects of one link, on one thread."""

import contextlib
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from time import monotonic

from site_agent.core import steps
from site_agent.core.incarnation import Incarnation
from site_agent.runtime.shared_core import SharedCore
from site_agent.transport.call import Call, CallEndedError
from site_agent.transport.connection import Connection, Waiter, why_unreachable
from tallywire.errors import PeerError, TallywireError
from tallywire.messages import ACCEPTED_HEADER, Message
from tallywire.wire import codec
from tallywire.wire.address import Address, Addresses
from tallywire.wire.security import Security
from tallywire.wire.v1 import site_pb2

log = logging.getLogger("tallywire.site")

# Where the process has run out of file descriptors, so that nothing can wake the thread.
BLIND_WAIT_SECONDS = 0.1

_PATH = f"/{site_pb2.DESCRIPTOR.services_by_name['SiteService'].full_name}/Link"


class LinkThread:
    """Turns sockets, the state folder and the clock into a link's inputs. It decides nothing."""

    def __init__(
        self,
        shared: SharedCore,
        link: steps.Steppable,
        addresses: Addresses,
        security: Security,
        save: Callable[[Incarnation], bool],
        rewire: Callable[[], None],
    ) -> None:
        self.fork_lock = threading.RLock()
        self.is_dialing = False  # The resolver may then hold the thread for any time.
        self.is_saving = False  # And so may the disk.
        self._shared = shared
        self.link = link
        self._addresses = addresses
        self._dials = 0
        self._rewire = rewire
        self._security = security
        self._save = save
        self._waiter: Waiter | None = None
        self._connection: Connection | None = None
        self._call: Call | None = None
        self._inputs: deque[steps.Input] = deque()  # What one read has brought.
        self._first_input: steps.Input = steps.Tick()

    def run(self) -> None:
        """Returns when the link has finished. If it raises, it can be run again."""
        input, self._first_input = self._first_input, steps.Broken("the site's thread was ended")
        failures = 0  # In a row.
        try:
            while True:
                try:
                    effects = self._shared.step(self.link, input, self._wake)
                    for notice in effects.notices:
                        with contextlib.suppress(Exception):  # From the application's handlers.
                            log.log(notice.level, "%s", notice.text)
                    if self._shared.core.is_rewired:
                        self._rewire()
                    if effects.finished:
                        return
                    input, failures = self._carry_out(effects), 0
                except Exception as error:
                    # The thread must outlive anything, such as a certificate being replaced.
                    input, failures = steps.Broken(self._complaint(error)), failures + 1
                    if failures > 1:  # The link cannot even take the news, so it sets no pause.
                        if monotonic() >= self._shared.core.patience.give_up_at:
                            return
                        time.sleep(BLIND_WAIT_SECONDS)
        finally:
            with self._shared:
                self.close_sockets()

    def wake(self) -> None:
        # Under the lock, so that the descriptor cannot be closed and reused meanwhile.
        with self._shared:
            self._wake()

    def close_sockets(self) -> None:
        """A forked child calls this too, or it would keep its parent's connection alive."""
        for resource in (self._waiter, self._connection):
            if resource is not None:
                resource.close()

    def _wake(self) -> None:
        if self._waiter is not None:
            self._waiter.wake()

    def _carry_out(self, effects: steps.Effects) -> steps.Input:
        if effects.hang_up:
            if self._connection is not None:
                self._connection.close()
            self._connection = self._call = None
            self._inputs.clear()
        if effects.save is not None:
            self.is_saving = True
            try:
                return steps.Saved(self._save(effects.save))
            finally:
                self.is_saving = False
        if effects.dial:
            return self._dial(effects.addresses)
        if self._call is None:
            return self._pause(effects.wake_at - monotonic())
        if effects.send and not (self._inputs and isinstance(self._inputs[-1], steps.Broken)):
            self._call.write(codec.encode(effects.send))
            return steps.Written(self._call.has_room)
        if not self._inputs:
            self._listen(self._call, effects.wake_at - monotonic())
        return self._inputs.popleft() if self._inputs else steps.Tick()

    def _dial(self, first: tuple[str, ...]) -> steps.Input:
        # In turn, as one may take connections and yet be cut off from its cluster.
        turn, self._dials = self._dials, self._dials + 1
        addresses = dict.fromkeys([*map(Address.parse, first), *self._addresses.rotated(turn)])
        self.is_dialing = True
        try:
            self._drop_lost_waiter()
            self._waiter = self._waiter or Waiter(self._seconds_left)
            self._connection = Connection(self._waiter, self.fork_lock, turn)
            self._call = Call(self._connection, ACCEPTED_HEADER)
            self._call.open(list(addresses), self._security, _PATH)
        finally:
            self.is_dialing = False
        return steps.Connected()

    def _drop_lost_waiter(self) -> None:
        if self._waiter is not None and self._waiter.is_lost:
            with self._shared:
                self._waiter.close()
                self._waiter = None

    def _seconds_left(self) -> float:
        """Only dialing has waits whose length the link does not set."""
        return self._shared.core.patience.give_up_at - monotonic() if self.is_dialing else math.inf

    def _pause(self, seconds: float) -> steps.Input:
        self._drop_lost_waiter()
        if self._waiter is None:
            time.sleep(min(max(seconds, 0), BLIND_WAIT_SECONDS))
        else:
            with contextlib.suppress(OSError):
                self._waiter.wait(seconds)
        return steps.Tick()

    def _listen(self, call: Call, seconds: float) -> None:
        messages: list[Message] = []
        had_room, was_draining, failure = call.has_room, call.draining, None
        try:
            for frame in call.exchange(seconds):
                messages += codec.decode("down", frame)
        except Exception as error:
            failure = steps.Broken(self._complaint(error))
        if call.draining != was_draining:
            self._inputs.append(steps.Draining())
        if call.has_room != had_room:
            self._inputs.append(steps.Written(call.has_room))
        if messages:
            self._inputs.append(steps.Received(messages))
        if failure:
            self._inputs.append(failure)

    def _complaint(self, error: Exception) -> str:
        peer = self._shared.core.settings.peer
        if isinstance(error, OSError):
            heard = self._call is not None and self._call.heard
            return f"cannot reach {peer}: {why_unreachable(error, self._security, heard)}"
        if isinstance(error, CallEndedError):
            return f"{peer} {error}"
        if isinstance(error, PeerError):
            return f"cannot follow {peer}: {error}"
        return str(error) if isinstance(error, TallywireError) else repr(error)
