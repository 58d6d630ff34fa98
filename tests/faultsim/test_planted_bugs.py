"""Each bug replaces one method of the product, and the simulation has to name what it breaks."""

import dataclasses

import pytest

from coordinator.core.collector import Collector
from coordinator.core.counter import Counter
from coordinator.core.counter_table import Catalog
from coordinator.core.pending_writes import Journal
from coordinator.core.site_table import Roster
from site_agent.core.counters import SiteCore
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


@bug(Roster, "admit", "nothing counts twice")
def a_returning_site_is_taken_for_a_new_one(sound, roster, incarnation, name, record, now):
    return sound(roster, incarnation, name, None, now)


@bug(SiteCore, "_start_afresh", "a site keeps its totals")
def a_forgotten_site_brings_all_its_events_again(sound, core):
    for tally in core.tallies.values():
        tally.online_total = 0
    sound(core)


@bug(SiteCore, "take", "nothing is lost")
def a_goodbye_has_no_final_counts(sound, core, ask_receipt):
    return [
        message for message in sound(core, ask_receipt) if not isinstance(message, m.FinalCount)
    ]


@bug(Journal, "after_save", "nothing is lost")
def a_goodbye_is_answered_before_it_is_saved(sound, journal, stream, action):
    if action.__name__ == "farewell":
        action()
    else:
        sound(journal, stream, action)


@bug(Journal, "confirmed", "a confirmed total never falls")
def a_total_is_confirmed_before_it_is_saved(sound, journal, counter):
    return counter.books.known


@bug(Catalog, "is_void", "a deleted total never comes back")
def generations_are_ignored(sound, catalog, name, generation):
    return False


@bug(Journal, "note_deleted", "a deleted total never comes back")
def a_deletion_is_not_saved(sound, journal, counter):
    pass


@bug(Counter, "request_exact", "exact is never partial")
def an_exact_read_takes_answers_that_are_older_than_it(sound, counter, now):
    return min(sound(counter, now), counter.exact_reads + 1)


@bug(Counter, "reading", "exact is never partial")
def a_reading_with_a_lost_site_is_called_exact(sound, counter):
    reading = sound(counter)
    return dataclasses.replace(reading, exact=True) if reading.lost_sites else reading


@bug(Collector, "finish", "an exact read never hangs")
def a_collection_waits_for_every_site(sound, collector, now):
    return None if collector.current.waiting else sound(collector, now)


@bug(Books, "hold", "the estimate follows the counts")
def a_count_does_not_replace_the_samples(sound, books, account, count):
    sound(books, account, account.estimate)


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
