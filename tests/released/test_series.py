"""Labels and windows beside versions that do not have them."""

import json

import pytest

from tallywire import Client, Site, TallywireError
from tests.support.processes import eventually, free_address
from tests.support.series import until


def test_an_old_site_and_an_old_reader_share_a_name_with_series(released, today, processes):
    coordinator = today.coordinator(processes)
    released.embedded_site(processes, coordinator.address).count(hits=40)
    with Site(coordinator.address) as site, Client(coordinator.address) as client:
        for tenant in "ab":
            site.counter("hits").labels(tenant=tenant).inc()
        site.counter("second", window="1s").inc(3)
        coordinator.wait_for_total(42, "hits")
        # The old site holds up no window, though it never says how far it is.
        until(
            lambda: client.history("second", 100),
            lambda history: any(r.estimate == 3 and r.final and r.exact for r in history),
        )
        lines = [["get", "--exact", "--json"], ["get", "hits", "--json"], ["delete", "hits"]]
        lines = [[*line, "--coordinator", coordinator.address] for line in lines]
        listed, one, _ = released.script("commands.py", stdin=json.dumps(lines))
        readings = map(json.loads, [*listed.splitlines(), one])
        assert [r["estimate"] for r in readings if r["counter"] == "hits"] == [42, 42]
        assert coordinator.reading("hits") is None


def test_series_wait_at_the_site_until_the_coordinator_is_upgraded(
    released, today, processes, tmp_path, caplog
):
    address = free_address()
    old = released.coordinator(processes, "--state-dir", tmp_path, listen=address)
    with Site(address) as site, Client(address) as client:
        site.counter("hits").inc(40)
        site.counter("hits").labels(tenant="a").inc(2)
        old.wait_for_total(40, "hits")
        eventually(lambda: "too old for labels and windows; upgrade it" in caplog.text)
        acme = {"labels": {"tenant": "a"}}
        for call in (client.get, client.delete, lambda name, **rest: client.top(name, 1, **rest)):
            with pytest.raises(TallywireError, match=r"upgrade it|its version"):
                call("hits", **acme)
        assert old.stop() == 0
        today.coordinator(processes, "--state-dir", tmp_path, listen=address).wait_for_total(
            42, "hits"
        )
    assert caplog.text.count("too old for labels") == 1
