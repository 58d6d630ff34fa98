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
from coordinator.core.quota import Quota
from coordinator.core.quota_table import QuotaTable
from coordinator.core.quota_talk import QuotaTalk
from coordinator.core.recovery import Recovery
from coordinator.core.series_table import SeriesTable
from coordinator.core.site_table import SiteTable
from coordinator.core.streams import Streams
from site_agent.core.allowance import Allowance
from site_agent.core.allowance_table import AllowanceTable
from site_agent.core.calendar import Calendar
from site_agent.core.conversation import Conversation
from site_agent.core.desk import Desk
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


def bug(owner, method, promise, seed=0):
    """The function is given the sound method, and then that method's arguments.

    The search starts at `seed`. If a change makes it slow, name the seed that the test prints.
    """

    def register(function):
        BUGS.append(pytest.param(owner, method, function, promise, seed, id=function.__name__))

    return register


@bug(Books, "learn", "nothing counts twice")
def a_repeated_total_is_added(sound, books, account, total):
    sound(books, account, account.known + total)


@bug(SiteTable, "admit", "nothing counts twice")
def a_returning_site_is_taken_for_a_new_one(sound, sites, incarnation, name, record, now):
    return sound(sites, incarnation, name, None, now)


@bug(Incarnation, "start_afresh", "nothing counts twice", seed=142)
def a_forgotten_site_brings_all_its_events_again(sound, incarnation, new_id):
    for counter in incarnation.counters.values():
        counter.online_total = 0
    sound(incarnation, new_id)


@bug(Conversation, "final_counts", "nothing is lost", seed=164)
def a_goodbye_has_no_final_counts(sound, conversation):
    return []


@bug(Link, "_save_when_due", "a site saves before it tells")
def a_total_is_told_before_it_is_saved(sound, link, stream):
    link._effects.send, stream.unsaved = stream.unsaved, []


@bug(Handover, "step", "the cluster heals", seed=168)
def a_total_that_is_turned_away_keeps_its_turn(sound, handover, input, now):
    first = list(handover.queue)[:1]
    effects = sound(handover, input, now)
    if first and first[0] in handover.queue:
        handover.queue.rotate(-handover.queue.index(first[0]))
    return effects


@bug(PendingWrites, "hold", "nothing is lost", seed=384)
def a_goodbye_is_answered_before_it_is_saved(sound, writes, stream, message):
    if isinstance(message, m.Farewell):
        stream.send(message)
    else:
        sound(writes, stream, message)


@bug(PendingWrites, "confirmed", "a confirmed total never falls")
def a_total_is_confirmed_before_it_is_saved(sound, writes, counter):
    return counter.books.known


@bug(CounterTable, "is_void", "a deleted total never comes back", seed=4)
def generations_are_ignored(sound, counters, name, generation):
    return False


@bug(PendingWrites, "note_deleted", "a deleted total never comes back", seed=17)
def a_deletion_is_not_saved(sound, writes, counter):
    pass


@bug(GlobalCounter, "request_exact", "exact is never partial", seed=115)
def an_exact_read_takes_answers_that_are_older_than_it(sound, counter, now):
    return min(sound(counter, now), counter.exact_reads + 1)


@bug(GlobalCounter, "reading", "exact is never partial")
def a_reading_with_a_lost_site_is_called_exact(sound, counter):
    reading = sound(counter)
    return dataclasses.replace(reading, exact=True) if reading.lost_sites else reading


@bug(GlobalCounter, "_end_of", "an exact read never hangs")
def a_collection_waits_for_every_site(sound, counter, collection, now):
    return math.inf if counter.states.awaited else now


@bug(Books, "hold", "the estimate follows the counts", seed=1)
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


@bug(Recovery, "on_stranger", "forgotten totals are owned up to", seed=23)
def sites_that_had_left_are_not_missed(sound, recovery, hello, now):
    sound(recovery, dataclasses.replace(hello, previous_incomplete=False), now)


