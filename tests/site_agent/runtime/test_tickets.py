"""Counting by tickets tells the coordinator what counting under the lock would."""

import random
import runpy
import sys
from types import SimpleNamespace

import pytest

from site_agent.core import steps
from site_agent.core.incarnation import Snapshot
from site_agent.core.site import SiteCore
from site_agent.core.stream import LinkSettings
from site_agent.embed.site import Counter
from site_agent.runtime import shared_core, tickets
from site_agent.runtime.shared_core import SharedCore
from tallywire import messages as m
from tallywire.protocols.coins import Chance
from tallywire.protocols.registry import PROTOCOLS

STEP = 64


class Bench:
    """A Counter whose stream is open, with no link."""

    def __init__(self, protocol, step=STEP, sampling=False):
        snapshot, settings = Snapshot("a", 0, {"n": (0, 5_000)}), LinkSettings("a", timed=False)
        self.core = SiteCore(snapshot, settings, Chance(random.Random(1)))
        self.shared = SharedCore(self.core)
        self._step(steps.Connected())
        exponent = (step.bit_length() - 1) * (16 if protocol in ("lean", "auto") else 1)
        opened = m.Opened(0, 1, exponent, sampling=sampling)
        self._step(steps.Received([m.Welcome(1, protocol, 0.01, 1), opened]))
        self.locked = 0
        agent = SimpleNamespace(started=True, shared=SimpleNamespace(count=self._count))
        self.counter = Counter(SimpleNamespace(agent=agent), "n")

    def _count(self, *arguments):
        self.locked += 1
        self.shared.count(*arguments)

    def _step(self, input):
        return self.shared.step(self.core.link, input, lambda: None)

    def take(self):
        return self._step(steps.Tick()).send

    @property
    def events(self):
        return self.core.live.snapshot().totals["n"][1] - 5_000


# Not hyz12, which draws anew for each weight, so that a gap drawn ahead shifts all later draws.
CASES = [(name, False) for name in PROTOCOLS if name != "hyz12"] + [("auto", True)]


@pytest.mark.parametrize(("protocol", "sampling"), CASES)
def test_each_event_causes_the_message_that_it_would_without_tickets(protocol, sampling):
    quick, plain = (Bench(protocol, sampling=sampling) for _ in range(2))
    amounts = random.Random(2).choices([1, 1, 1, 1, 2, 5, STEP - 1, STEP, STEP + 1, 0], k=5_000)
    for amount in amounts:
        quick.counter.inc(amount)
        plain.shared.count("n", amount)
        assert quick.take() == plain.take()
    assert quick.events == plain.events == sum(amounts)


@pytest.mark.parametrize("protocol", ["robust", "lean", "auto", "deterministic"])
@pytest.mark.parametrize("amount", [1, 5])
def test_most_events_take_no_lock(protocol, amount):
    bench = Bench(protocol, step=1024, sampling=protocol == "lean")
    for _ in range(20_000):
        bench.counter.inc(amount)
        bench.take()
    assert bench.events == 20_000 * amount
    assert bench.locked < 1_000


def test_events_behind_a_waiting_message_take_no_lock_and_leave_with_it():
    bench = Bench("robust", step=1)
    for _ in range(10_000):
        bench.counter.inc()
    bench.counter.inc(7)
    assert bench.locked < 10
    assert bench.take() == [m.ReportSample(0, extra=10_006)]
    bench.counter.inc()
    assert bench.take() == [m.ReportSample(0)]


def test_a_weight_that_loses_its_tickets_to_another_thread_counts_whole():
    bench = Bench("deterministic")
    bench.counter.inc()
    take = bench.counter._take

    def overtaken(number):
        assert len(take(6)) == 6
        return take(number)

    bench.counter._take = overtaken
    bench.counter.inc(5)
    assert bench.events == 1 + 6 + 5


def test_a_weight_that_overflows_takes_no_tickets():
    bench = Bench("deterministic")
    bench.counter.inc(m.MAX_TOTAL - 5_000 - 8)
    for amount in (1, 4, 4):
        bench.counter.inc(amount)
    assert 5_000 + bench.events == m.MAX_TOTAL - 3


def test_without_the_interpreters_lock_every_event_takes_ours(monkeypatch):
    monkeypatch.setattr(sys, "_is_gil_enabled", lambda: False, raising=False)
    monkeypatch.setattr(shared_core, "MAX_TICKETS", runpy.run_path(tickets.__file__)["MAX_TICKETS"])
    bench = Bench("robust")
    for amount in [1, 5] * 50:
        bench.counter.inc(amount)
    assert (bench.events, bench.locked) == (300, 100)
