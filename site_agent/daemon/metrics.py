"""A site's metrics."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from site_agent.runtime.agent import Agent
from tallywire.serving.exposition import ByCounter, Family, traffic_metrics


def scrape(agent: Agent) -> Iterator[Family]:
    shared = agent.shared
    with shared as core:
        snapshot, refusals = core.live.snapshot(), len(core.live.refused)
        rejections, connected = dict(shared.rejected), core.link.is_connected

    yield ByCounter(
        "tallywire_site_events_total",
        "counter",
        "Events that this process has counted.",
        ((name, total) for name, (_, total) in snapshot.totals.items()),
    )
    rejected = CounterMetricFamily(
        "tallywire_site_rejected", "Lines of input that were not counted.", labels=["reason"]
    )
    for reason, lines in rejections.items():
        rejected.add_metric([reason], lines)
    yield rejected
    yield GaugeMetricFamily(
        "tallywire_site_connected", "1 while the coordinator is connected.", int(connected)
    )
    yield GaugeMetricFamily(
        "tallywire_site_refused_counters",
        "Counters that the coordinator has no room for.",
        refusals,
    )
    yield from traffic_metrics("tallywire_site", shared.traffic.by_type())
