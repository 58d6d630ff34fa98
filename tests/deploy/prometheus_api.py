"""Asks a Prometheus server."""

import json
from urllib.parse import urlencode

from tests.support.processes import fetch


def query(url, expression):
    """The series of an instant query, as pairs of labels and a value. Empty while it starts."""
    try:
        answer = fetch(f"{url}/api/v1/query?{urlencode({'query': expression})}")
    except OSError as error:
        assert getattr(error, "code", 503) == 503, f"{error} for {expression}"
        return []
    return [(s["metric"], float(s["value"][1])) for s in json.loads(answer)["data"]["result"]]


def value(url, expression):
    """The value of a query that gives one series, or None if it gives none."""
    series = query(url, expression)
    assert len(series) <= 1, series
    return series[0][1] if series else None
