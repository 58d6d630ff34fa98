"""A site's metrics."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from site_agent.agent import Agent
from tallywire.web import traffic_metrics


def scrape(agent: Agent) -> Iterator[Metric]:
    shared = agent.shared
    snapshot, _ = shared.snapshot()
    with shared as core:
        rejections, connected = dict(shared.rejected), core.connected
        refusals = len(core.refused)

    events = CounterMetricFamily(
        "tallywire_site_events", "Events that this process has counted.", labels=["counter"]
    )
    for name, (_, total) in snapshot.totals.items():
        events.add_metric([name], total)
    yield events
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