@bug(CensusTaker, "announce", "forgotten totals are owned up to", seed=38)
def a_census_is_given_only_with_the_welcome(sound, taker):
    pass


@bug(Recovery, "write_off", "the total is exact after a write-off", seed=1)
def forgotten_totals_cannot_be_written_off(sound, recovery):
    pass


@bug(PendingWrites, "note_written_off", "no site is lost after a write-off", seed=16)
def a_write_off_is_not_saved(sound, writes, counters):
    pass


@bug(CounterTable, "settle", "a quiet counter is right", seed=18)
def an_estimate_that_is_too_high_stays(sound, counters, now):
    pass


@bug(Conversation, "make_checkpoints", "a killed site loses only its last seconds", seed=22)
def no_checkpoint_is_sent(sound, conversation, of_plain_counters=True):
    return of_plain_counters or sound(conversation, False)


@bug(SiteCore, "flush", "a flush is true")
def a_flush_is_done_by_an_earlier_receipt(sound, site):
    return sound(site) - 1


@bug(Incarnation, "shortfall", "a warning of a loss is true")
def totals_in_doubt_are_called_lost(sound, incarnation):
    return sum(sound(incarnation)), 0


@bug(Incarnation, "shortfall", "no loss goes untold", seed=1)
def totals_that_were_sent_are_called_delivered(sound, incarnation):
    return sound(incarnation)[0], 0


@bug(Link, "_reconnect", "a site moves quietly", seed=3)
def a_move_is_taken_for_a_failure(sound, link):
    link._retry("it hung up")


@bug(Watchdog, "on_asked", "a dead connection is noticed", seed=5)
def heartbeats_are_rare(sound, watchdog, now):
    sound(watchdog, now + 20)


@bug(Streams, "on_store_failed", "no greeting waits for a store that has failed")
def greetings_queue_behind_a_store_that_hangs(sound, streams, stream):
    pass


@bug(CounterTable, "delete", "a deleted total never comes back", seed=367)
def the_clock_is_trusted_to_order_generations(sound, counters, counter):
    sound(counters, counter)
    counters.deletions.of_this_run.clear()


@bug(WindowCounter, "account_for", "no series counts twice", seed=17)
def a_window_forgets_what_a_site_had_told(sound, counter, part, now):
    counter.parts = {each: known for each, known in counter.parts.items() if known is None}
    return sound(counter, part, now)


@bug(Calendar, "advance", "an event is in its window", seed=12)
def a_clock_that_read_next_year_pins_the_window(sound, calendar, clock):
    return sound(calendar, max(clock, calendar.time))


@bug(Incarnation, "_drop", "a site keeps a window until it is stored", seed=3)
def a_window_is_dropped_silently(sound, incarnation, counter):
    incarnation.forget(counter)


@bug(CounterTable, "is_series_void", "a deleted series never comes back", seed=63)
def the_generations_of_series_are_ignored(sound, counters, key, generation):
    return False


@bug(PendingWrites, "note_removed", "a deleted series never comes back", seed=19)
def deleted_windows_stay_in_the_store(sound, writes, counters, windows):
    sound(writes, counters, None)


@bug(Coverage, "on_away", "a bounded sum misses no site", seed=3)
def a_site_that_is_away_is_taken_to_be_idle(sound, coverage, site):
    pass


@bug(Coverage, "add_gap", "a bounded sum misses no site", seed=3)
def a_lost_site_leaves_no_gap(sound, coverage, key, gap):
    if gap.cause != "lost":
        sound(coverage, key, gap)


@bug(Coverage, "add_gap", "forgotten windows are owned up to", seed=12)
def a_restart_without_state_leaves_no_gap(sound, coverage, key, gap):
    if gap.cause != "restart":
        sound(coverage, key, gap)


@bug(Coverage, "on_refused", "final has every total", seed=178)
def a_refusal_leaves_no_doubt(sound, coverage, *refusal):
    pass


@bug(Coverage, "horizon", "final has every total", seed=3)
def a_window_is_final_when_it_ends(sound, coverage, wall):
    return wall


