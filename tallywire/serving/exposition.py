"""Writing metrics in Prometheus's text format, in pieces that are each quick to make."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, Metric
from prometheus_client.registry import Collector

from tallywire.series import is_plain
from tallywire.wire.traffic import Cost

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
PIECE_LINES = 200


@dataclass(frozen=True)
class ByCounter:
    """A metric with a line for each series. prometheus_client takes ten times as long."""

    name: str
    kind: str
    help: str
    values: Iterable[tuple[str, float]]  # Each after what `labels_of` gives for its key.
    name_label: str = "counter"


Family = Metric | ByCounter


class _One(Collector):
    def __init__(self, metric: Metric) -> None:
        self._metric = metric

    def collect(self) -> Iterable[Metric]:
        return [self._metric]


def pieces(families: Iterable[Family]) -> Iterator[bytes]:
    for family in families:
        if isinstance(family, Metric):
            yield generate_latest(_One(family))
            continue
        name = family.name
        yield f"# HELP {name} {family.help}\n# TYPE {name} {family.kind}\n".encode()
        start = f"{name}{{{family.name_label}="
        values = iter(family.values)
        while lines := [f"{start}{labels}}} {n}\n" for labels, n in islice(values, PIECE_LINES)]:
            yield "".join(lines).encode()


def labels_of(key: str) -> str:
    escaped = key.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")
    if is_plain(key):
        return f'"{escaped}"'
    name, window_id, *pairs, _ = escaped.split("\t")
    pairs += [f"window={window_id.partition(' ')[0]}"] if window_id else []
    return '",'.join([f'"{name}', *(pair.replace("=", '="', 1) for pair in pairs)]) + '"'


def traffic_metrics(prefix: str, costs: dict[tuple[str, str], Cost]) -> Iterator[Metric]:
    descriptions = {
        "messages": "Messages between sites and the coordinator.",
        "message_bits": "Their size as a type tag and Elias-gamma numbers.",
        "message_bytes": "Their size as protobuf.",
    }
    for index, (name, text) in enumerate(descriptions.items()):
        family = CounterMetricFamily(f"{prefix}_{name}", text, labels=["direction", "type"])
        for labels, cost in costs.items():
            family.add_metric(labels, cost[index])
        yield family
