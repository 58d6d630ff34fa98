"""deploy/postgres/compose.yaml, by the steps of docs/deployment.md."""

import json
import os

import pytest

from tests.deploy.engine import stand_ins
from tests.deploy.engine.project import health, wait
from tests.deploy.prometheus_api import query, value
from tests.support.faults import fed_site
from tests.support.processes import tallywire

COORDINATORS = [f"coordinator-{number}" for number in (1, 2, 3)]
PASSWORD = "a-password-to-look-for"
UNOWNED = 'ALERTS{alertname="TallywireShardsUnowned"}'


@pytest.mark.parametrize(("tool", "shards"), [("installed", 1), ("v2", 4)])
def test_totals_outlive_an_owner_and_the_database(project, engine, processes, tool, shards):
    image = os.environ.get("POSTGRES_IMAGE") or stand_ins.postgres_image(engine)
    ports = {f"{kind}_PORT_{number}": "0" for kind in ("GRPC", "PAGE") for number in (2, 3)}
    settings = {"POSTGRES_IMAGE": image, "POSTGRES_PASSWORD": PASSWORD, "SHARDS": str(shards)}
    cluster = project("deploy/postgres", tool, **ports, **settings)
    cluster.compose("up", "--build", "--detach")
    assert cluster.published_hosts() == ["127.0.0.1"] * 8
    cluster.coordinators = list(COORDINATORS)
    url = cluster.prometheus

    def owners():
        """Once every coordinator that runs has joined, and the shards are shared evenly."""
        done = tallywire("status", "--json", "--coordinator", cluster.addresses())
        found = json.loads(done.stdout)["coordinators"] if done.returncode == 0 else []
        counts = {each["address"].partition(":")[0]: len(each["shards"]) for each in found}
        is_whole = sorted(counts) == cluster.coordinators and sum(counts.values()) == shards
        return is_whole and max(counts.values()) - min(counts.values()) <= 1 and counts

    counts = wait(owners)
    cluster.send_statsd(b"events:40|c")
    cluster.wait_for_reading(estimate=40, exact=True)
    wait(lambda: value(url, "sum(up)") == 4 and value(url, "sum(tallywire_estimate)") == 40)

    cluster.compose("kill", victim := max(counts, key=counts.get))
    cluster.coordinators.remove(victim)
    cluster.send_statsd(b"events:1|c")
    wait(owners)
    cluster.wait_for_reading(estimate=41, exact=True)
    wait(lambda: value(url, "sum(up)") == 3 and not query(url, UNOWNED))

    cluster.compose("stop", "postgres")
    cluster.send_statsd(b"events:1|c")
    wait(lambda: query(url, UNOWNED) and value(url, "sum(tallywire_store_healthy)") == 0)
    cluster.compose("start", "postgres", victim)
    cluster.coordinators = list(COORDINATORS)
    wait(owners)
    cluster.wait_for_reading(estimate=42, exact=True)
    wait(lambda: value(url, "sum(up)") == 4 and not query(url, UNOWNED))

    if shards == 1:
        # This machine cannot reach the advertised names, and with one shard need not.
        assert fed_site(processes, cluster.addresses(), events=8).finish() == 0
        cluster.wait_for_reading(estimate=50, exact=True)
    for service in COORDINATORS:
        wait(lambda service=service: health(cluster.container(service)) == "healthy")
        assert PASSWORD.encode() not in cluster.container(service).logs()
