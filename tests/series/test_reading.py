"""Labels and windows through every way of reading them."""

import asyncio
import contextlib
import json
import time
from datetime import UTC, datetime

import pytest

from tallywire import AsyncClient, Client, Site, TallywireError, UnknownCounterError
from tallywire.protocols.registry import PROTOCOLS
from tests.support.faults import assert_refused, request
from tests.support.processes import eventually, fetch, tallywire
from tests.support.series import by_start, host, settled, totals, until

LONG = "8784h"  # No test sees it end.
EVERY_PROTOCOL = [p if p == "auto" else pytest.param(p, marks=pytest.mark.slow) for p in PROTOCOLS]


def tenants(readings):
    return [(each.labels.get("tenant"), each.estimate) for each in readings]


def test_sums_tops_watches_and_deletions_by_clients_commands_and_http(processes, closing):
    coordinator = processes.coordinator()
    address, client = coordinator.address, closing(Client(coordinator.address))
    one, two = closing(Site(address)), closing(Site(address))
    for site in one, two:
        hits = site.counter("hits", window=LONG)
        hits.labels(tenant="acme", status=200).inc(500)
        hits.labels(status="404").labels(tenant="acme").inc(20)
        hits.labels(tenant="bolt", status=200).inc(3)
        site.counter("sales").inc()
        site.counter("sales").labels(tenant="acme").inc(10)

    whole = until(lambda: client.get("hits", exact=True), lambda r: r.estimate == 1_046 and r.exact)
    assert (whole.sites, whole.window, whole.final) == (2, LONG, False)
    assert whole.window_start <= datetime.now(UTC) < whole.window_end
    assert whole in {whole}
    assert client.get("hits", True, labels={"status": 200}).estimate == 1_006
    assert client.get("hits", True, labels={"tenant": "nobody"}).estimate == 0
    assert tenants(client.top("hits", 2, exact=True)) == [("acme", 1_000), ("acme", 40)]
    assert tenants(client.top("sales", 5, exact=True)) == [("acme", 20), (None, 2)]
    assert client.get("sales", exact=True).estimate == 22
    with pytest.raises(UnknownCounterError, match="its labels are status, tenant"):
        client.get("hits", labels={"tenat": "acme"})

    def command(*words):
        return tallywire(*words, "--coordinator", address)

    line = command("get", "hits", "--label", "tenant=acme", "--exact").stdout
    assert line.startswith(f"hits{{tenant=acme}}[{LONG}]  ")
    assert line.endswith("Z  1,040  (exact; 2 sites)\n")
    for flag, estimates in ("top", [1_000, 6]), ("history", [0, 1_006]):
        printed = command("get", "hits", f"--{flag}", 2, "--label", "status=200", "--json").stdout
        served = fetch(f"{coordinator.http}/v1/counters/hits?{flag}=2&label=status=200")
        for objects in list(map(json.loads, printed.splitlines())), json.loads(served):
            assert [each["estimate"] for each in objects] == estimates
            assert objects[-1]["window_end"] == whole.window_end.strftime("%Y-%m-%dT%H:%M:%SZ")
    listed = json.loads(fetch(f"{coordinator.http}/v1/counters?label=tenant=acme"))
    assert [(each["counter"], each["window"]) for each in listed] == [
        *[("hits", LONG)] * 2,
        ("sales", None),
    ]
    statuses = {
        "hits?top=0": 400,
        "?top=-1": 400,
        "hits?history=0": 400,
        "hits?label=x": 400,
        "hits?lable=tenant=acme": 400,
        "?labels=tenant=acme": 400,
        "hits?_=1700000000": 200,
        "sales?history=2": 400,
        "hits?window=1h": 404,
    }
    assert {q: request(coordinator.http, f"/v1/counters/{q}")[0] for q in statuses} == statuses
    assert request(coordinator.http, "/v1/quotas?window=1d")[0] == 400

    one.counter("hits", window="1mo").inc(7)
    assert one.flush(60)
    assert_refused(command("get", "hits"), 2, f"choose one of 1mo, {LONG}")
    watched = command("watch", "hits", "--window", "1mo", "--until", 7, "--json").stdout
    assert json.loads(watched.splitlines()[-1])["estimate"] == 7
    assert command("delete", "hits", "--window", "1mo").returncode == 0
    assert command("delete", "hits", "--label", "status=404").returncode == 0

    async def with_asyncio():
        async with AsyncClient(address) as reader:
            bolt = {"labels": {"tenant": "bolt"}, "window": LONG}
            async with contextlib.aclosing(reader.watch("hits", **bolt)) as readings:
                assert (await anext(readings)).estimate == 6
                await reader.delete("hits", **bolt)
                two.counter("hits", window=LONG).labels(tenant="bolt", status=200).inc()
                while (await anext(readings)).estimate != 1:
                    pass
            assert tenants(await reader.top("hits", 9)) == [("acme", 1_000), ("bolt", 1)]
            assert [r.estimate for r in await reader.history("hits", 2)] == [0, 1_001]
            assert (await reader.get("hits", True, **bolt)).estimate == 1

    asyncio.run(asyncio.wait_for(with_asyncio(), 60))


