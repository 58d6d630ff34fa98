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
        site.core.desk._most = most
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
