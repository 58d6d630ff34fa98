"""Each piece of code that is there only for speed, beside the plain way to do the same."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator
from statistics import median
from unittest import mock

import h2.events

from benchmarks.handling import Handling
from benchmarks.report import print_table
from benchmarks.rig import Rig
from site_agent.transport.call import Call
from site_agent.transport.connection import Connection, Waiter
from tallywire import messages as m
from tallywire.wire import codec, sizes, traffic
from tallywire.wire.address import Address
from tallywire.wire.security import Security
from tests.support.peers import LINK

Timer = Callable[[int], float]  # Does a thing so many times, and gives the CPU seconds of each.


class CallThroughH2(Call):
    """Leaves DATA frames and flow control to h2."""

    def _flush(self) -> None:
        self._http.send_data(1, bytes(self._unsent))
        self._unsent.clear()
        self._connection.send(self._http.data_to_send())

    def _on_data(self, data: bytes) -> Iterator[bytes]:
        for event in self._http.receive_data(data):
            if isinstance(event, h2.events.DataReceived):
                self._http.acknowledge_received_data(event.flow_controlled_length, 1)
                self._unread += event.data
                yield from self._whole_messages()
            else:
                self._on_event(event)
        if answers := self._http.data_to_send():
            self._connection.send(answers)


def round_trips(rig: Rig, address: str, kind: type[Call]) -> Timer:
    """A site's work to send a message to a real coordinator, and to read the answer."""
    waiter = rig.enter_context(contextlib.closing(Waiter(lambda: math.inf)))
    connection = rig.enter_context(contextlib.closing(Connection(waiter, threading.RLock())))
    call = kind(connection, m.ACCEPTED_HEADER)
    call.open([Address.parse(address)], Security(), LINK)

    def ask(message: m.Message, answer: type[m.Message]) -> None:
        call.write(codec.encode([message]))
        heard: list[m.Message] = []
        while answer not in map(type, heard):
            for frame in call.exchange(math.inf):
                heard += codec.decode("down", frame)

    def timer(times: int) -> float:
        began = time.thread_time()
        for _ in range(times):
            ask(m.ReceiptRequest(), m.Receipt)
        return (time.thread_time() - began) / times

    ask(m.Hello(m.VERSION, kind.__name__, "site"), m.Welcome)
    return timer


def patched(timer: Timer, module: object, name: str, plain: object) -> Timer:
    def patched_timer(times: int) -> float:
        with mock.patch.object(module, name, plain):
            return timer(times)

    return patched_timer


def main(times: int = 300, turns: int = 41) -> None:
    def compare(label: str, trick: Timer, plain: Timer) -> tuple[str, ...]:
        # In turns, so that both meet the same load.
        pairs = [(trick(times), plain(times)) for _ in range(turns)]
        microseconds = (f"{median(each) * 1e6:.1f}" for each in zip(*pairs, strict=True))
        return label, *microseconds, f"{median(slow / fast for fast, slow in pairs):.2f}×"

    booking = Handling(sites=16, counters=10).seconds_a_sample
    encoding = patched(booking, traffic, "size_of", sizes.size_by_encoding)
    rows = [compare("sizes added up: booking a sample", booking, encoding)]
    with Rig() as rig:
        address = rig.coordinator("auto").address
        trip, through_h2 = (round_trips(rig, address, kind) for kind in (Call, CallThroughH2))
        # This one first, as the coordinator ends a call that stands unused.
        rows.append(compare("DATA beside h2: a site's round trip", trip, through_h2))
        afresh = patched(trip, codec, "_REPEATED", ())
        rows.append(compare("frames remembered: a site's round trip", trip, afresh))
    print_table(("CPU µs", "as it is", "the plain way", "ratio"), *rows)
