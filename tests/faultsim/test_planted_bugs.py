"""Each bug replaces one method of the product, and the simulation has to name what it breaks."""

import dataclasses
import math

import pytest

from coordinator.core.census import CensusTaker
from coordinator.core.counter import GlobalCounter
from coordinator.core.counter_table import CounterTable
from coordinator.core.coverage import Coverage
from coordinator.core.family import WindowCounter
from coordinator.core.flushes import Flushes
from coordinator.core.pending_writes import PendingWrites
from coordinator.core.recovery import Recovery
from coordinator.core.series_table import SeriesTable
from coordinator.core.site_table import SiteTable
from coordinator.core.streams import Streams
from site_agent.core.calendar import Calendar
from site_agent.core.conversation import Conversation
from site_agent.core.handover import Handover
from site_agent.core.incarnation import Incarnation
from site_agent.core.link import Link
from site_agent.core.site import SiteCore
from site_agent.core.stream import Stream
from site_agent.core.watchdog import Watchdog
from tallywire import messages as m
from tallywire.protocols.books import Books
from tests.faultsim.run import SeedFailedError, run_seed
from tests.faultsim.test_simulation import SEEDS

BUGS = []


def bug(owner, method, promise):
    """The function is given the sound method, and then that method's arguments."""

    def register(function):
        BUGS.append(pytest.param(owner, method, function, promise, id=function.__name__))

    return register


@bug(Books, "learn", "nothing counts twice")
def a_repeated_total_is_added(sound, books, account, total):
    sound(books, account, account.known + total)


@bug(SiteTable, "admit", "nothing counts twice")
def a_returning_site_is_taken_for_a_new_one(sound, sites, incarnation, name, record, now):
    return sound(sites, incarnation, name, None, now)


@bug(Incarnation, "start_afresh", "nothing counts twice")
def a_forgotten_site_brings_all_its_events_again(sound, incarnation, new_id):
    for counter in incarnation.counters.values():
        counter.online_total = 0
    sound(incarnation, new_id)


@bug(Conversation, "final_counts", "nothing is lost")
def a_goodbye_has_no_final_counts(sound, conversation):
    return []


@bug(Link, "_save_when_due", "a site saves before it tells")
def a_total_is_told_before_it_is_saved(sound, link, stream):
    link._effects.send, stream.unsaved = stream.unsaved, []


@bug(Handover, "step", "the cluster heals")
def a_total_that_is_turned_away_keeps_its_turn(sound, handover, input, now):
    first = list(handover.queue)[:1]
    effects = sound(handover, input, now)
    if first and first[0] in handover.queue:
        handover.queue.rotate(-handover.queue.index(first[0]))
    return effects


@bug(PendingWrites, "hold", "nothing is lost")
def a_goodbye_is_answered_before_it_is_saved(sound, writes, stream, message):
    if isinstance(message, m.Farewell):
        stream.send(message)
    else:
        sound(writes, stream, message)


@bug(PendingWrites, "confirmed", "a confirmed total never falls")
def a_total_is_confirmed_before_it_is_saved(sound, writes, counter):
    return counter.books.known


@bug(CounterTable, "is_void", "a deleted total never comes back")
def generations_are_ignored(sound, counters, name, generation):
    return False


@bug(PendingWrites, "note_deleted", "a deleted total never comes back")
def a_deletion_is_not_saved(sound, writes, counter):
    pass


@bug(GlobalCounter, "request_exact", "exact is never partial")
def an_exact_read_takes_answers_that_are_older_than_it(sound, counter, now):
    return min(sound(counter, now), counter.exact_reads + 1)


@bug(GlobalCounter, "reading", "exact is never partial")
def a_reading_with_a_lost_site_is_called_exact(sound, counter):
    reading = sound(counter)
    return dataclasses.replace(reading, exact=True) if reading.lost_sites else reading


@bug(GlobalCounter, "_end_of", "an exact read never hangs")
def a_collection_waits_for_every_site(sound, counter, collection, now):
    return math.inf if counter.states.awaited else now


@bug(Books, "hold", "the estimate follows the counts")
def a_count_does_not_replace_the_samples(sound, books, account, count):
    sound(books, account, account.estimate)


@bug(GlobalCounter, "reading", "bounded misses no site")
def a_reading_with_a_stale_site_is_called_bounded(sound, counter):
    return dataclasses.replace(sound(counter), bounded=True)


