import signal
import time
from collections import deque

import pytest

from site_agent.core import pace as paces
from site_agent.core.pace import MAX_HOLD_SECONDS, Pace
from tallywire import Site
from tests.support.processes import eventually

TICK = 0.0005


def play(sites, gap, handling, network=0.0, seconds=3):
    """Each site has news every `gap`, and the coordinator takes `handling` over each frame.

    Returns the longest that news took to be handled, the frames and the receipts.
    """
    fleet = [Pace() for _ in range(sites)]
    oldest, receipts = [None] * sites, deque()
    free_at = delay = frames = asked_for = 0
    for tick in range(round(seconds / TICK)):
        now = tick * TICK
        while receipts and receipts[0][0] <= now:
            receipts.popleft()[1].on_receipt(now)
        for site, pace in enumerate(fleet):
            if oldest[site] is None and tick % round(gap / TICK) == 0:
                oldest[site] = now
            if oldest[site] is not None and now >= pace.next_frame_at:
                pace.on_sent(now, asked := pace.wants_receipt(now))
                free_at = max(free_at, now + network) + handling
                delay, oldest[site] = max(delay, free_at - oldest[site]), None
                frames, asked_for = frames + 1, asked_for + asked
                if asked:
                    receipts.append((free_at + network, pace))
    return delay, frames, asked_for


def test_a_site_that_is_not_busy_is_never_held_and_asks_for_nothing():
    assert play(1, gap=0.03, handling=0, network=0.1) == (pytest.approx(0.1), 100, 0)


def test_a_coordinator_that_keeps_up_gets_every_frame_at_once():
    delay, frames, receipts = play(1, gap=0.002, handling=0.0003)
    assert (delay, frames) == (pytest.approx(0.0003), 1_500)
    assert receipts <= frames / paces.FRAMES_A_RECEIPT


@pytest.mark.parametrize("sites", [4, 64])
def test_the_queue_at_a_slow_coordinator_stays_at_a_few_frames_for_each_site(sites):
    assert play(sites, gap=0.001, handling=0.001)[0] < 12 * sites * 0.001


def test_without_receipts_that_queue_grows_for_as_long_as_the_load_lasts(monkeypatch):
    monkeypatch.setattr(Pace, "wants_receipt", lambda *_: False)
    assert play(4, gap=0.001, handling=0.001)[0] > 8


@pytest.mark.parametrize("network", [0.005, 0.05, 0.3])
def test_over_a_long_link_news_still_arrives_within_a_round_trip(network):
    delay, frames, _ = play(1, gap=0.001, handling=0, network=network)
    assert delay <= 2 * network + 2 * TICK
    assert frames <= 3 / network + 15


def test_after_a_burst_over_a_long_link_a_quiet_site_stops_asking():
    pace, asked = Pace(), []
    for now in [0.001 * n for n in range(paces.FRAMES_A_RECEIPT + 1)] + list(range(1, 9)):
        asked.append(pace.wants_receipt(now))
        pace.on_sent(now, asked[-1])
        if asked[-1]:
            pace.on_receipt(now + 0.1)
    assert asked[-9:] == [True, True] + [False] * 7


def test_after_a_stall_the_hold_is_bounded_and_ends_with_the_next_receipt():
    pace = Pace()
    pace.on_sent(-0.001, asked=False)
    pace.on_sent(0, asked=True)
    pace.on_receipt(60)
    assert pace.wants_receipt(60)
    pace.on_sent(60, asked=True)
    assert pace.next_frame_at == 60 + MAX_HOLD_SECONDS
    pace.on_receipt(60.002)
    assert pace.next_frame_at == pytest.approx(60.001)


def test_reports_merge_at_the_site_while_a_real_coordinator_does_not_read(processes):
    # At this ε every event is a report.
    coordinator = processes.coordinator("--protocol", "deterministic", "--epsilon", 1e-9)
    with Site(coordinator.address, linger=0) as site:
        counter = site.counter("events")
        counter.inc()
        coordinator.wait_for_total(1)
        coordinator.signal(signal.SIGSTOP)
        for _ in range(500):
            counter.inc()
            time.sleep(0.001)  # Enough for each to leave in a frame of its own.
        coordinator.signal(signal.SIGCONT)
        eventually(lambda: coordinator.reading().estimate == 501)
        assert coordinator.metric("tallywire_messages_total", type="report_total") < 100
        assert coordinator.metric("tallywire_messages_total", type="receipt") > 0