@pytest.mark.parametrize("protocol", EVERY_PROTOCOL)
def test_a_window_is_final_and_exact_within_15_seconds_and_the_next_reads_0(
    processes, closing, protocol
):
    coordinator = processes.coordinator("--protocol", protocol)
    client = closing(Client(coordinator.address))
    one, two = (host(processes, coordinator.address, "2s") for _ in range(2))
    coordinator.wait_until_sure()
    eventually(lambda: time.time() % 2 > 1)  # Past the window in which it started.
    expected = {}
    for site, amount in [(one, 10**6), (two, 10**6), (one, 3), (two, 1)]:
        start = site.count("acme", amount, 2)
        expected[start] = expected.get(start, 0) + amount
    history = settled(client, start, labels={"tenant": "acme"})
    assert time.time() < start + 2 + 15
    assert totals(history) == expected
    assert client.get("hits", labels={"tenant": "acme"}).estimate == 0
    assert not by_start(client).popitem()[1].final


def test_hostile_values_stay_apart_and_steer_no_terminal_json_or_scrape(processes, closing):
    values = ["\x1b[2J", "a\nb", r"a\nb", '"} 1\n', "\\", "a\tb=c\t", "", "\ud800", "\u202e"]
    values += ["x" * 10**5, "x" * 10**5 + "y", "<b>", "a&b=c"]
    coordinator = processes.coordinator()
    client, site = closing(Client(coordinator.address)), closing(Site(coordinator.address))
    amounts = list(range(1, len(values) + 1))
    for value, amount in zip(values, amounts, strict=True):
        site.counter("hits").labels(tenant=value).inc(amount)
    assert site.flush(60)

    assert [client.get("hits", True, labels={"tenant": v}).estimate for v in values] == amounts
    shown = dict(tenants(client.list(exact=True)))
    assert {v: client.get("hits", labels={"tenant": v}).estimate for v in shown} == shown
    lines = tallywire("get", "--coordinator", coordinator.address).stdout.split("\n")[:-1]
    assert [line.isprintable() and len(line) < 200 for line in lines] == [True] * len(values)
    served = json.loads(fetch(f"{coordinator.http}/v1/counters"))
    assert {each["labels"]["tenant"]: each["estimate"] for each in served} == shown
    scraped = [each for each in coordinator.samples() if each.name == "tallywire_estimate"]
    assert {each.labels["tenant"]: each.value for each in scraped} == shown