@bug(GlobalCounter, "reading", "a reading holds what is known")
def the_band_ignores_what_is_known(sound, counter):
    reading = sound(counter)
    return reading if reading.exact else dataclasses.replace(reading, low=reading.low * 9 // 10)


@bug(Recovery, "__init__", "earlier sites get time to return")
def a_new_state_is_taken_for_whole(sound, recovery, start):
    sound(recovery, start)
    recovery.unsure_until = -math.inf


@bug(Recovery, "on_stranger", "forgotten totals are owned up to")
def sites_that_had_left_are_not_missed(sound, recovery, hello, now):
    sound(recovery, dataclasses.replace(hello, previous_incomplete=False), now)


@bug(CensusTaker, "announce", "forgotten totals are owned up to")
def a_census_is_given_only_with_the_welcome(sound, taker):
    pass


@bug(Recovery, "write_off", "the total is exact after a write-off")
def forgotten_totals_cannot_be_written_off(sound, recovery):
    pass


@bug(PendingWrites, "note_written_off", "no site is lost after a write-off")
def a_write_off_is_not_saved(sound, writes, counters):
    pass


@bug(CounterTable, "settle", "a quiet counter is right")
def an_estimate_that_is_too_high_stays(sound, counters, now):
    pass


@bug(Conversation, "make_checkpoints", "a killed site loses only its last seconds")
def no_checkpoint_is_sent(sound, conversation, of_plain_counters=True):
    return of_plain_counters or sound(conversation, False)


@bug(SiteCore, "flush", "a flush is true")
def a_flush_is_done_by_an_earlier_receipt(sound, site):
    return sound(site) - 1


@bug(Incarnation, "shortfall", "a warning of a loss is true")
def totals_in_doubt_are_called_lost(sound, incarnation):
    return sum(sound(incarnation)), 0


@bug(Incarnation, "shortfall", "no loss goes untold")
def totals_that_were_sent_are_called_delivered(sound, incarnation):
    return sound(incarnation)[0], 0


@bug(Link, "_reconnect", "a site moves quietly")
def a_move_is_taken_for_a_failure(sound, link):
    link._retry("it hung up")


@bug(Watchdog, "on_asked", "a dead connection is noticed")
def heartbeats_are_rare(sound, watchdog, now):
    sound(watchdog, now + 20)


@bug(Streams, "on_store_failed", "no greeting waits for a store that has failed")
def greetings_queue_behind_a_store_that_hangs(sound, streams, stream):
    pass


@bug(CounterTable, "delete", "a deleted total never comes back")
def the_clock_is_trusted_to_order_generations(sound, counters, counter):
    sound(counters, counter)
    counters.deletions.of_this_run.clear()


@bug(WindowCounter, "account_for", "no series counts twice")
def a_window_forgets_what_a_site_had_told(sound, counter, part, now):
    counter.parts = {each: known for each, known in counter.parts.items() if known is None}
    return sound(counter, part, now)


@bug(Calendar, "advance", "an event is in its window")
def a_clock_that_read_next_year_pins_the_window(sound, calendar, clock):
    return sound(calendar, max(clock, calendar.time))


@bug(Incarnation, "_drop", "a site keeps a window until it is stored")
def a_window_is_dropped_silently(sound, incarnation, counter):
    incarnation.forget(counter)


@bug(CounterTable, "is_series_void", "a deleted series never comes back")
def the_generations_of_series_are_ignored(sound, counters, key, generation):
    return False


@bug(PendingWrites, "note_removed", "a deleted series never comes back")
def deleted_windows_stay_in_the_store(sound, writes, counters, windows):
    sound(writes, counters, None)


@bug(Coverage, "on_away", "a bounded sum misses no site")
def a_site_that_is_away_is_taken_to_be_idle(sound, coverage, site):
    pass


@bug(Coverage, "add_gap", "a bounded sum misses no site")
def a_lost_site_leaves_no_gap(sound, coverage, key, gap):
    if gap.cause != "lost":
        sound(coverage, key, gap)


@bug(Coverage, "add_gap", "forgotten windows are owned up to")
def a_restart_without_state_leaves_no_gap(sound, coverage, key, gap):
    if gap.cause != "restart":
        sound(coverage, key, gap)


@bug(Coverage, "on_refused", "final has every total")
def a_refusal_leaves_no_doubt(sound, coverage, *refusal):
    pass


@bug(Coverage, "horizon", "final has every total")
def a_window_is_final_when_it_ends(sound, coverage, wall):
    return wall


@bug(Flushes, "request", "an exact sum is whole")
def a_flush_waits_for_no_site(sound, flushes):
    return sound(flushes) - 1


@bug(Stream, "_add_chores", "a window is final in time")
def a_heartbeat_does_not_tell_the_time(sound, stream, messages, asks, now):
    sound(stream, messages, asks, now)
    stream._progress_at += math.inf if stream._progress_at > now else 0


@bug(SeriesTable, "_release", "memory is given back")
def an_idle_series_stays_in_memory(sound, table, family, keys):
    pass


@bug(SeriesTable, "_prune", "old windows are dropped")
def history_grows_for_ever(sound, table, family):
    pass


@pytest.mark.slow
@pytest.mark.parametrize(("owner", "method", "planted", "promise"), BUGS)
def test_the_seeds_of_the_suite_find(monkeypatch, owner, method, planted, promise):
    sound = getattr(owner, method)
    monkeypatch.setattr(owner, method, lambda *a, **named: planted(sound, *a, **named))
    others = set()
    for seed in range(SEEDS):
        try:
            run_seed(seed)
        except SeedFailedError as error:
            if promise in str(error):
                return
            others.add(str(error.__cause__).partition(":")[0])
    pytest.fail(f"no seed broke this promise; others that broke: {others}")
