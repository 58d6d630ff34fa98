"""Any coordinator will do, for sites and readers, however they find it."""

import json
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from tallywire import Client, Site, TallywireError, UnknownCounterError
from tallywire.series import series_key, shard_of
from tests.cluster.load import Cluster, status
from tests.released.versions import RELEASES, check_out
from tests.security.test_tls import Authority, as_flags
from tests.support.faults import LINES, fed_site
from tests.support.peers import PACKAGE, status_of
from tests.support.processes import fetch, tallywire
from tests.support.proxies import NO_TLS, start_proxy
from tests.support.quotas import PATIENT, drain, stay_within_one
from tests.support.series import until

pytestmark = pytest.mark.slow
TENANTS = range(1, 11)
PEMS = ("ca", "key", "cert")


def count_views(site):
    for tenant in TENANTS:
        site.counter("views").labels(tenant=tenant).inc(tenant)


@pytest.mark.parametrize("shards", [1, 2])
def test_everything_works_through_a_coordinator_that_owns_nothing(postgres, processes, shards):
    cluster = Cluster(processes, postgres.new_database(), shards, "--lost-after", 2)
    for number in range(shards + 1):
        cluster.start(number)
    cluster.wait_until_even()
    idle = cluster.running[min(owned := cluster.owned(), key=owned.get)]
    stay_within_one(86_400)
    with Site(idle.address, name="web") as site, Client(idle.address) as client:
        count_views(site)
        site.counter("events").inc(7)
        for tenant in TENANTS:
            site.counter("daily", window="1d").labels(tenant=tenant).inc(2)
        for tenant in "abc":
            assert drain(site.quota("api", 5, timeout=PATIENT).labels(tenant=tenant)) == 5
        assert site.flush(60)

        assert idle.wait_for_total(55, "views").sites == 1
        assert client.get("views", True, labels={"tenant": 4}).estimate == 4
        assert [each.estimate for each in client.top("views", 3, exact=True)] == [10, 9, 8]
        assert [each.estimate for each in client.history("daily", 2, exact=True)] == [0, 20]
        assert len(client.list(exact=True)) == 21
        assert [each.used for each in client.quotas("api")] == [5, 5, 5]
        with pytest.raises(UnknownCounterError):
            client.get("nothing")
        told = status(idle.address)
        assert {each["address"]: len(each["shards"]) for each in told["coordinators"]} == {
            cluster.places[number]: count for number, count in owned.items()
        }
        assert (told["shards"], len(told["sites"])) == (shards, 1)
        page = json.loads(fetch(f"{idle.http}/page/state?counter=views"))
        assert page["chosen"] and not (page["problem"] or page["fault"])
        assert "daily" in str(page["counters"]) and "web" in str(page["sites"])
        assert json.loads(fetch(f"{idle.http}/v1/counters/views"))["estimate"] == 55

        for name, total in {"events": 7, "views": 55}.items():
            watched = client.watch(name)
            assert next(watched).estimate == total
            counter = site.counter(name)
            (counter.labels(tenant=1) if name == "views" else counter).inc(1000)
            assert any(each.estimate > 900 for each in watched)
            watched.close()
        client.delete("views", labels={"tenant": 1})
        idle.wait_for_total(54, "views")
        for name in ("views", "daily"):
            client.delete(name)
        assert [each.counter for each in client.list(exact=True)] == ["events"]

        doomed = fed_site(processes, idle, *LINES, "--label", "shop={weight}")
        doomed.count({"orders": 3})
        idle.wait_for_total(3, "orders")
        doomed.kill()
        until(lambda: client.get("orders"), lambda each: each.lost_sites and not each.stale_sites)
        assert not client.get("orders", True).bounded
        client.write_off("orders")
        idle.wait_for_total(3, "orders")
        assert idle.metric("tallywire_shard_takeovers_total") == 0

        # What was deleted stays so when the shards move.
        for number in [number for number, count in owned.items() if count]:
            assert cluster.end(number, signal.SIGTERM).popen.wait(60) == 0
        assert [each.counter for each in client.list(exact=True)] == ["events", "orders"]
    cluster.assert_clean_logs()


def test_a_sum_that_lacks_a_shard_is_not_bounded_and_the_other_shard_goes_on(postgres, processes):
    cluster = Cluster(processes, url := postgres.new_database(), 2)
    coordinator = cluster.start(0)
    there = [t for t in TENANTS if shard_of(series_key("views", "", {"tenant": str(t)}), 2) == 0]
    with Site(coordinator.address) as site, Client(coordinator.address) as client:
        count_views(site)
        assert coordinator.wait_for_total(55, "views").bounded
        lease = "UPDATE tallywire.leases SET owner = 'gone', epoch = epoch + 1, expires = '{}' "
        postgres.run(url, lease.format("infinity") + "WHERE shard = 1")
        coordinator.wait_for_log("lost the lease on shard 1")

        part = client.get("views")
        assert (part.estimate, part.bounded, part.exact) == (sum(there), False, False)
        count_views(site)
        assert client.get("views", True, labels={"tenant": there[0]}).estimate == 2 * there[0]
        with ThreadPoolExecutor() as threads:
            listing = threads.submit(client.list)
            printed = threads.submit(tallywire, "get", "views", "--coordinator", cluster.places[0])
            part = client.get("views", True)
        assert (part.estimate, part.bounded, part.exact) == (2 * sum(there), False, False)
        assert "shard 1 has no owner" in str(listing.exception())
        assert "at least" in printed.result().stdout

        postgres.run(url, lease.format("-infinity") + "WHERE shard = 1")
        assert coordinator.wait_for_total(110, "views").bounded


