"""What a seed decides before its run begins."""

import random
from dataclasses import dataclass, replace

from coordinator.core.limits import Limits
from tallywire.protocols.registry import PROTOCOLS
from tallywire.protocols.settings import Settings
from tallywire.series import series_key

# How often each thing happens, against the others. A seed leaves out some of the faults, so that
# the rest can build up states that a crash, say, would keep wiping out.
ROUTINE = {"count": 30, "read": 6, "flush": 3}
FAULTS = {
    "stall": 4,
    "break_connection": 5,
    "cut_off": 2,
    "leave": 4,
    "crash_site": 3,
    "copy_folder": 3,
    "crash_coordinator": 3,
    "wipe_coordinator": 1,
    "delete": 2,
    "fill_disk": 2,
    "hang_store": 1,
    "drain": 2,
    "die_silently": 2,
    "write_off": 2,
    "turn_clock_back": 2,
}
SERIES_ROUTINE = {"count": 10, "read": 2, "count_series": 30, "read_series": 12}
SERIES_FAULTS = {
    "delete_series": 3,
    "write_off_series": 1,
    "long_outage": 1,
    "step_site_clock": 4,
    "step_coordinator_clock": 2,
}
QUOTA_ROUTINE = {"count": 5, "read": 1, "take": 40, "take_all": 12, "settle": 15, "rush": 10}
QUOTA_FAULTS = {"change_limit": 5, "fork": 2, "step_site_clock": 3, "step_coordinator_clock": 2}
# Seeds come in blocks of this many, and every other block has quotas.
BLOCK = 500
SKEW_SECONDS = 1.0  # Of a site's clock that is as good as right.

# Names and windows. Some share a name with each other, or with a plain counter.
FAMILIES = (("a", ""), ("a", "2s"), ("s", ""), ("s", "2s"), ("s", "5s"), ("t", "20s"))
LABELS = ({}, {"x": "1"}, {"x": "2"}, {"x": "1", "y": "1"}, {"x": "2", "y": "1"})


@dataclass(frozen=True)
class Plan:
    settings: Settings
    limits: Limits
    store: str  # "memory", "fake" (a state folder, simulated) or "sqlite".
    retired_sites: int  # How many the store keeps of each kind.
    hosts: int
    counters: tuple[str, ...]
    series: tuple[str, ...]  # Their keys.
    linger_seconds: float
    max_closed: int  # The ended windows that a site has room for.
    latency_seconds: float
    weights: dict[str, int]
    actions: int
    quotas: tuple[tuple[str, int], ...] = ()  # The key and the usual limit of each.
    max_allowances: int = 100  # At one site.


def draw_settings(rng: random.Random) -> Settings:
    protocol = rng.choice(sorted(PROTOCOLS))
    variants = {"horizon": 10**6, "p_grid": rng.choice((2, 16)), "compact_counts": True}
    chosen = {name: variants[name] for name in PROTOCOLS[protocol].variants if rng.random() < 0.35}
    return Settings(protocol, rng.choice((0.001, 0.05, 0.2, 0.5)), **chosen)


def draw_series(rng: random.Random) -> tuple[str, ...]:
    families = rng.sample(FAMILIES, rng.choice((1, 2, 2)))
    labels = rng.sample(LABELS, rng.choice((2, 3)))
    return tuple(series_key(*f, each) for f in families for each in labels if each or f[1])


def draw_plan(rng: random.Random, seed: int) -> Plan:
    plan = _draw_counting(rng)
    return _add_quotas(rng, plan) if seed // BLOCK % 2 else plan


def _add_quotas(rng: random.Random, plan: Plan) -> Plan:
    keys = [series_key(name, rng.choice(("", "", "5s", "20s")), {}) for name in "pqr"]
    faults = {name: weight for name, weight in QUOTA_FAULTS.items() if rng.random() < 0.5}
    if plan.store != "memory" and "wipe_coordinator" in plan.weights:
        faults.pop("step_coordinator_clock", None)
    return replace(
        plan,
        quotas=tuple((key, rng.choice((5, 60, 1_000, 10**5))) for key in keys[rng.randint(0, 2) :]),
        max_allowances=rng.choice((2, 100, 100)),
        latency_seconds=rng.choice((0.002, 0.05, plan.latency_seconds)),
        weights=plan.weights | QUOTA_ROUTINE | faults,
    )


def _draw_counting(rng: random.Random) -> Plan:
    hosts = rng.randint(1, 4)
    weights = ROUTINE | {name: weight for name, weight in FAULTS.items() if rng.random() < 0.6}
    series = draw_series(rng) if rng.random() < 0.5 else ()
    if series:
        weights |= SERIES_ROUTINE | {n: w for n, w in SERIES_FAULTS.items() if rng.random() < 0.5}
    evicts = rng.random() < 0.15
    if evicts:
        # A store that has dropped a record cannot tell a copy of that site from a new one, nor a
        # stranger from one that it dropped.
        weights.pop("copy_folder", None)
        weights.pop("wipe_coordinator", None)
        # It takes two lost sites at once for a record to be dropped and then missed.
        hosts, weights["cut_off"] = max(hosts, 3), 10
    store = rng.choices(("memory", "fake", "sqlite"), (40, 59, 1))[0]
    if store != "memory" and "wipe_coordinator" in weights:
        # With both its folder and its clock gone, nothing tells it which generations are older.
        weights.pop("turn_clock_back", None)
        weights.pop("step_coordinator_clock", None)
    return Plan(
        settings=draw_settings(rng),
        limits=Limits(
            max_sites=rng.choice((hosts, 100, 100, 100)),
            max_counters=rng.choice((3 if series else 1, 100, 100, 100)),
            keep_windows=rng.choice((3, 100, 100)),
            lost_after_seconds=2.0 if evicts else rng.choice((2.0, 8.0, 600.0)),
        ),
        store=store,
        retired_sites=1 if evicts else 1000,
        hosts=hosts,
        counters=("a", "b", "c")[: rng.choice((1, 1, 2, 3))],
        series=series,
        linger_seconds=rng.choice((0, 0, 0.05, 1.0)),
        max_closed=rng.choice((3, 10**6, 10**6)),
        latency_seconds=rng.choice((0.002, 0.05, 0.4)),
        weights=weights,
        actions=rng.choice((20, 40, 70)),
    )
