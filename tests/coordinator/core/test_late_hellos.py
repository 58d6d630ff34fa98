"""A Hello that was held up on one connection, until its site had left by another."""

import pytest

from coordinator.core import steps
from tallywire import messages as m
from tests.coordinator.core.cluster import Cluster
from tests.coordinator.core.test_checkpoints import claim
from tests.faultsim.disk import Disk, SimulatedStore


@pytest.fixture
def cluster():
    return Cluster(store=SimulatedStore(Disk(), 100))


def greet_again(cluster, site):
    """With a counter that it had not saved, too."""
    stream = cluster.open_stream()
    cluster.step(steps.Received(stream, [site.said[0], m.Open(0, "events"), m.Open(1, "new")]))
    cluster.settle()
    return stream


@pytest.mark.parametrize("then", ["breaks", "is silent", "comes twice", "meets a restart"])
@pytest.mark.parametrize("leaves_by", ["itself", "its folder"])
def test_a_late_hello_leaves_the_total_exact(cluster, leaves_by, then):
    site = cluster.join(timed=True, events=7)
    if leaves_by == "itself":
        site.leave()
    else:
        site.cut()
        cluster.join(site.live.snapshot(), timed=True)
    stream = greet_again(cluster, site)
    if then == "comes twice":
        stream = greet_again(cluster, site)
    if then == "meets a restart":
        cluster.restart()
    elif then == "is silent":
        cluster.run(m.SILENCE_SECONDS + 2)
    else:
        cluster.step(steps.Disconnected(stream))
        assert not cluster.state.sites.by_incarnation
    assert claim(cluster.collect()) == (7, "exact")
    cluster.restart()
    assert claim(cluster.reading()) == (7, "exact")
    assert ("greeted", site.live.id) not in cluster.store._disk.entries


@pytest.mark.parametrize("restarts", [False, True])
def test_a_site_that_really_returns_after_its_copy_has_left_is_missed_again(cluster, restarts):
    site = cluster.join(timed=True, events=7)
    site.cut()
    cluster.join(site.live.snapshot(), timed=True)
    site.count(2)
    site.connect()
    cluster.restart() if restarts else site.cut()
    cluster.run(10)
    assert claim(cluster.reading()) == (9, "at least")