def test_a_site_goes_on_to_the_next_answer_for_a_name(postgres, processes, monkeypatch):
    cluster, look_up = Cluster(processes, postgres.new_database(), 1), socket.getaddrinfo
    first, second = cluster.start(0), cluster.start(1)

    def every_coordinator(host, port, *more, **options):
        places = cluster.places[::-1] if port == 1 else [f"{host}:{port}"]
        return [each for place in places for each in look_up(*place.split(":"), *more, **options)]

    monkeypatch.setattr(socket, "getaddrinfo", every_coordinator)
    with Site("localhost:1") as site, Client(",".join(cluster.places[::-1])) as client:
        site.counter("events").inc(5)
        first.wait_for_total(5)
        watched = client.watch("events")
        assert next(watched).estimate == 5
        second.kill()
        site.counter("events").inc(1000)
        assert any(each.estimate > 900 for each in watched)
        first.wait_for_total(1005)


@pytest.mark.parametrize(("shards", "has_authority"), [(1, False), (2, True)])
def test_coordinators_call_each_other_with_tokens_and_tls(
    postgres, processes, tmp_path, shards, has_authority
):
    authority = Authority(tmp_path)
    files = authority.issue("ours")
    trust = {"tls_ca": authority.file} | (files if has_authority else {})
    for name in ("write", "read", "other"):
        (tmp_path / name).write_text(f"token-to-{name}")
    flags = as_flags(trust | files if has_authority else files)
    flags += ["--read-token-file", tmp_path / "read", "--database", postgres.new_database()]
    flags += ["--shards", shards]

    def start(token):
        return processes.coordinator(*flags, "--token-file", tmp_path / token)

    first = start("write")
    first.wait_for_log("took shard")
    second = start("write")
    if shards > 1:
        second.wait_for_log("took shard")
    with Site(second.address, token="token-to-write", **trust) as site:
        count_views(site)
        for each in (first, second):
            each.wait_for_total(55, "views", token="token-to-read", **trust)
    reader = Client(second.address, token="token-to-read", **trust)
    with reader, pytest.raises(TallywireError, match="token"):
        reader.delete("views")
    ca, key, chain = (trust.get(f"tls_{n}") and trust[f"tls_{n}"].read_bytes() for n in PEMS)
    tls = grpc.ssl_channel_credentials(ca, key, chain)
    for token, code in {None: "UNAUTHENTICATED", "token-to-read": "PERMISSION_DENIED"}.items():
        ask = f"{PACKAGE}PeerService/Ask"
        assert status_of(first.address, ask, token=token, credentials=tls) == code

    misfit = start("other")
    reader = Client(misfit.address, token="token-to-other", **trust)
    with reader, pytest.raises(TallywireError, match="token"):
        reader.get("views")
    assert not any("token-to" in each.log for each in (first, second, misfit))


@pytest.mark.parametrize("commit", RELEASES)
def test_released_sites_follow_one_shard_behind_haproxy_and_are_told_to_upgrade_for_more(
    postgres, processes, tmp_path, commit
):
    (folder := tmp_path / "released").mkdir()
    released, cluster = check_out(commit, folder), Cluster(processes, postgres.new_database(), 1)
    owner, other = cluster.start(0), cluster.start(1)
    servers = "".join(f"server c{n} {cluster.places[n]} proto h2 check\n    " for n in (1, 0))
    changes = NO_TLS["haproxy"] | {"server coordinator": servers + "# "}
    tls = Authority(tmp_path).issue("proxy")
    _, address = start_proxy(processes, tmp_path, "haproxy", "", tls, changes)
    sites = [released.embedded_site(processes, address) for _ in range(2)]
    sharded = processes.coordinator("--database", postgres.new_database(), "--shards", 2)
    refused = released.site(processes, sharded.address, "--stdin")

    for site in sites:
        site.count(events=1000)
    other.wait_for_total(2000)
    owner.kill()
    for site in sites:
        site.count(events=500)
    other.wait_for_total(3000)
    for site in sites:
        site.count(events=1)
        site.leave()
    assert other.wait_for_total(3002).sites == 0
    refused.wait_for_log("upgrade the site")
