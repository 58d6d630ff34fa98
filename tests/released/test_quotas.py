"""A release may know no quotas."""

from tallywire import Site
from tests.support.faults import assert_refused
from tests.support.processes import eventually, tallywire


def test_on_outage_decides_for_an_old_coordinator_and_counting_goes_on(released, processes, caplog):
    coordinator = released.coordinator(processes)
    with Site(coordinator.address) as site:
        site.counter("events").inc(7)
        refused, allowed = (
            site.quota("api", 5, on_outage=mode, timeout=3_600).take() for mode in ("deny", "allow")
        )
        assert allowed and not (refused or refused.guaranteed or allowed.guaranteed)
        eventually(lambda: "too old for quotas" in caplog.text)
    coordinator.wait_for_total(7)
    assert_refused(tallywire("quotas", "--coordinator", coordinator.address), 1, "upgrade it")
