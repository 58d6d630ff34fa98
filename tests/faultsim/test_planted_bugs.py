"""Each bug replaces one method of the product, and the simulation has to name what it breaks."""

import dataclasses
import math

import pytest

from coordinator.core.census import CensusTaker
from coordinator.core.counter import GlobalCounter
from coordinator.core.counter_table import CounterTable
from coordinator.core.pending_writes import PendingWrites
from coordinator.core.recovery import Recovery
from coordinator.core.site_table import SiteTable
from coordinator.core.streams import Streams
from site_agent.core.conversation import Conversation
from site_agent.core.handover import Handover
from site_agent.core.incarnation import Incarnation
from site_agent.core.link import Link
from site_agent.core.site import SiteCore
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


@bug(Incarnation, "start_afresh", "a site keeps its totals")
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
    first = list(handover.links)[:1]
    effects = sound(handover, input, now)
    if first and first[0] in handover.links:
        handover.links.rotate(-handover.links.index(first[0]))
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
def no_checkpoint_is_sent(sound, conversation):
    return True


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
    counters._deleted_in_this_run.clear()


@pytest.mark.parametrize(("owner", "method", "planted", "promise"), BUGS)
def test_the_seeds_of_the_suite_find(monkeypatch, owner, method, planted, promise):
    sound = getattr(owner, method)
    monkeypatch.setattr(owner, method, lambda *arguments: planted(sound, *arguments))
    others = set()
    for seed in range(SEEDS):
        try:
            run_seed(seed)
        except SeedFailedError as error:
            if promise in str(error):
                return
            others.add(str(error.__cause__).partition(":")[0])
    pytest.fail(f"no seed broke this promise; others that broke: {others}")
