"""Real coordinators fail under load. Totals end exact, and no quota is exceeded.

Run with -s to see how long each takeover took.
"""

import contextlib
import signal
import threading
import time

import pytest

from tallywire import Client, TallywireError
from tests.cluster.load import Cluster, Load
from tests.support.faults import LINES, contents, fed_site
from tests.support.postgres import PASSWORD, Postgres
from tests.support.processes import eventually
from tests.support.series import until

pytestmark = pytest.mark.slow
OUTAGE_SECONDS = 30


def kill_the_busiest(cluster, load, folder):
    """With it goes a site that has a state folder, and another site closes meanwhile."""
    flags = [*LINES, "--state-dir", folder, "--label", "shop={weight}"]
    durable = fed_site(cluster.processes, cluster.address, *flags)
    for shop in range(1, 11):
        durable.count({"orders": shop})
    with Client(cluster.address) as client:
        until(lambda: client.get("orders", True), lambda reading: reading.estimate == 55)
    number, closing = cluster.busiest(), threading.Thread(target=load.take_site().close)
    others = {each: len(each.log) for n, each in cluster.running.items() if n != number}
    saved = contents(folder)
    cluster.end(number, signal.SIGKILL)
    closing.start()
    durable.count({"orders": 100})
    print("kill -9:", *cluster.seconds_by_tenant(), "s")
    assert not any("lost the lease" in each.log[start:] for each, start in others.items())
    eventually(lambda: contents(folder) != saved)
    durable.kill()
    closing.join()
    durable = fed_site(cluster.processes, cluster.address, *flags)
    durable.count({"orders": 1000})
    with Client(cluster.address) as client:
        until(lambda: client.get("orders", True), lambda r: r.exact and r.estimate == 1155)
    assert durable.finish() == 0
    cluster.start(number)


@pytest.mark.parametrize(("shards", "is_pooled"), [(1, False), (6, True)])
def test_coordinators_are_killed_frozen_restarted_added_and_removed(
    postgres, processes, tmp_path, shards, is_pooled
):
    url = postgres.new_database()
    with (postgres.pooled if is_pooled else contextlib.nullcontext)(url) as url:
        cluster = Cluster(processes, url, shards)
        cluster.start(0)
        with Load(cluster) as load:
            load.wait_until_known()
            for number in (1, 2, 3):
                cluster.start(number)
            cluster.wait_until_even()
            load.wait_for_grants()

            kill_the_busiest(cluster, load, tmp_path)
            freeze_the_busiest(cluster, load)
            for number in sorted(cluster.running, key=cluster.owned().get, reverse=True)[:3]:
                cluster.terminate(number)
                cluster.start(number)
            while len(cluster.running) > 1:
                load.wait_for_grants()
                cluster.terminate(cluster.busiest())
            load.check()
        cluster.assert_clean_logs(PASSWORD, "is back")


def freeze_the_busiest(cluster, load):
    cluster.wait_until_even()
    number = cluster.busiest()
    frozen = cluster.end(number, signal.SIGSTOP)
    print("frozen:", *cluster.seconds_by_tenant(), "s")
    load.wait_for_grants()
    before, cluster.running[number] = load.events, frozen
    frozen.signal(signal.SIGCONT)
    with Client(frozen.address) as client:
        for name in ("events", "views"):
            assert until(lambda n=name: client.get(n, True), lambda r: r.exact).estimate >= before
    frozen.wait_for_log("lost the lease")


def test_sites_count_through_an_outage_of_the_database(processes):
    with contextlib.closing(Postgres()) as postgres:
        url = postgres.new_database()
        clusters = [Cluster(processes, url, 4), Cluster(processes, postgres.new_database(), 1)]
        with contextlib.ExitStack() as stack:
            for cluster in clusters:
                cluster.start(0), cluster.start(1)
            loads = [stack.enter_context(Load(cluster)) for cluster in clusters]
            for cluster, load in zip(clusters, loads, strict=True):
                cluster.wait_until_even()
                load.wait_until_known()
                load.wait_for_grants()

            postgres.stop(signal.SIGQUIT)
            ends_at = time.monotonic() + OUTAGE_SECONDS
            for cluster in clusters:
                until(cluster.health, lambda all_: {code for code, _ in all_} == {503})
                until(cluster.health, lambda all_: all("database" in text for _, text in all_))
                until(cluster.owned, lambda owned: not any(owned.values()))
                refusal = pytest.raises(TallywireError, match="cannot reach the database")
                with Client(cluster.running[0].address) as client, refusal:
                    client.get("events")
            before = [load.events for load in loads]
            time.sleep(max(ends_at - time.monotonic(), 0))
            assert all(load.events > events for load, events in zip(loads, before, strict=True))

            postgres.start()
            for cluster in clusters:
                print(f"after the outage: {cluster.seconds_until_whole():.2f} s")
            for cluster, load in zip(clusters, loads, strict=True):
                load.wait_for_grants()
                load.check()
                assert {code for code, _ in cluster.health()} == {200}
                cluster.assert_clean_logs(PASSWORD)
