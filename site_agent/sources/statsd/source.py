"""`--statsd`: counts what StatsD clients send."""

import logging
import threading
import time
from collections.abc import Sequence

from site_agent.sources.amounts import Tally
from site_agent.sources.base import DRAIN_SECONDS, POLL_SECONDS, Sink
from site_agent.sources.statsd.datagrams import MAX_PACKET_BYTES, DatagramSocket
from site_agent.sources.statsd.format import StatsdParser
from tallywire.names import printable

log = logging.getLogger(__name__)


class StatsdSource:
    def __init__(self, sink: Sink, address: str, split: Sequence[str] = ()) -> None:
        self._tally = Tally(sink)
        self._parser = StatsdParser(split)
        self._socket = DatagramSocket(address)
        self.address = self._socket.address
        log.info("StatsD on %s", printable(self.address))
        if self._socket.beyond_loopback:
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
        finally:
            self.close()

    def close(self) -> None:
        self._socket.close()

    def take_burst(self, timeout_seconds: float) -> bool:
        """Counts the packets that are waiting, and says whether there were any."""
        packets = self._socket.receive(timeout_seconds)
        if not packets:
            return False
        # The last line of a packet that was cut short may have lost a digit or its rate.
        cut = len(packets[-1]) > MAX_PACKET_BYTES
        if cut:
            packets[-1] = packets[-1].rpartition(b"\n")[0]
        batch = self._parser.parse(b"\n".join(packets))
        batch.rejected["packet_too_long"] += cut
        batch.rejected["packet_dropped"] += self._socket.new_drops()
        self._tally.hand_in(batch)
        return True
