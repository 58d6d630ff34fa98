"""10,000 short-lived sites, one after another."""

import gc
import types

import pytest

from coordinator.storage.memory import CAPACITY
from tests.coordinator.core.cluster import Cluster

SITES = 10_000


def size(*roots):
    """The references that can be reached from these objects, which grow with any table in them."""
    seen, waiting, references = set(), list(roots), 0
    while waiting:
        item = waiting.pop()
        references += 1
        if id(item) not in seen and not isinstance(
            item, type | types.ModuleType | types.FunctionType
        ):
            seen.add(id(item))
            waiting += gc.get_referents(item)
    return references


@pytest.mark.parametrize("company", [False, True], ids=["alone", "beside one that stays"])
def test_sites_that_leave_add_up_and_every_table_stays_flat(company):
    cluster = Cluster(max_sites=2)
    if company:
        cluster.join(events=0)
    sizes = {}
    for number in range(1, SITES + 1):
        site = cluster.join(events=number)
        site.count(3)
        site.leave()
        assert site.live.handed_in
        if number in (100, 6_000, SITES):
            sizes[number] = size(cluster.core), size(cluster.store)
    reading = cluster.collect()
    assert (reading.estimate, reading.exact) == (SITES * (SITES + 1) // 2 + 3 * SITES, True)
    assert sizes[SITES][0] <= sizes[100][0]
    # The store holds two entries for each, until it is full.
    assert CAPACITY["departed"] < 2 * 6_000
    assert sizes[100][1] < sizes[6_000][1] == sizes[SITES][1]


def test_sites_that_vanish_add_up_and_leave_the_core_once_they_are_lost():
    cluster = Cluster(max_sites=20, lost_after_seconds=10)
    sizes = {}
    for number in range(1, SITES + 1):
        cluster.join(events=number).cut()
        cluster.sites.clear()
        cluster.wait(1)
        cluster.wait(0.25)
        if number in (100, SITES):
            sizes[number] = size(cluster.core)
    cluster.wait(10)
    reading = cluster.reading()
    assert (reading.estimate, reading.lost_sites) == (SITES * (SITES + 1) // 2, SITES)
    assert sizes[SITES] <= sizes[100]