def test_reports_linger_but_exact_reads_and_flushes_do_not_wait(processes, closing):
    coordinator = processes.coordinator("--protocol", "deterministic")
    client = closing(Client(coordinator.address))
    coordinator.wait_until_sure()
    frequent, lingering = (closing(Site(coordinator.address, linger=s)) for s in (0, 5))
    reports = {}
    for site in frequent, lingering:
        hits = site.counter(f"hits{len(reports)}").labels(tenant="acme")
        hits.inc()
        assert site.flush(60)
        before, began = coordinator.metric("tallywire_messages_total"), time.monotonic()
        for power in range(30):
            hits.inc(2**power)
            time.sleep(0.03)  # Spreads the events, each of which is worth a report.
        reports[site] = coordinator.metric("tallywire_messages_total") - before
    assert reports[lingering] <= 5 * (1 + (time.monotonic() - began) // 5) < reports[frequent]

    hits.labels(tenant="new").inc(2)
    assert client.get("hits1", exact=True).estimate == 2**30 + 2
    with pytest.raises(TallywireError, match="up to 5"):
        Site(linger=6)


def test_what_passes_a_limit_is_counted_and_logged(processes, closing, caplog):
    coordinator = processes.coordinator("--max-counters", 3, "--max-metric-series", 2)
    client = closing(Client(coordinator.address))
    flags = ("--stdin", "--match", "(?P<t>.+)", "--label", "tenant={t}", "--max-counters", 2)
    done = tallywire("site", "--coordinator", coordinator.address, *flags, input="a\nb\nc\nc\na\n")
    assert "not counting 'events{tenant=c}'" in done.stderr
    assert "5 read, 3 counted, 2 rejected" in done.stderr

    site = closing(Site(coordinator.address))
    for tenant in "de":
        site.counter("events").labels(tenant=tenant).inc(10)
    eventually(lambda: "refused the counter 'events{tenant=e}'" in caplog.text)
    reading = client.get("events", exact=True)
    assert (reading.estimate, reading.exact, reading.bounded) == (13, False, False)
    assert coordinator.metric("tallywire_series_left_out") == 1


def test_a_name_has_one_time_zone_for_each_length(processes, closing, caplog):
    address = processes.coordinator().address
    client, first, second = closing(Client(address)), closing(Site(address)), closing(Site(address))
    first.counter("hits", "1mo", "Asia/Tokyo").inc()
    assert first.flush(60)
    with pytest.raises(TallywireError, match="follow the time zone Asia/Tokyo"):
        first.counter("hits", "1mo")
    second.counter("hits", "1mo").inc(10)
    eventually(lambda: "follow the time zone Asia/Tokyo, not UTC" in caplog.text)
    reading = client.get("hits", exact=True)
    assert (reading.estimate, reading.window_start.hour, reading.bounded) == (1, 15, False)


@pytest.mark.slow
def test_series_that_are_used_once_make_room_for_others_at_both_ends(processes, closing, tmp_path):
    room, rounds = 200, 2
    coordinator = processes.coordinator("--state-dir", tmp_path / "c", "--max-counters", room)
    client = closing(Client(coordinator.address))
    site = closing(Site(coordinator.address, state_dir=tmp_path / "s", max_counters=room))
    for turn in range(rounds):
        for tenant in range(room):
            site.counter("hits", window="1s").labels(tenant=f"{turn}.{tenant}").inc()
        assert site.flush(60)
        until(client.list, lambda listed: not listed)
    history = client.history("hits", 100, exact=True)
    assert sum(each.estimate for each in history if each.exact) == rounds * room
    assert "hits" not in fetch(f"{coordinator.http}/metrics")


def test_no_reading_is_exact_without_a_plain_counter_that_was_refused(processes, closing, tmp_path):
    address = processes.coordinator("--state-dir", tmp_path, "--max-counters", 2).address
    client, one, two = closing(Client(address)), closing(Site(address)), closing(Site(address))
    one.counter("hits").labels(tenant="acme").inc()
    one.counter("other").inc()
    assert one.flush(60)
    one.counter("hits").inc(100)
    one.counter("late").inc(100)
    until(lambda: client.get("hits", exact=True), lambda reading: not reading.bounded)
    client.delete("other")
    two.counter("late").inc()
    reading = until(lambda: client.get("late", exact=True), lambda reading: reading.estimate)
    assert reading.estimate == 101 or not reading.bounded


@pytest.mark.parametrize("window", [None, LONG])
def test_a_sum_is_a_lower_bound_once_a_site_had_no_room_for_a_series(processes, closing, window):
    coordinator = processes.coordinator()
    client = closing(Client(coordinator.address))
    coordinator.wait_until_sure()

    def read():
        reading = client.get("hits", exact=True)
        return reading.estimate, reading.exact, reading.bounded

    with Site(coordinator.address, max_counters=2) as site:
        hits = site.counter("hits", window=window)
        for tenant in "ab":
            hits.labels(tenant=tenant).inc()
        assert site.flush(60)
        assert read() == (2, True, True)
        hits.labels(tenant="c").inc()
        assert read() == (2, False, False)
        client.write_off("hits")
        assert site.flush(60)
        assert read() == (2, True, True)
        hits.labels(tenant="d").inc()  # Only the goodbye tells of this one.
    assert read() == (2, False, False)


def test_quotas_that_differ_only_by_time_zone_share_no_line_of_the_metrics(processes, closing):
    coordinator = processes.coordinator()
    for zone in "UTC", "Asia/Tokyo":
        site = closing(Site(coordinator.address))
        assert site.quota("api", 7, window="1mo", timezone=zone, timeout=60).take()
    assert coordinator.metric("tallywire_quota_limit") == 7
    assert coordinator.metric("tallywire_series_left_out") == 1
