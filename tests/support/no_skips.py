"""A pytest plugin for CI, where a skipped test is a failure: `pytest -p tests.support.no_skips`.

CI installs every program that the tests use. A skip would hide one that was forgotten.
"""

import re

import pytest

# What no installation can supply: data outside the repository, the clone's depth, and hardware.
EXCUSES = re.compile(r"\.\./shared|history lacks|IPv6|one core")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_if_skipped((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_if_skipped((yield))


def _fail_if_skipped(report):
    if report.skipped and not hasattr(report, "wasxfail"):
        *_, reason = report.longrepr
        if not EXCUSES.search(reason):
            report.outcome = "failed"
            report.longrepr = f"{reason}; no test may skip in CI, so install it in .ci/run"
    return report
