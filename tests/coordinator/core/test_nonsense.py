"""Peers that send whatever the wire format can carry, beside honest sites."""

import asyncio
import dataclasses
import random

import pytest

from coordinator.core import steps
from coordinator.core.limits import COLLECTION_TIMEOUT_SECONDS, RECOVERY_SECONDS
from coordinator.storage.sqlite import SqliteStore
from tallywire import messages as m
from tallywire.protocols.registry import PROTOCOLS
from tallywire.protocols.settings import Settings
from tallywire.wire import codec
from tallywire.wire.readings import to_wire
from tallywire.wire.traffic import Traffic
from tests.coordinator.core.cluster import Cluster
from tests.faultsim.audit import audit_counter, audit_sites

SEEDS = 100
KINDS = [plain for plain, kind in codec.KINDS.items() if kind.direction == "up"]
NUMBERS = [0, 0, 0, 1, 1, 2, 61, 62, 63, 1_000, -1, -63, -(2**31), 2**31 - 1, 2**32 - 1]
NUMBERS += [2**62, 2**63 - 1, 2**63, 2**64 - 1]
TEXTS = ["shared", "shared", "other", "", "a\nb", "\x1b[2J", "é" * 101]
CHOICES = {name: {"protocol": name} for name in PROTOCOLS} | {
    "robust-variants": {"p_grid": 16, "compact_counts": True, "horizon": 10**6}
}
ANSWERS = {m.Opened: m.OpeningCount, m.CountRequest: m.ReportCount, m.ExactRequest: m.ExactCount}


def as_received(message):
    """The message after a trip over the wire, or None if one of its numbers does not fit."""
    try:
        (data,) = codec.encode([message])
    except ValueError:
        return None
    return codec.decode("up", data)[0]


class Stranger:
    """Often does what is expected, with any values, so as to get past the first checks."""

    def __init__(self, cluster, rng):
        self._cluster, self._rng = cluster, rng
        self.stream = None
        self.reasons = []

    def act(self):
        cluster, rng = self._cluster, self._rng
        if self.stream is None:
            self.stream = cluster.open_stream()
            version = m.VERSION + (rng.random() < 0.02)
            hello = m.Hello(version, f"stranger-{rng.randrange(3)}", "stranger")
            self._due = [hello, m.Open(0, "shared")]
        for message in cluster.unread.pop(self.stream, ()):
            list(codec.encode([message]))
            if answer := ANSWERS.get(type(message)):
                self._due.append(answer(message.counter_id, abs(rng.choice(NUMBERS))))
        message = self._due.pop(0) if self._due and rng.random() < 0.9 else self._anything()
        Traffic().record([message])
        cluster.step(steps.Received(self.stream, [message]))
        cluster.settle()
        if self.stream.ending:
            self.reasons.append(self.stream.ending)
            self.hang_up()

    def hang_up(self):
        if self.stream is not None:
            self._cluster.step(steps.Disconnected(self.stream))
            self.stream = None

    def _anything(self):
        rng = self._rng
        reports = [m.ReportSample, m.ReportTotal, m.DoublingNotify]
        kind = rng.choice(rng.choice((KINDS, reports, reports)))
        pools = {int: NUMBERS, str: TEXTS, bool: [False, True], tuple[str, ...]: [(), ("x",)]}
        pools[tuple[int, ...]] = [(), (0,), (0, 1, 0), *((number,) for number in NUMBERS)]
        while True:
            values = {f.name: rng.choice(pools[f.type]) for f in dataclasses.fields(kind)}
            if "counter_id" in values and rng.random() < 0.8:
                values["counter_id"] = 0
            if message := as_received(kind(**values)):
                return message


def run(seed, choice, store=None):
    """Returns how the strangers' streams ended."""
    rng = random.Random(seed)
    cluster = Cluster(Settings(epsilon=0.1, **choice), store, lost_after_seconds=20)
    honest = [cluster.join(events=0, shared=0) for _ in range(2)]
    streams = [site.stream for site in honest]
    strangers = [Stranger(cluster, rng) for _ in range(2)]
    total = 0
    for _ in range(40):
        rng.choice(strangers).act()
        if rng.random() < 0.3:
            total += 1_000
            for name in ("events", "shared"):
                rng.choice(honest).count(1_000, name)
        if rng.random() < 0.2:
            cluster.wait(rng.choice((0.6, 6, 21)))
        for counter in cluster.state.counters.by_name.values():
            audit_counter(cluster.state, counter)
            to_wire(cluster.reading(counter.name))
    audit_sites(cluster.state)

    # A peer that may count can spoil a counter that it opens, but no other, and no site.
    assert [site.stream for site in honest] == streams
    # It can also tell of an earlier run's sites, which leaves a doubt until that is written off.
    cluster.wait(RECOVERY_SECONDS)
    cluster.ask(steps.WriteOff(None))
    reading = cluster.collect()
    assert (reading.estimate, reading.exact) == (total, True)
    for stranger in strangers:
        stranger.hang_up()
    cluster.wait(COLLECTION_TIMEOUT_SECONDS)
    assert cluster.collect("shared") is not None
    cluster.delete("shared")
    for site in honest:
        site.live.retry_refused()
    cluster.settle()
    honest[0].count(5, "shared")
    reading = cluster.collect("shared")
    assert (reading.estimate, reading.exact) == (5, True)
    return [reason for stranger in strangers for reason in stranger.reasons]


@pytest.mark.parametrize("choice", CHOICES.values(), ids=CHOICES)
def test_nonsense_ends_its_own_stream_with_a_reason_and_the_others_go_on(choice):
    reasons = set()
    for seed in range(SEEDS):
        try:
            reasons.update(why for kind, why in run(seed, choice) if kind not in ("done", "moved"))
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise
    assert all(reason and reason.isprintable() for reason in reasons)
    for phrase in (
        "begin with Hello",
        "no counter has the id",
        "overflow",
        "version",
        "nobody asked",
    ):
        assert any(phrase in reason for reason in reasons), phrase


@pytest.mark.parametrize("choice", CHOICES.values(), ids=CHOICES)
def test_whatever_it_accepts_can_be_saved_and_loaded(choice, tmp_path):
    for seed in range(3):
        store = SqliteStore(tmp_path / str(seed))
        run(seed, choice, store)
        assert Cluster(store=store).confirmed > 0
        asyncio.run(store.close())
