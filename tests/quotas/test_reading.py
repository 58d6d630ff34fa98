"""Every way to see how much of a quota is used."""

import asyncio
import json
from datetime import UTC, datetime, timedelta

from tallywire import AsyncClient, Client
from tests.support.faults import request
from tests.support.processes import tallywire
from tests.support.quotas import PATIENT, stay_within_one


def test_the_command_the_clients_the_route_and_the_metrics_agree(processes, sites, tmp_path):
    stay_within_one(86_400)
    coordinator = processes.coordinator("--state-dir", tmp_path)
    (site,) = sites(1, coordinator.address)
    api = site.quota("api", 1_000, "1d", timeout=PATIENT)
    acme = api.labels(tenant="acme")
    assert acme.take(20) and acme.take(2) and not acme.take(1_001)
    assert api.labels(tenant="initech").take(700) and site.quota("seats", 3, timeout=PATIENT).take()

    def command(*arguments):
        return tallywire("quotas", "--coordinator", coordinator.address, *arguments)

    today = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
    start, end = (f"{day:%F}T00:00:00Z" for day in (today, today + timedelta(1)))
    line = {"quota": "api", "labels": {"tenant": "acme"}, "window": "1d"}
    line |= {"window_start": start, "window_end": end}
    line |= {"limit": 1_000, "used": 22, "held": 8, "refused": 1, "unguaranteed": 0}
    assert json.loads(command("api", "--label", "tenant=acme", "--json").stdout) == line
    assert [row.split() for row in command().stdout.splitlines()] == [
        ["quota", "limit", "used", "held", "refused", "unguaranteed", "resets"],
        ["api{tenant=acme}[1d]", "1,000", "22", "8", "1", "0", end],
        ["api{tenant=initech}[1d]", "1,000", "700", "10", "0", "0", end],
        ["seats", "3", "1", "1", "0", "0", "never"],
    ]
    assert "no site has used such a quota" in command("unknown").stderr

    async def read_async():
        async with AsyncClient(coordinator.address) as client:
            return await client.quotas()

    with Client(coordinator.address) as client:
        readings = client.quotas()
        assert client.quotas("api", top=1) == [readings[1]]
    assert asyncio.run(read_async()) == readings
    assert (readings[0].window_start, readings[0].used) == (today, 22)

    def route(path):
        status, text = request(coordinator.http, f"/v1/quotas{path}")
        return json.loads(text) if status == 200 else status

    assert route("/api?label=tenant=acme") == [line]
    assert [quota["used"] for quota in route("?top=2")] == [700, 22]
    assert (route("/unknown"), route("?top=0"), route("?label=tenant")) == ([], 400, 400)

    series = {"quota": "api", "tenant": "acme", "window": "1d"}
    figures = [coordinator.metric(f"tallywire_quota_{f}", **series) for f in ("limit", "used")]
    assert figures == [1_000, 22]
