import pytest

from site_agent.core.decision import Terms
from tallywire.series import series_key
from tests.coordinator.core.cluster import Cluster
from tests.faultsim.disk import Disk, SimulatedStore


def quota(name, limit, window=""):
    return Terms(series_key(name, window, {}), limit)


def start(sites, most=100):
    cluster = Cluster(store=SimulatedStore(Disk(), 10))
    joined = [cluster.join(timed=True) for _ in range(sites)]
    for site in joined:
        site.core.desk.table.most = most
    return cluster, *joined


def take(cluster, site, amount, *quotas):
    site.core.advance(cluster.wall + site.clock_error)
    request = site.core.desk.request(quotas, amount, cluster.now)
    cluster.settle()
    return request


def test_a_site_that_was_refused_can_return_a_refund_as_it_leaves():
    cluster, site, other = start(2)
    limit = quota("q", 1_000)
    assert take(cluster, site, 900, limit).decision
    assert not take(cluster, site, 200, limit).decision
    site.core.desk.by_key["q"].refund(900, may_reuse=True)
    site.leave()
    assert take(cluster, other, 1_000, limit).decision


def test_a_request_that_waits_moves_to_the_new_window_of_each_quota():
    cluster, site = start(1)
    first, second = quota("a", 5, "5s"), quota("b", 5, "5s")
    site.hold()
    request = take(cluster, site, 5, first, second)
    cluster.now += 5
    site.core.advance(cluster.wall)
    assert [step.allowance.span.start for step in request.steps] == [cluster.wall] * 2
    site.release()
    assert request.decision
    assert not take(cluster, site, 1, second).decision


def test_a_request_does_not_evict_one_of_its_own_quotas():
    cluster, site = start(1, most=2)
    first, second, third = (quota(name, 5) for name in "abc")
    assert take(cluster, site, 1, first).decision
    assert take(cluster, site, 1, second).decision
    decision = take(cluster, site, 1, first, third).decision
    assert (decision.allowed, decision.guaranteed) == (True, True)


def test_a_refusal_does_not_count_what_is_set_aside_for_a_request_that_waits():
    cluster, site, other, slow = start(3)
    first, second = quota("a", 10), quota("b", 100)
    assert take(cluster, slow, 90, second).decision
    assert take(cluster, other, 5, second).decision
    assert take(cluster, other, 4, first).decision
    slow.hold()
    both = take(cluster, site, 6, first, second)
    assert take(cluster, other, 7, first).decision.allowed is False
    small = take(cluster, other, 1, first)
    assert both.decision is small.decision is None
    slow.release()
    assert (both.decision.allowed, small.decision.allowed) == (False, True)


def test_a_window_that_a_step_of_the_clock_closed_is_owned_up_to_after_a_restart():
    cluster = Cluster()
    site, limit = cluster.join(timed=True), quota("q", 5, "1h")
    cluster.run(10)
    assert take(cluster, site, 5, limit).decision.guaranteed
    site.core.advance(cluster.wall + 86_400)
    site.core.advance(cluster.wall)
    cluster.run(6)
    cluster.restart()
    site.connect()
    cluster.run(3)
    decision = take(cluster, site, 5, limit).decision
    assert (decision.allowed, decision.guaranteed) == (True, False)


@pytest.mark.parametrize("it_cannot_tell", ["has closed the window", "has been killed"])
def test_what_a_returning_site_cannot_tell_of_is_owned_up_to_after_a_restart(it_cannot_tell):
    cluster, limit = Cluster(), quota("q", 5, "1m")
    site, other = cluster.join(timed=True, events=1), cluster.join(timed=True)
    site.clock_error = 20 * (it_cannot_tell == "has closed the window")
    cluster.run(10)
    assert take(cluster, site, 5, limit).decision.guaranteed
    cluster.run(31)
    site.core.advance(cluster.wall + site.clock_error)
    cluster.run(6)
    cluster.restart()
    if it_cannot_tell == "has been killed":
        cluster.join(site.live.snapshot(), timed=True)
    else:
        site.connect()
    other.connect()
    cluster.run(3)
    decision = take(cluster, other, 5, limit).decision
    assert (decision.allowed, decision.guaranteed) == (True, False)
    cluster.run(10)
    assert take(cluster, other, 5, limit).decision.guaranteed


def test_a_restart_keeps_the_guarantee_of_a_window_that_every_site_is_still_in():
    cluster, limit = Cluster(), quota("q", 5, "1m")
    site = cluster.join(timed=True)
    site.clock_error = 20
    cluster.run(10)
    assert take(cluster, site, 3, limit).decision
    cluster.restart()
    site.connect()
    cluster.run(3)
    decisions = [take(cluster, site, amount, limit).decision for amount in (3, 2)]
    assert [(each.allowed, each.guaranteed) for each in decisions] == [(False, True), (True, True)]


def test_an_evicted_quota_gets_no_new_share_in_an_outage():
    cluster, site, _ = start(2, most=2)
    quotas = [quota(name, 10, "1m")._replace(on_outage="local") for name in "abcd"]
    assert take(cluster, site, 1, quotas[0]).decision
    site.cut()
    site.live.claims.on_down()

    def admitted():
        turns = [
            [take(cluster, site, 1, each).decision.allowed for each in quotas] for _ in range(9)
        ]
        return list(map(sum, zip(*turns, strict=True)))

    assert admitted() == [4, 5, 5, 5]
    cluster.now += 60
    assert admitted() == [5, 5, 5, 5]


@pytest.mark.parametrize(("amount", "used"), [(6, 6), (8, 0)], ids=["admitted", "refused"])
def test_what_is_set_aside_in_a_window_that_ends_is_used_once_at_most(amount, used):
    cluster, site, other = start(2)
    first, second = quota("a", 10, "5s"), quota("b", 100)
    assert take(cluster, other, 90, second).decision
    assert take(cluster, other, 4, second).decision
    other.hold()
    request, began = take(cluster, site, amount, first, second), cluster.wall
    site.hold(hears=True)
    site.core.advance(began + 5)
    assert request.decision is None
    other.release()
    site.release()
    assert request.decision.allowed == bool(used)
    totals = cluster.state.quotas.quotas[first.key, began].totals
    assert (totals.used, totals.spent) == (used, used)


@pytest.mark.parametrize("how", ["times out", "is cut off"])
def test_what_is_held_is_guaranteed_in_an_outage_even_behind_a_larger_request(how):
    cluster, site = start(1)
    limit, desk = quota("q", 1_000), site.core.desk
    assert take(cluster, site, 1, limit).decision
    held = desk.by_key["q"].held
    site.hold()
    large, small = take(cluster, site, held + 1, limit), take(cluster, site, held, limit)
    assert held > 0
    assert small.decision is None
    if how == "times out":
        desk.give_up(large)
        desk.give_up(small)
    else:
        site.live.claims.on_down()
    assert (large.decision.allowed, large.decision.guaranteed) == (False, False)
    assert (small.decision.allowed, small.decision.guaranteed) == (True, True)
    assert desk.by_key["q"].used == 1 + held
