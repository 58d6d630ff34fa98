"""deploy/compose.yaml with 16 site containers: the attack, and what an operator does to it."""

import json
import re

import pytest

from tallywire.messages import PROTOCOL_MESSAGES
from tallywire.wire.codec import KINDS
from tests.deploy.engine.project import PATIENCE_SECONDS, run, wait, wait_for_log
from tests.deploy.prometheus_api import value
from tests.support.processes import fetch

EVENTS, EPSILON = 100_000, 0.125
ATTACK = {"TALLYWIRE_EVENTS": str(EVENTS), "TALLYWIRE_RATE": "", "TALLYWIRE_SEED": "1"}
PROTOCOL_TYPES = "|".join(KINDS[plain].name for plain in PROTOCOL_MESSAGES)


def make(cluster, target):
    return run(["make", target], cluster.folder.parent, cluster.environment)


def attack_result(cluster):
    adversary = cluster.container("adversary")
    assert adversary.wait(timeout=PATIENCE_SECONDS)["StatusCode"] == 0
    return json.loads(adversary.logs(stderr=False))


def wait_for_value(cluster, expression, expected):
    url = cluster.prometheus
    wait(
        lambda: value(url, expression) == expected,
        lambda: f"{expression} = {expected}, but saw {value(url, expression)}",
    )


def wait_for_scraped_sites(cluster, sites):
    wait_for_value(cluster, 'sum(up{job="tallywire-site"})', sites)


@pytest.mark.parametrize(
    ("tool", "protocol"), [("installed", "hyz12"), ("installed", "robust"), ("v2", "robust")]
)
def test_attack_breaks_only_hyz12_and_prometheus_counts_what_the_adversary_does(
    project, tool, protocol
):
    cluster = project("deploy", tool, TALLYWIRE_PROTOCOL=protocol, **ATTACK)
    printed = dict(re.findall(r"^(Live page|Prometheus): +(\S+)$", make(cluster, "cluster"), re.M))
    assert "<title>Tallywire</title>" in fetch(printed["Live page"])
    assert printed["Prometheus"] == f"{cluster.prometheus}/"
    assert cluster.published_hosts() == ["127.0.0.1"] * 3
    assert len(cluster.containers("site")) == 16

    result = attack_result(cluster)
    print(result)
    assert (result["protocol"], result["sites"], result["events"]) == (protocol, 16, EVENTS)
    if protocol == "hyz12":
        assert result["bias"] > EPSILON
    else:
        assert result["mean_error"] < EPSILON / 2

    wait_for_scraped_sites(cluster, 16)
    for prefix in ("tallywire", "tallywire_site"):
        for field, metric in (("messages", "messages"), ("bits", "message_bits")):
            total = f'sum({prefix}_{metric}_total{{type=~"{PROTOCOL_TYPES}"}})'
            wait_for_value(cluster, total, result[field])
    wait_for_value(cluster, "sum(tallywire_site_events_total)", EVENTS)
    cluster.wait_for_reading(estimate=EVENTS, exact=True)

    make(cluster, "cluster-down")
    assert cluster.containers() == cluster.networks() == cluster.volumes() == []


def inject(sites):
    """Gives each site too few events for a sure sample, so that only the site knows of them all."""
    amounts = range(7, 7 + len(sites))
    for site, amount in zip(sites, amounts, strict=True):
        wait_for_log(site, "is counting")
        done = site.exec_run(["bash", "-c", f"echo 'events:{amount}|c' > /dev/udp/127.0.0.1/8125"])
        assert done.exit_code == 0, done.output
    return sum(amounts)


def scale(cluster, sites):
    cluster.compose("up", "--detach", "--no-recreate", f"--scale=site={sites}", "site")
    assert len(cluster.containers("site")) == sites
    wait_for_scraped_sites(cluster, sites)


def test_total_stays_exact_through_scaling_a_partition_and_a_killed_coordinator(project):
    cluster = project("deploy", TALLYWIRE_STRATEGY="uniform", **ATTACK)
    make(cluster, "cluster")
    total = attack_result(cluster)["events"]
    assert total == EVENTS

    total += inject(cluster.containers("site"))
    scale(cluster, 24)
    total += inject(cluster.containers("site"))
    cluster.wait_for_reading(estimate=total, exact=True, sites=24)

    total += inject(cluster.containers("site"))
    scale(cluster, 8)
    cluster.wait_for_reading(estimate=total, exact=True, sites=8)

    (network,), sites = cluster.networks(), cluster.containers("site")
    complaints = sites[0].logs().count(b"still counting")
    network.disconnect(sites[0])
    unheard = inject(sites[:1])
    total += inject(sites[1:])
    cluster.wait_for_reading(estimate=total, exact=False, stale_sites=1)
    wait(lambda: sites[0].logs().count(b"still counting") > complaints)
    network.connect(sites[0], aliases=["site"])
    total += unheard
    cluster.wait_for_reading(estimate=total, exact=True, sites=8)

    # Only the volume now knows what the 16 departed sites counted.
    total += inject(sites)
    coordinator = cluster.container("coordinator")
    coordinator.kill()
    assert coordinator.wait()["StatusCode"] == 137
    coordinator.remove()
    total += inject(sites)
    cluster.compose("up", "--detach", "coordinator")
    cluster.wait_for_reading(estimate=total, exact=True, sites=8)
    wait_for_value(cluster, "tallywire_confirmed_events_total", total)
    wait_for_scraped_sites(cluster, 8)
