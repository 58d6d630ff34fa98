"""The benchmarks of quotas at a toy size. No test here looks at a time."""

import re
import shutil
import sys

import pytest

from benchmarks import quota_speed, quota_tenants, quota_traffic

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="they read Linux's counters"),
    pytest.mark.skipif(not shutil.which("redis-server"), reason="redis-server is not installed"),
]


def test_only_the_syncing_limiter_goes_over(monkeypatch, capsys):
    monkeypatch.setattr(quota_traffic, "SKEWS", {"skewed": 1.2})
    quota_traffic.main(sites=3, requests=30_000)
    over = dict(re.findall(r"^  (\S.*?)  +\d\d,\d+ +(\S+) ", capsys.readouterr().out, re.M))
    assert over.pop("sync every 0.1 s, skewed") != "0"
    assert list(over.values()) == ["0"] * 4


def test_a_flood_of_refusals_causes_no_traffic(capsys):
    quota_speed.main(turns=1, flood_seconds=0.1)
    output = capsys.readouterr().out
    assert len(re.findall(r"as fast; .*\((met|MISSED)\)", output)) == 2
    assert output.endswith("checkpoints (met)\n")


def test_each_tenant_gets_exactly_its_limit(monkeypatch, capsys):
    """The benchmark checks that by itself."""
    monkeypatch.setattr(quota_tenants, "NEW_SITES", 1)
    quota_tenants.main(tenants=20)
    assert capsys.readouterr().out.count("limits on Redis") == 3
