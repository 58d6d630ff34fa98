"""Keeps a site connected to the coordinator, on threads of its own."""

import contextlib
import logging
import queue
import random
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import grpc

from site_agent.shared_core import SharedCore
from tallywire.errors import PeerError, TallywireError
from tallywire.messages import TOTAL_MESSAGES
from tallywire.names import printable
from tallywire.wire import codec
from tallywire.wire.address import Address
from tallywire.wire.channels import explain, open_channel, stub
from tallywire.wire.security import Security
from tallywire.wire.v1 import site_pb2

log = logging.getLogger("tallywire.site")

FIRST_RETRY_SECONDS = 0.1
MAX_RETRY_SECONDS = 2.0
RETRY_REFUSED_SECONDS = 10.0

_SERVICE = site_pb2.DESCRIPTOR.services_by_name["SiteService"]


class Link:
    """Uses gRPC's blocking API, which does not disturb an application's own event loop."""

    def __init__(
        self, shared: SharedCore, address: Address, security: Security, save: Callable[[], bool]
    ) -> None:
        """`save` is called before a total is told, and says whether it succeeded."""
        self.last_heard = 0.0
        self.complaint: str | None = None  # Why there is no connection.
        self._shared = shared
        self._address = address
        self._security = security
        self._save = save
        self._call: Any = None
        self._stopped = False
        self._impatient = threading.Event()
        self._warned_of_refusal = False

    def run(self) -> None:
        """Returns when the site's goodbye has been answered, or after `stop`."""
        jitter = random.Random()  # Not the shared generator, which the application may have seeded.
        pause = FIRST_RETRY_SECONDS
        while not self._stopped:
            started = time.monotonic()
            self._attempt()
            if self._shared.core.done:
                return
            if time.monotonic() - started > 5 * MAX_RETRY_SECONDS:
                pause = FIRST_RETRY_SECONDS
            if self._impatient.is_set():
                time.sleep(0 if self._stopped else FIRST_RETRY_SECONDS)
            else:
                self._impatient.wait(pause * jitter.uniform(0.5, 1))
            pause = min(2 * pause, MAX_RETRY_SECONDS)

    def hurry(self) -> None:
        """Stops backing off, as the site is about to end."""
        self._impatient.set()

    def stop(self) -> None:
        self._stopped = True
        self._impatient.set()
        if (call := self._call) is not None:
            call.cancel()

    def _attempt(self) -> None:
        accepted, over = threading.Event(), threading.Event()
        channel = None
        try:
            # A new channel each time, so that the name is resolved again and the back-off is ours.
            channel = open_channel(self._address, self._security)
            link = stub(channel, _SERVICE, "Link", raw=True)
            call = self._call = link(self._frames(accepted, over), metadata=self._security.metadata)
            if self._stopped:
                return
            # Nothing is sent, or counted as sent, until the coordinator has taken the call.
            if any(key == "tallywire-version" for key, _ in call.initial_metadata() or ()):
                with self._shared as core:
                    core.connect()
                accepted.set()
            for frame in call:
                self._on_frame(frame)
                if self._shared.core.done:
                    return
            self._complain(f"the coordinator at {self._address} ended the stream")
        except grpc.RpcError as error:
            self._complain(str(explain(error, self._address, self._security)))
        except PeerError as error:
            self._complain(f"cannot follow the coordinator at {self._address}: {error}")
        except Exception as error:
            # The thread must outlive anything, such as a certificate that is being replaced.
            self._complain(str(error) if isinstance(error, TallywireError) else repr(error))
        finally:
            with self._shared as core:
                over.set()
                self._shared.reclaim_all()
                core.disconnect()
                self._shared.release_writer()
            accepted.set()
            if channel is not None:
                channel.close()

    def _on_frame(self, frame: bytes) -> None:
        shared = self._shared
        messages = codec.decode("down", frame)
        self.last_heard = time.monotonic()
        was_connected, incarnation = shared.core.connected, shared.core.incarnation
        with shared as core:
            shared.traffic.record(messages)
            if not was_connected:
                shared.reclaim_all()
            shared.receive(messages)
            refused = next(iter(core.refused.items()), None)
        if core.connected and not was_connected:
            log.info("connected to the coordinator at %s", self._address)
            self.complaint = None
        if core.incarnation != incarnation:
            log.error("the coordinator has dropped this site's record; carrying on as a new site")
        if refused and not self._warned_of_refusal:
            self._warned_of_refusal = True
            log.warning(
                "the coordinator refused the counter %r, whose total is kept here for now: %s",
                refused[0].name,
                printable(refused[1][:400]),
            )

    def _frames(self, accepted: threading.Event, over: threading.Event) -> Iterator[bytes]:
        """gRPC pulls from this when it can write, so messages merge while it cannot."""
        shared = self._shared
        doorbell = shared.doorbell
        accepted.wait()
        retry_at = time.monotonic() + RETRY_REFUSED_SECONDS
        while True:
            with shared as core:
                if over.is_set():
                    return
                if time.monotonic() >= retry_at:
                    retry_at = time.monotonic() + RETRY_REFUSED_SECONDS
                    core.retry_refused()
                messages = shared.take()
                shared.traffic.record(messages)
            if any(type(message) in TOTAL_MESSAGES for message in messages):
                while not self._save():
                    if over.wait(1.0):
                        return
            yield from codec.encode(messages)
            with contextlib.suppress(queue.Empty):
                doorbell.get(timeout=RETRY_REFUSED_SECONDS)

    def _complain(self, complaint: str) -> None:
        if complaint != self.complaint and not self._stopped:
            self.complaint = complaint
            log.warning("%s (still counting, and trying again)", complaint)
