from coordinator.core import deletions
from tests.coordinator.core.cluster import Cluster


def test_deleting_one_name_again_and_again_brings_back_no_other(monkeypatch):
    monkeypatch.setattr(deletions, "MAX_DELETIONS", 2)
    cluster = Cluster()
    away, other = cluster.join(events=1000), cluster.join()
    away.cut()
    other.count(1, "oldest")
    cluster.delete("oldest")
    other.count(1, "older")
    cluster.delete("older")
    cluster.delete()
    for _ in range(5):
        other.count(1, "often")
        cluster.delete("often")
    assert list(cluster.state.counters.deletions.generations) == ["events", "often"]
    away.connect()
    away.count(4)
    assert cluster.collect().estimate == 4
