"""The figures for the metrics claim no more than the readings do."""

from coordinator.runtime.figures import all_figures
from tallywire.messages import RETRY_REFUSED_SECONDS
from tests.coordinator.core.cluster import Cluster


def claims(cluster):
    (figures,) = all_figures(cluster.state)
    return figures.confirmed, figures.bounded, cluster.reading().bounded


def test_a_counter_is_unbounded_until_a_site_that_was_refused_has_offered_it_again():
    cluster = Cluster(max_counters=1)
    cluster.join(timed=True, old=1)
    cluster.join(timed=True, events=70)
    cluster.delete("old")
    cluster.join(timed=True, events=2)
    assert claims(cluster) == (2, False, False)
    cluster.run(RETRY_REFUSED_SECONDS + 2)
    assert claims(cluster) == (72, True, True)
