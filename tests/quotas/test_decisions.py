"""Both halves of the promise, in cases that other limiters get wrong."""

import functools
import time

import pytest

from tallywire import Site
from tests.support.processes import eventually
from tests.support.quotas import PATIENT, at_once, drain, passed, read_quota


@pytest.fixture
def quotas(sites, name):
    """One quota, as each of several sites has it."""
    return lambda number, *terms: [s.quota(name, *terms, timeout=PATIENT) for s in sites(number)]


@pytest.mark.parametrize(
    ("limit", "site_count", "requests", "amount", "right"),
    [
        (60, 3, 180, 1, 60),
        (1, 2, 30, 1, 1),
        (5, 1, 100, 1, 5),
        (100, 4, 20, 30, 3),
        (0, 1, 3, 1, 0),
    ],
)
def test_exactly_what_fits_passes_of_requests_that_come_at_once(
    sites, coordinator, name, limit, site_count, requests, amount, right
):
    site_list = sites(site_count)
    shared = [site.quota(name, limit, timeout=PATIENT) for site in site_list]
    takes = [functools.partial(quota.take, amount) for quota in shared]
    assert passed(at_once(takes * (requests // site_count))) == right
    # With a limit of 0 no request has waited, so the site may have yet to connect.
    assert limit or site_list[0].flush(60)
    reading = read_quota(coordinator, name)
    assert (reading.used, reading.refused) == (right * amount, requests - right)


def test_a_refused_request_costs_nothing(quotas):
    (quota,) = quotas(1, 10, "8760h")
    decisions = [quota.take(amount) for amount in (8, 5, 1, 100)]
    outcomes = [(decision.allowed, decision.remaining) for decision in decisions]
    assert outcomes == [(True, 2), (False, 2), (True, 1), (False, 1)]
    eight, five, _, hundred = decisions
    assert (eight.retry_after, hundred.retry_after) == (0, None)
    assert five.retry_after == five.reset_after > 0


def test_a_raised_limit_holds_at_once(sites, name):
    (site,) = sites(1)
    old, new = (site.quota(name, limit, timeout=PATIENT) for limit in (10_000, 15_000))
    assert (drain(old), drain(new), drain(old)) == (10_000, 5_000, 0)


@pytest.mark.parametrize("limit", [100, 100_000])
def test_a_lowered_limit_holds_at_once(sites, name, limit):
    (site,) = sites(1)
    assert site.quota(name, limit, timeout=PATIENT).take()
    assert drain(site.quota(name, 10, timeout=PATIENT)) == 9


def test_what_a_user_is_refused_costs_the_organisation_nothing(sites, name):
    def send(site, user, requests):
        own = site.quota(f"{name}.user", 5, timeout=PATIENT).labels(user=user)
        shared = site.quota(f"{name}.org", 10, timeout=PATIENT)
        return passed(site.take_all([own, shared]) for _ in range(requests))

    a, b = sites(2)
    assert (send(a, "ann", 8), send(b, "bob", 5), send(a, "cy", 1)) == (5, 5, 0)


def test_one_of_two_sites_that_want_the_same_two_quotas_gets_both(sites, name):
    a, b = sites(2)

    def take_both(site, order, trial):
        both = [site.quota(name, 1, timeout=PATIENT).labels(x=x, trial=trial) for x in order]
        return functools.partial(site.take_all, both)

    for trial in range(30):
        assert passed(at_once([take_both(a, "12", trial), take_both(b, "21", trial)])) == 1


def test_what_lies_unspent_at_other_sites_is_fetched_back(quotas, coordinator, name):
    asker, *idle = quotas(26, 100)
    for quota in idle:
        quota.take().settle(0)
    assert asker.take(65)
    reading = read_quota(coordinator, name)
    assert (reading.used, reading.held) == (65, 25)
    assert asker.take(30)
    assert drain(idle[0]) == 5


def test_remaining_does_not_count_the_allowances_of_others(quotas, coordinator, name):
    assert [quota.take(10).remaining for quota in quotas(3, 10_000)] == [9_990, 9_980, 9_970]
    assert read_quota(coordinator, name).held == 90


def test_what_a_reservation_did_not_use_goes_to_any_site_once(quotas):
    a, b = quotas(2, 100)
    reservation = a.take(80)
    assert reservation and not b.take(70)
    reservation.settle(30)
    reservation.settle(30)
    eventually(lambda: b.take(70))
    assert (drain(a), drain(b)) == (0, 0)


def test_what_a_reservation_overran_is_charged_past_the_limit(quotas, coordinator, name):
    a, b = quotas(2, 100)
    a.take(10).settle(130)
    assert read_quota(coordinator, name).used == 130
    assert not a.take() and not b.take()


def test_a_reservation_that_is_settled_late_gives_the_new_window_nothing(quotas):
    (quota,) = quotas(1, 100, "1s")

    def attempt():
        """Gives nothing if the machine was too slow to stay within the second window."""
        time.sleep(1 - time.time() % 1)
        reservation = quota.take(80)
        time.sleep(reservation.reset_after + 0.01)
        second = int(time.time())
        first = quota.take(50)
        reservation.settle(0)
        outcome = (reservation.allowed, first.allowed, drain(quota))
        return int(time.time()) == second and outcome

    assert eventually(attempt) == (True, True, 50)


def test_a_site_that_closes_returns_its_allowance(sites, coordinator, name):
    leaver, stayer = sites(2)
    quota = leaver.quota(name, 10_000, timeout=PATIENT)
    assert quota.take(100)
    assert read_quota(coordinator, name).held == 100
    leaver.close()
    assert not quota.take()
    assert drain(stayer.quota(name, 10_000, timeout=PATIENT)) == 9_900


def test_a_site_with_room_for_few_quotas_forgets_and_strands_nothing(sites, name):
    (site,) = sites(1, max_counters=4)
    quota = site.quota(name, 300, timeout=PATIENT)
    tenants = [quota.labels(tenant=number) for number in range(20)]
    for amount, right in [(100, 20), (201, 0), (200, 20), (1, 0)]:
        assert passed(tenant.take(amount) for tenant in tenants) == right


def test_any_text_is_a_label_with_a_quota_of_its_own(quotas):
    (quota,) = quotas(1, 2)
    texts = ["", "(empty)", "a\tb=c\n", "\udcff", "\udcfe", "x" * 9_000, "x" * 9_001]
    assert [drain(quota.labels(tenant=text)) for text in texts] == [2] * len(texts)


def test_a_mistake_of_the_caller_is_named():
    with Site() as site, Site() as other:
        quota = site.quota("api", 5)
        mistakes = {
            "the limit is -1": lambda: site.quota("api", -1),
            "the limit is '5'": lambda: site.quota("api", "5"),
            "'1y' is no window": lambda: site.quota("api", 5, "1y"),
            "choose deny, local or allow": lambda: site.quota("api", 5, on_outage="open"),
            "the timeout is nan": lambda: site.quota("api", 5, timeout=float("nan")),
            "negative": lambda: quota.take(-1),
            "whole number": lambda: quota.take(0.5),
            "from 0 quotas": lambda: site.take_all([]),
            "another Site": lambda: other.take_all([quota]),
        }
        for phrase, mistake in mistakes.items():
            with pytest.raises((TypeError, ValueError), match=phrase):
                mistake()
