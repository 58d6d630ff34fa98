"""The coordinator's metrics."""

from collections.abc import Iterator

from prometheus_client.core import GaugeMetricFamily

from coordinator.core.coordinator import Hub
from coordinator.runtime.loop import Runtime
from tallywire.serving.exposition import ByCounter, Family, traffic_metrics


def sites_by_state(hub: Hub) -> dict[str, int]:
    stale = len(hub.roster.stale_since())
    return {"connected": len(hub.roster.members) - stale, "stale": stale, "lost": hub.roster.lost}


def scrape(runtime: Runtime) -> Iterator[Family]:
    """Each value is read as its line is written, and the hub may run in between."""
    hub = runtime.hub
    counters = list(hub.counters.values())
    yield ByCounter(
        "tallywire_estimate",
        "gauge",
        "The published total. It can fall when counts arrive.",
        ((c.name, c.protocol.estimate) for c in counters),
    )
    yield ByCounter(
        "tallywire_confirmed_events_total",
        "counter",
        "The highest total that is known exactly.",
        ((c.name, hub.journal.confirmed(c)) for c in counters),
    )
    yield ByCounter(
        "tallywire_rounds_total",
        "counter",
        "The rounds that the protocol has completed.",
        ((c.name, c.protocol.rounds) for c in counters),
    )
    yield ByCounter(
        "tallywire_sampling_probability",
        "gauge",
        "The chance that an event is reported.",
        ((c.name, 1 / c.protocol.step) for c in counters),
    )
    yield from traffic_metrics("tallywire", runtime.traffic.by_type())
    sites = GaugeMetricFamily("tallywire_sites", "Sites by state.", labels=["state"])
    for state, count in sites_by_state(hub).items():
        sites.add_metric([state], count)
    yield sites
    for histogram in runtime.collection_seconds.collect():
        histogram.samples = [s for s in histogram.samples if not s.name.endswith("_created")]
        yield histogram
