"""`--statsd`: counts what StatsD clients send."""

import logging
import threading
import time
from collections.abc import Sequence
from typing import Protocol

from site_agent.sources.amounts import Batch, Tally
from site_agent.sources.base import DRAIN_SECONDS, POLL_SECONDS, Sink
from site_agent.sources.labelling import PLAIN, Labelling
from site_agent.sources.statsd.datagrams import DatagramReceiver
from site_agent.sources.statsd.endpoint import Endpoint
from site_agent.sources.statsd.format import StatsdParser
from site_agent.sources.statsd.streams import StreamReceiver
from tallywire.names import printable

log = logging.getLogger(__name__)


class Receiver(Protocol):
    """Reads a socket, gives runs of whole lines, and notes in `losses` what it cannot give."""

    def receive(self, timeout_seconds: float, losses: Batch) -> list[bytes] | None:
        """Takes one burst, or gives None if nothing came in time."""

    def finish(self, losses: Batch) -> list[bytes]:
        """Takes what it still can without waiting. Only `close` may follow."""

    def close(self) -> None: ...


class StatsdSource:
    def __init__(
        self, sink: Sink, address: str, split: Sequence[str] = (), labelling: Labelling = PLAIN
    ) -> None:
        self._tally = Tally(sink)
        self._parser = StatsdParser(split, labelling)
        endpoint = Endpoint(address)
        self._receiver: Receiver = (
            StreamReceiver(endpoint) if endpoint.is_stream else DatagramReceiver(endpoint)
        )
        self.address = endpoint.address
        log.info("StatsD on %s", printable(self.address))
        for key, tag in labelling.tags.items():
            if key != tag:
                log.info("keeping the tag %r as the label %s", tag, key)
        if endpoint.beyond_loopback:
            log.warning(
                "StatsD has no authentication: whoever can reach %s can add to any counter; "
                "listen on 127.0.0.1 or a Unix socket, or put a firewall in front",
                self.address,
            )

    def run(self, stop: threading.Event) -> None:
        try:
            while not stop.is_set():
                self.take_burst(POLL_SECONDS)
            deadline = time.monotonic() + DRAIN_SECONDS
            while self.take_burst(0) and time.monotonic() < deadline:
                pass
            losses = Batch()
            self._hand_in(self._receiver.finish(losses), losses)
            self._tally.finish()
        finally:
            self.close()

    def close(self) -> None:
        self._receiver.close()

    def take_burst(self, timeout_seconds: float) -> bool:
        """Counts what is waiting, and says whether there was anything."""
        losses = Batch()
        runs = self._receiver.receive(timeout_seconds, losses)
        self._hand_in(runs or [], losses)
        return runs is not None

    def _hand_in(self, runs: list[bytes], losses: Batch) -> None:
        if runs:
            self._tally.hand_in(self._parser.parse(b"\n".join(runs)))
        if losses.notices:
            self._tally.hand_in(losses)
