"""The coordinator's metrics."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from coordinator.runtime.queries import Queries
from tallywire.series import is_plain
from tallywire.serving.exposition import ByCounter, Family, labels_of, traffic_metrics


class _Room:
    """Chooses the series that get a line. Of those that differ only by time zone, one does."""

    def __init__(self, most: int) -> None:
        self.left_out = 0
        self._most = most
        self._shown: set[str] = set()

    def admit(self, key: str) -> str | None:
        """Gives its labels, if it gets a line."""
        if len(self._shown) < self._most and (labels := labels_of(key)) not in self._shown:
            self._shown.add(labels)
            return labels
        self.left_out += 1
        return None


def scrape(queries: Queries) -> Iterator[Family]:
    # In columns, as an object for each series would set off the garbage collector.
    shown, confirmed, rounds, chances = list[str](), list[int](), list[int](), list[float]()
    last_windows: dict[str, int] = {}
    most, unbounded = queries.limits.max_metric_series, 0
    room, quota_room = _Room(most), _Room(most)

    def estimates() -> Iterator[tuple[str, int]]:
        """The figures are taken as these lines are written, which leaves the streams their turn."""
        nonlocal unbounded
        for key, _, estimate, known, bounded, own_rounds, step, last in queries.all_figures():
            unbounded += not bounded
            if labels := labels_of(key) if is_plain(key) else room.admit(key):
                shown.append(labels)
                confirmed.append(known)
                rounds.append(own_rounds)
                chances.append(1 / step)
                if last is not None:
                    last_windows[labels] = last
                yield labels, estimate

    yield ByCounter(
        "tallywire_estimate",
        "gauge",
        "The published total. It can fall when counts arrive.",
        estimates(),
    )
    yield ByCounter(
        "tallywire_confirmed_events_total",
        "counter",
        "The highest total that is known exactly.",
        zip(shown, confirmed, strict=True),
    )
    yield ByCounter(
        "tallywire_last_window_events",
        "gauge",
        "The total of the last final window.",
        last_windows.items(),
    )
    yield ByCounter(
        "tallywire_rounds_total",
        "counter",
        "The rounds that the protocol has completed.",
        zip(shown, rounds, strict=True),
    )
    yield ByCounter(
        "tallywire_sampling_probability",
        "gauge",
        "The chance that an event is reported.",
        zip(shown, chances, strict=True),
    )
    yield GaugeMetricFamily(
        "tallywire_unbounded_counters",
        "Counters whose readings are only lower bounds.",
        unbounded,
    )
    quotas: dict[str, int] = {}

    def limits() -> Iterator[tuple[str, int]]:
        for key, limit, used in queries.quota_figures():
            if labels := quota_room.admit(key):
                quotas[labels] = used
                yield labels, limit

    yield ByCounter(
        "tallywire_quota_limit", "gauge", "As a site last stated it.", limits(), "quota"
    )
    yield ByCounter(
        "tallywire_quota_used", "gauge", "In the current window.", quotas.items(), "quota"
    )
    yield CounterMetricFamily(
        "tallywire_quota_unguaranteed_decisions",
        "Decisions that were not guaranteed, as sites have told of them.",
        queries.unguaranteed_decisions,
    )
    yield GaugeMetricFamily(
        "tallywire_series_left_out",
        "Series that are not shown here, as beyond --max-metric-series.",
        room.left_out + quota_room.left_out,
    )
    yield CounterMetricFamily(
        "tallywire_dropped_events",
        "Events that arrived for a window that is no longer kept.",
        queries.dropped_events,
    )
    yield GaugeMetricFamily(
        "tallywire_store_healthy", "0 while the store fails or hangs.", int(queries.fault is None)
    )
    shards, owned, takeovers = queries.shard_figures()
    yield GaugeMetricFamily("tallywire_shards", "The shards of the whole cluster.", shards)
    yield GaugeMetricFamily("tallywire_shards_owned", "Those that this coordinator serves.", owned)
    yield CounterMetricFamily("tallywire_shard_takeovers", "How often it has taken one.", takeovers)
    yield from traffic_metrics("tallywire", queries.traffic.by_type())
    sites = GaugeMetricFamily("tallywire_sites", "Sites by state.", labels=["state"])
    for state, count in queries.sites_by_state().items():
        sites.add_metric([state], count)
    yield sites
    for histogram in queries.collection_seconds():
        histogram.samples = [s for s in histogram.samples if not s.name.endswith("_created")]
        yield histogram
