"""The benchmarks of many series at a toy size. They check their own totals."""

import collections
import shutil

import pytest

from benchmarks import crowd, labels, linger, released, series, tenants, versus_release
from benchmarks.tenancy import Workload
from tests.benchmarks import test_smoke
from tests.benchmarks.test_smoke import verdicts

pytestmark = test_smoke.pytestmark
needs_redis = pytest.mark.skipif(not shutil.which("redis-server"), reason="no redis-server")
needs_history = pytest.mark.skipif(not released.is_in_history(), reason="no release in git")


def test_the_tenants_follow_zipfs_law_at_the_rate_asked_for():
    ticks = Workload(sites=2, tenants=3, events_a_second=11_000, seconds=2).ticks_at(0)
    events = collections.Counter(tenant for tick in ticks for tenant in tick)
    assert events.total() == 11_000
    shares = {"tenant-0": 6_000, "tenant-1": 3_000, "tenant-2": 2_000}
    assert events == pytest.approx(shares, rel=0.05)


@needs_redis
@pytest.mark.slow
def test_tenants_runs(capsys):
    tenants.main(Workload(sites=1, tenants=20, events_a_second=500, seconds=0.2))
    assert verdicts(capsys) == 4


@needs_redis
@needs_history
@pytest.mark.slow
def test_linger_runs(capsys):
    linger.main(sites=1, events=100, seconds=0.2)
    assert verdicts(capsys) == 4


@needs_history
@pytest.mark.slow
def test_series_runs(capsys):
    series.main(series=100, patience_seconds=0)
    assert verdicts(capsys) == 11


@needs_history
@pytest.mark.slow
def test_versus_release_runs(capsys):
    versus_release.main(size=20, turns=1)
    assert verdicts(capsys) == 8


def test_labels_runs(capsys):
    labels.main(calls=100, turns=1)
    assert verdicts(capsys) == 6


def test_crowd_runs(capsys):
    crowd.main(sites=3, seconds=0.1)
    assert "(met)" in capsys.readouterr().out
