"""Runs a real Prometheus."""

import shutil

import pytest
import yaml

from tests.support.processes import ROOT, free_address

CONFIGURATION = ROOT / "deploy/prometheus/prometheus.yml"
ALERTS = ROOT / "deploy/prometheus/alerts.yml"

needs_prometheus = pytest.mark.skipif(
    not (shutil.which("prometheus") and shutil.which("promtool")),
    reason="needs prometheus and promtool (Debian package prometheus)",
)


def start_prometheus(processes, folder, coordinator, site=None):
    """The shipped configuration, with these processes as its targets."""
    configuration = yaml.safe_load(CONFIGURATION.read_text())
    configuration["global"] = {"scrape_interval": "250ms", "evaluation_interval": "250ms"}
    configuration["rule_files"] = [str(ALERTS)]
    for job, target in zip(configuration["scrape_configs"], (coordinator, site), strict=True):
        job.pop("dns_sd_configs", None)
        targets = [target.http.removeprefix("http://")] if target else []
        job["static_configs"] = [{"targets": targets}]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(configuration))
    address = free_address()
    flags = [f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/data"]
    processes.start(["prometheus", *flags, f"--web.listen-address={address}"])
    return f"http://{address}"
