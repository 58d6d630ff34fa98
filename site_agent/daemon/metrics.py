"""A site's metrics."""

import itertools
from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from site_agent.core.request import PATHS
from site_agent.runtime.agent import Agent
from tallywire.serving.exposition import ByCounter, Family, labels_of, traffic_metrics


def scrape(agent: Agent) -> Iterator[Family]:
    shared = agent.shared
    with shared as core:
        for part in core.parts:
            part.reclaim_all()
        totals = [(key, c.half.total) for part in core.parts for key, c in part.counters.items()]
        tallies = {name: list(tally) for name, tally in core.desk.table.tallies.items()}
        refusals = sum(len(part.refused) for part in core.parts)
        dropped = sum(part.dropped_events for part in core.parts)
        rejections, connected = dict(shared.rejected), core.is_connected

    yield ByCounter(
        "tallywire_site_events_total",
        "counter",
        "Events that this process has counted, in the current window if there is one.",
        ((labels_of(key), total) for key, total in totals),
    )
    yield CounterMetricFamily(
        "tallywire_site_dropped_events",
        "Events of ended windows that there was no room to keep for the coordinator.",
        dropped,
    )
    decisions = CounterMetricFamily(
        "tallywire_site_quota_decisions", "Requests to quotas.", labels=["quota", "result", "path"]
    )
    for name, tally in tallies.items():
        kinds = itertools.product(("allowed", "refused"), PATHS)
        for kind, number in zip(kinds, tally, strict=True):
            decisions.add_metric([name, *kind], number)
    yield decisions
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
