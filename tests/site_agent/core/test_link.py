"""A site's links, against a coordinator whose part the test speaks."""

import math
import random

import pytest

from site_agent.core import steps
from site_agent.core.incarnation import Snapshot
from site_agent.core.link import MOVE_SECONDS
from site_agent.core.patience import CLOSE_PATIENCE_SECONDS, MAX_CLOSE_SECONDS, Patience
from site_agent.core.site import SiteCore
from site_agent.core.stream import LinkSettings
from tallywire import messages as m
from tallywire.protocols.coins import Chance

WELCOME = m.Welcome(7, "deterministic", 0.5, 1, (m.CHECKPOINTS,))
OPENED = m.Opened(0, 1, 0)


class Bench:
    """Drives the link of a site that has counted 1,000 events, or else its handover."""

    def __init__(self, leftovers=(), linger=0.0):
        own = Snapshot("live", 0, {"events": (0, 1_000)})
        settings = LinkSettings("web", linger_seconds=linger)
        self.core = SiteCore(own, settings, Chance(random.Random(1)), leftovers)
        self.now, self.log = 0.0, []
        self._link = self.core.handover if leftovers else self.core.link

    def step(self, input):
        self.effects = self._link.step(input, self.now)
        self.log += [notice.text for notice in self.effects.notices]
        if sent := list(self.effects.send):
            self.step(steps.Written(has_room=True))
        return sent

    def hear(self, *messages):
        return self.step(steps.Received(messages))

    def wait(self):
        """Until the link next sends, dials or hangs up."""
        while not (sent := self.step(steps.Tick())):
            if self.effects.dial or self.effects.hang_up:
                break
            self.now = max(self.now, self.effects.wake_at)
        return sent

    def connect(self):
        assert (self.wait(), self.effects.dial) == ([], True)
        return self.step(steps.Connected())

    def count(self, events):
        self.core.live.add(self.core.live.counter("events"), events)


def opened(site):
    site.connect()
    if m.ReceiptRequest() in site.hear(WELCOME, OPENED):
        site.hear(m.Receipt())
    return site


@pytest.fixture
def site():
    return opened(Bench())


class TestLink:
    def test_an_idle_site_asks_for_a_receipt_and_hangs_up_without_one(self, site):
        assert (site.wait(), site.now) == ([m.ReceiptRequest()], m.HEARTBEAT_SECONDS)
        assert (site.wait(), site.effects.hang_up) == ([], True)
        assert site.now == m.HEARTBEAT_SECONDS + m.ANSWER_SECONDS
        assert "it does not answer" in site.log[-1]

    def test_a_change_too_small_to_report_leaves_with_the_next_checkpoint(self, site):
        site.count(3)
        assert site.wait() == [m.Checkpoint(0, 1_003), m.ReceiptRequest()]
        assert 1 <= (first := site.now) <= m.CHECKPOINT_SECONDS
        site.hear(m.Receipt())
        site.count(1)
        assert site.wait() == [m.Checkpoint(0, 1_004), m.ReceiptRequest()]
        assert site.now == first + m.CHECKPOINT_SECONDS

    def test_a_busy_site_asks_for_receipts_less_often_than_it_sends_checkpoints(self):
        site, kinds = opened(Bench(linger=1.0)), []
        while site.now < 30:
            site.count(2 * site.core.live.counter("events").half.total)
            site.count(1)
            kinds += map(type, sent := site.wait())
            if m.ReceiptRequest() in sent:
                site.hear(m.Receipt())
        assert site.now // m.HEARTBEAT_SECONDS <= kinds.count(m.ReceiptRequest) <= site.now / 7

    def test_a_flush_is_done_only_by_the_receipt_for_its_own_totals(self, site):
        site.wait()
        site.count(3)
        number = site.core.flush()
        assert site.hear(m.Receipt()) == [m.Checkpoint(0, 1_003), m.ReceiptRequest()]
        assert site.core.live.flushed < number
        site.hear(m.Receipt())
        assert site.core.live.flushed == number

    def test_it_moves_off_a_draining_proxy_without_a_warning(self, site):
        site.log.clear()
        site.step(steps.Draining())
        assert site.wait() == [m.Moving(), m.ReceiptRequest()]
        site.step(steps.Broken("it hung up"))
        site.connect()
        assert (site.log, site.now <= MOVE_SECONDS) == ([], True)

    def test_the_next_hello_carries_the_last_census(self, site):
        site.hear(m.Census(3, incomplete=True))
        site.step(steps.Broken("it hung up"))
        hello = site.connect()[0]
        assert (hello.previous_run, hello.previous_sites, hello.previous_incomplete) == (7, 3, True)