@bug(Flushes, "request", "an exact sum is whole", seed=3)
def a_flush_waits_for_no_site(sound, flushes):
    return sound(flushes) - 1


@bug(Stream, "_add_chores", "a window is final in time", seed=5)
def a_heartbeat_does_not_tell_the_time(sound, stream, messages, asks, now):
    sound(stream, messages, asks, now)
    stream._progress_at += math.inf if stream._progress_at > now else 0


@bug(SeriesTable, "_release", "memory is given back", seed=12)
def an_idle_series_stays_in_memory(sound, table, family, keys):
    pass


@bug(SeriesTable, "_prune", "old windows are dropped", seed=67)
def history_grows_for_ever(sound, table, family):
    pass


@bug(PendingWrites, "hold", "stored means saved", seed=3)
def stored_is_sent_before_the_windows_are_saved(sound, writes, stream, message):
    return stream.send(message) if message == m.Stored() else sound(writes, stream, message)


@bug(Stream, "on_refused", "a flush is true", seed=120)
def a_flush_passes_over_a_refused_series_that_is_offered_again(sound, stream):
    pass


@bug(QuotaTalk, "_say", "a grant is saved before it is sent", seed=501)
def a_grant_is_sent_at_once(sound, talk, escrow, message):
    talk._send(escrow, escrow.stream, message)


@bug(QuotaTable, "_restore", "never over", seed=573)
def a_restart_forgets_the_grants(sound, table, entries):
    pass


@bug(Quota, "on_away", "never over", seed=630)
def the_allowance_of_a_site_that_is_away_is_granted_again(sound, quota, escrow):
    quota.spent -= escrow.ahead
    sound(quota, escrow)


@bug(Desk, "settle", "never over", seed=501)
def a_reservation_can_be_settled_twice(sound, desk, spent, cost):
    sound(desk, list(spent), cost)


@bug(QuotaTalk, "_may_grant", "no grant before sites can return", seed=500)
def a_coordinator_without_a_store_grants_at_once(sound, talk):
    return True


@bug(Quota, "recall", "never refused early", seed=501)
def no_allowance_is_recalled(sound, quota):
    return []


@bug(Quota, "_end_refusals", "never refused early", seed=501)
def a_site_that_refuses_does_not_hear_of_a_refund(sound, quota):
    return []


@bug(Quota, "refuse", "never refused early", seed=501)
def a_request_is_refused_for_what_is_set_aside(sound, quota, now):
    quota._reserved.clear()
    return sound(quota, now)


@bug(Desk, "_release", "never refused early", seed=603)
def a_take_all_that_is_refused_costs_something(sound, desk, request, keeps_it=False):
    sound(desk, request, keeps_it=True)


@bug(Allowance, "trim", "a site holds 1% at most", seed=501)
def a_site_keeps_a_whole_refund(sound, allowance):
    if not allowance.may_keep:
        sound(allowance)


@bug(Desk, "_admits_alone", "on_outage is obeyed", seed=500)
def a_local_share_has_no_end(sound, desk, step):
    return step.terms.on_outage == "local" or sound(desk, step)


@bug(AllowanceTable, "evict", "on_outage is for outages", seed=530)
def a_request_evicts_its_own_quota(sound, table, spared):
    return sound(table, set())


@pytest.mark.slow
@pytest.mark.parametrize(("owner", "method", "planted", "promise", "first"), BUGS)
def test_the_seeds_of_the_suite_find(monkeypatch, owner, method, planted, promise, first):
    sound = getattr(owner, method)
    monkeypatch.setattr(owner, method, lambda *a, **named: planted(sound, *a, **named))
    others = set()
    for seed in (*range(first, SEEDS), *range(first)):
        try:
            run_seed(seed)
        except SeedFailedError as error:
            if promise in str(error):
                print(f"found by seed {seed}")
                return
            others.add(str(error.__cause__).partition(":")[0])
    pytest.fail(f"no seed broke this promise; others that broke: {others}")
