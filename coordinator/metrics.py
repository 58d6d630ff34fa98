"""The coordinator's metrics."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from coordinator.hub import Hub
from coordinator.runtime import Runtime
from tallywire.web import traffic_metrics

_BY_COUNTER = (
    (GaugeMetricFamily, "estimate", "The published total. It can fall when counts arrive."),
    (CounterMetricFamily, "confirmed_events", "The highest total that is known exactly."),
    (CounterMetricFamily, "rounds", "The rounds that the protocol has completed."),
    (GaugeMetricFamily, "sampling_probability", "The chance that an event is reported."),
)


def sites_by_state(hub: Hub) -> dict[str, int]:
    stale = len(hub.roster.stale_since())
    return {"connected": len(hub.roster.members) - stale, "stale": stale, "lost": hub.roster.lost}


def scrape(runtime: Runtime) -> Iterator[Metric]:
    """Copies the state now. The result can be iterated on another thread."""
    hub = runtime.hub
    rows = [
        (
            name,
            c.protocol.estimate,
            hub.journal.confirmed(c),
            c.protocol.rounds,
            1 / c.protocol.step,
        )
        for name, c in hub.counters.items()
    ]
    costs = runtime.traffic.by_type()
    states = sites_by_state(hub)

    def families() -> Iterator[Metric]:
        for column, (kind, name, text) in enumerate(_BY_COUNTER, start=1):
            family = kind(f"tallywire_{name}", text, labels=["counter"])
            for row in rows:
                family.add_metric(row[:1], row[column])
            yield family
        yield from traffic_metrics("tallywire", costs)
        sites = GaugeMetricFamily("tallywire_sites", "Sites by state.", labels=["state"])
        for state, count in states.items():
            sites.add_metric([state], count)
        yield sites
        for histogram in runtime.collection_seconds.collect():
            histogram.samples = [s for s in histogram.samples if not s.name.endswith("_created")]
            yield histogram

    return families()
