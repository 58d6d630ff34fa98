import asyncio
import copy
import math
import pickle
from decimal import Decimal
from fractions import Fraction

import numpy
import pytest

from tallywire import AsyncClient, Client, Site, TallywireError
from tests.support.processes import eventually, free_address

BAD_VALUES = [-1, -1.0, 0.5, 1.5, math.nan, math.inf, -math.inf, 2**63, 2.0**63, 10**5000]
BAD_VALUES += [Decimal(text) for text in ("0.1", "NaN", "sNaN", "Infinity", "1e999999999")]
BAD_VALUES += [Fraction(1, 3), Fraction(10**400, 3), numpy.float32(0.5), numpy.int8(-1)]
BAD_TYPES = ["1", b"1", None, [1], 1j, numpy.array([1, 2])]


@pytest.fixture
def site(host):
    with Site(host.coordinator.address) as site:
        yield site


def test_bad_amounts_raise_at_once_and_change_nothing(host, site):
    counter = site.counter(host.name)
    counter.inc()
    for kind, amounts in ((ValueError, BAD_VALUES), (TypeError, BAD_TYPES)):
        for amount in amounts:
            with pytest.raises(kind, match="give a whole number"):
                counter.inc(amount)
    counter.inc()
    host.assert_total(2)


@pytest.mark.parametrize("duplicate", [pickle.dumps, copy.deepcopy])
def test_sending_a_counter_to_another_process_is_refused_with_the_mend(site, duplicate):
    counters = site.counter("a"), site.counter("a", "1h").labels(shop=1)
    for thing in site, *counters, site.quota("q", 5):
        with pytest.raises(TypeError, match="make the Site at import"):
            duplicate(thing)


def test_whole_numbers_of_any_type_count(host, site):
    for amount in (0, True, 2, 3.0, Decimal("4.0"), Fraction(10, 2), numpy.int64(6), 2**40):
        site.counter(host.name).inc(amount)
    host.assert_total(21 + 2**40)


@pytest.mark.parametrize(
    "options",
    [{"coordinator": "nowhere"}, {"name": ""}, {"coins": "gold"}, {"max_counters": 0}],
    ids=str,
)
def test_bad_settings_raise_at_once(options):
    with pytest.raises(TallywireError):
        Site(**options)


def test_bad_counter_names_raise_at_once(site):
    for name in ("", "a\nb", "x" * 201):
        with pytest.raises(TallywireError, match="printable text"):
            site.counter(name)
    for name in (None, b"requests", ["requests"]):
        with pytest.raises(TypeError, match="must be text"):
            site.counter(name)


@pytest.mark.parametrize("coins", ["skip", "fresh"])
def test_eight_threads_lose_no_count_while_counts_are_collected(host, coins):
    host.run(f"""
        from tallywire import Client
        sys.setswitchinterval(1e-6)
        site, counter = open_counter(coins={coins!r})
        def work():
            for _ in range(100):
                count(counter, 100)
                counter.inc(7)
        counter.inc(0)
        await_stream(site)
        threads = [start(work) for _ in range(8)]
        with Client(ADDRESS) as client:
            while any(thread.is_alive() for thread in threads):
                client.list(exact=True)
    """)
    host.assert_total(8 * 100 * 107)


@pytest.mark.slow
def test_eight_threads_lose_no_count_when_they_switch_at_every_opcode(host):
    switches = host.run("""
        site, counter = open_counter()
        counter.inc(100_000)
        await_stream(site)
        last, switches = None, 0
        def switch(frame, event, argument):
            global last, switches
            if not frame.f_code.co_filename.endswith(("counter.py", "_core.py", "tickets.py")):
                return None
            # Python 3.12 crashes when threads trace opcodes, so there it is every line.
            frame.f_trace_opcodes = sys.version_info[:2] != (3, 12)
            switches += last != threading.get_ident()
            last = threading.get_ident()
            time.sleep(1e-6)
            return switch
        def work():
            sys.settrace(switch)
            for _ in range(20):
                count(counter, 5)
                counter.inc(3)
        threads = [start(work) for _ in range(8)]
        while any(thread.is_alive() for thread in threads):
            with site._slot.agent.shared as core:
                core.live.reclaim_all()
            time.sleep(0.003)
        print(switches)
    """)
    assert int(switches) > 2 * 8 * 120
    host.assert_total(100_000 + 8 * 20 * 8)


def test_the_estimate_follows_without_being_asked(host, site):
    counter = site.counter(host.name)
    for total in (1, 1_000, 300_000):
        reading = host.coordinator.reading(host.name, exact=True)
        for _ in range(total - (reading.estimate if reading else 0)):
            counter.inc()
        eventually(
            lambda total=total: (
                (seen := host.coordinator.reading(host.name))
                and abs(seen.estimate - total) <= 0.05 * total
            )
        )


def test_counting_from_asyncio_tasks(host, site):
    async def work():
        for _ in range(100):
            site.counter(host.name).inc()
            await asyncio.sleep(0)

    async def main():
        await asyncio.gather(*(work() for _ in range(50)))
        await asyncio.to_thread(site.close)
        async with AsyncClient(host.coordinator.address) as client:
            return await client.get(host.name, exact=True)

    assert asyncio.run(main()).estimate == 5_000


def test_a_site_can_be_made_before_its_coordinator(processes, caplog):
    address = free_address()
    with Site(address) as site:
        for _ in range(1_000):
            site.counter("events").inc()
        eventually(lambda: "connection refused" in caplog.text)
        processes.coordinator(listen=address).wait_for_total(1_000)
    assert caplog.text.count("connection refused") == 1


def test_a_counter_goes_on_from_zero_after_it_is_deleted(host, site):
    counter = site.counter(host.name)
    for events in (50_000, 7, 300):
        for _ in range(events):
            counter.inc()
        host.assert_total(events)
        with Client(host.coordinator.address) as client:
            client.delete(host.name)


def test_names_past_the_limit_are_logged_once_and_the_rest_go_on(host, caplog):
    with Site(host.coordinator.address, max_counters=2) as site:
        first = site.counter(host.name)
        first.inc()
        for number in range(1_000):
            site.counter(f"{host.name}.{number}").inc()
        first.inc()
        site.counter(host.name).inc()
        assert len(site._counters) <= 2
        host.assert_total(3)
        assert host.coordinator.reading(f"{host.name}.1") is None
        with Client(host.coordinator.address) as client:
            client.delete(f"{host.name}.0")
        site.counter(f"{host.name}.1").inc()
    host.coordinator.wait_for_total(1, f"{host.name}.1")
    assert caplog.text.count("limit of 2 counters") == 1


def test_events_after_close_are_dropped_with_one_warning(host, site, caplog):
    counter = site.counter(host.name)
    for _ in range(10):
        counter.inc()
    site.close()
    counter.inc()
    counter.inc(5)
    site.close()
    host.assert_total(10)
    assert caplog.text.count("the site is closed") == 1