class TestClosing:
    def test_it_waits_for_as_long_as_the_coordinator_says_that_it_is_busy(self, site):
        site.core.leave(site.now)
        assert site.wait() == [m.FinalCount(0, 1_000), m.Goodbye()]
        for site.now in range(1, 60, 3):
            site.hear(m.Busy())
            site.step(steps.Tick())
            assert not site.effects.finished
        site.hear(m.Farewell())
        assert (site.effects.finished, site.core.shortfall()) == (True, None)

    @pytest.mark.parametrize("is_still_opening", [False, True])
    def test_a_coordinator_with_many_counters_gets_longer(self, site, is_still_opening):
        site.hear(m.Busy(extra_ms=4_000))
        if is_still_opening:
            site.core.live.counter("new")
        site.core.leave(began := site.now)
        while not site.effects.finished and site.now < began + CLOSE_PATIENCE_SECONDS + 3.9:
            site.step(steps.Tick())
            site.now += 0.1
        assert not site.effects.finished
        site.wait()
        assert site.effects.finished

    def test_totals_that_were_sent_and_not_answered_are_only_in_doubt(self, site):
        site.count(3)
        site.wait()
        site.hear(m.Receipt())
        site.count(4)
        site.core.leave(began := site.now)
        site.wait()
        site.wait()
        assert (site.effects.finished, site.now) == (True, began + CLOSE_PATIENCE_SECONDS)
        assert site.core.shortfall().endswith("so up to 4 events may be missing")

    def test_events_that_were_never_sent_are_called_undelivered(self):
        site = Bench()
        site.core.leave(site.now)
        site.connect()
        site.wait()
        assert site.core.shortfall() == "1000 events were not delivered to the coordinator"


class TestHandover:
    @pytest.fixture
    def site(self):
        return Bench([Snapshot(name, 7, {"events": (1, 5)}) for name in ("copy", "old")])

    def test_one_that_is_turned_away_goes_to_the_back(self, site):
        assert site.connect()[0].incarnation == "copy"
        site.step(steps.Broken("its original is still connected"))
        for name in ("old", "copy"):
            assert not site.effects.finished
            hello = site.connect()[0]
            assert (hello.incarnation, hello.handover) == (name, True)
            assert site.hear(WELCOME, OPENED)[-2:] == [m.FinalCount(0, 5), m.Goodbye()]
            site.hear(m.Farewell())
        assert site.effects.finished

    def test_a_saved_total_that_is_forgotten_is_told_of(self, site):
        site.connect()
        site.hear(m.Forgotten())
        assert "the 5 events in the state folder count only as far" in site.log[-1]
        assert site.connect()[0].incarnation == "old"


class TestPatience:
    def test_progress_before_closing_starts_no_clock(self):
        patience = Patience()
        patience.on_progress(10)
        assert (patience.is_closing, patience.give_up_at) == (False, math.inf)

    def test_only_the_first_connection_is_progress(self):
        patience = Patience()
        patience.begin(0, 2)
        patience.on_connected(1)
        patience.on_connected(2)
        assert patience.give_up_at == 3

    def test_the_sites_own_work_is_not_held_against_the_coordinator(self):
        patience = Patience()
        patience.begin(0, 2)
        patience.on_own_work(5)
        assert patience.give_up_at == 7

    def test_no_progress_takes_it_past_its_limit_or_undoes_giving_up(self):
        patience = Patience()
        patience.begin(0, 2)
        patience.on_progress(MAX_CLOSE_SECONDS - 1)
        assert patience.give_up_at == MAX_CLOSE_SECONDS
        patience.give_up()
        patience.on_progress(0)
        assert patience.give_up_at == -math.inf


def test_a_closing_site_waits_for_as_long_as_a_busy_coordinator_says(site):
    site.core.leave(began := site.now)
    site.wait()
    site.hear(m.Busy(extra_ms=20_000))
    while not site.effects.finished:
        site.wait()
    assert site.now == began + m.ANSWER_SECONDS + 20
