"""Labels and windows from StatsD tags and from lines."""

import logging

import datadog
import pytest
from hypothesis import given
from hypothesis import strategies as st

from site_agent.sources.amounts import Tally
from site_agent.sources.labelling import key_of_tag, parse_labelling
from site_agent.sources.lines import LineReader
from site_agent.sources.matching import LineRule
from site_agent.sources.statsd.format import StatsdParser
from tallywire import Client
from tallywire.labels import check_keys, label_value
from tallywire.series import describe_key, series_of
from tests.site_agent.sources.memory_sink import MemorySink
from tests.support.processes import eventually, tallywire


def from_statsd(packets, split=(), **flags):
    sink = MemorySink()
    Tally(sink).hand_in(StatsdParser(split, parse_labelling(**flags)).parse(packets))
    return sink


def from_lines(data, counter="events", match=None, **flags):
    sink, rule = MemorySink(), LineRule(counter, match, parse_labelling(**flags))
    Tally(sink).hand_in(LineReader(rule, "utf-8").feed(data))
    return sink


def shown(sink):
    return {describe_key(key): total for key, total in sink.totals.items()}


def test_tags_of_all_five_styles_in_any_order_reach_one_series():
    packets = b"""
        orders:1|c|#till:4,other:x,Shop-ID:north
        orders,Shop-ID=north,till=4:2|c
        orders;till=4;Shop-ID=north:4|c
        orders#Shop-ID=north,till=4:4|c|@0.5
        or[till=4,Shop-ID=north]ders:16|c"""
    sink = from_statsd(packets, tags=["till", "Shop-ID"], window="1d", timezone="Asia/Tokyo")
    assert shown(sink) == {"orders{shop_id=north, till=4}[1d Asia/Tokyo]": 31}


def test_a_missing_or_empty_tag_gives_no_label_or_else_the_fixed_one():
    packets = b"a:1|c\na:2|c|#shop:\na:4|c|#shop,workshop:x\na:8|c|#shop:n\na:16|c|#env:test"
    assert shown(from_statsd(packets, tags=["shop"])) == {"a": 23, "a{shop=n}": 8}
    assert shown(from_statsd(packets, window="60s")) == {"a[1m]": 31}
    sink = from_statsd(packets, tags=["env"], labels=["env=live", "status={status}"])
    assert shown(sink) == {"a{env=live}": 15, "a{env=test}": 16}


def test_a_tag_can_extend_the_name_while_it_or_another_is_a_label():
    sink = from_statsd(b"a:1|c|#shop:n,till:4", ["shop"], tags=["shop", "till", "shop"])
    assert shown(sink) == {"a.n{shop=n, till=4}": 1}


def test_the_keys_of_well_known_tags():
    tags = ["shop", "service.name", "Shop-ID", "job", "Instance", "2xx", "_id"]
    keys = ["shop", "service_name", "shop_id", "tag_job", "tag_instance", "tag_2xx", "tag__id"]
    assert list(map(key_of_tag, tags)) == keys


@given(st.text(min_size=1, max_size=60))
def test_every_tag_has_a_valid_key(tag):
    check_keys([key_of_tag(tag)])


def test_groups_fill_in_labels_and_one_that_is_empty_gives_none():
    match = r"(?P<verb>\w+) (?P<status>\d)\d\d(?: (?P<user>\w*))?"
    labels = ["user={user}", "class={status}xx", "host={{a}}"]
    sink = from_lines(
        b"GET 200 al\nGET 204 al\nGET 404\nGET 404 \n", "{verb}", match, labels=labels
    )
    assert shown(sink) == {"GET{class=2xx, host={a}, user=al}": 2, "GET{class=4xx, host={a}}": 2}
    sink = from_lines(b"one\ntwo\n", labels=["host=a"], window="5m")
    assert shown(sink) == {"events{host=a}[5m]": 2}


@pytest.mark.parametrize("flags", [{}, {"window": "1d"}, {"labels": ["host=a"]}])
def test_a_name_with_a_tab_is_never_taken_for_a_series(flags, caplog):
    sinks = [
        from_statsd(b"a\t1d\t:1|c\na\t\tb=c\t:1|c\na:1|c|#s:\t1d\t,t:1", ["s"], **flags),
        from_statsd(b"a\t1d\t:1|c\n" * 3, **flags),
        from_statsd(b"a\t1d\t:1|c\n" * 3, tags=["s"], **flags),
        from_lines(b"a\t1d\t\na\t\tb=c\t\na\t1d\t\n", "{name}", "(?P<name>.*)", **flags),
    ]
    assert [(sink.totals, sink.rejected) for sink in sinks] == [({}, {"bad_name": 3})] * 4
    assert caplog.text.count(r"not counting 'a\t1d\t'") == 4


@given(st.binary(min_size=1, max_size=300) | st.text(min_size=1, max_size=300).map(str.encode))
def test_no_value_rejects_a_line_and_each_is_kept_as_python_would_keep_it(value):
    tag = value.translate(None, b"\n|,") + b"."
    sink = from_statsd(b"a:1|c|#shop:" + tag, tags=["shop"])
    assert [series_of(key).labels for key in sink.totals] == [{"shop": label_value(tag)}]
    sink = from_lines(value.replace(b"\n", b"") + b"\n", match="(?P<v>.*)", labels=["v={v}"])
    assert (sink.events, sink.rejected) == (1, {})


def test_notices_show_a_series_as_the_commands_do(caplog):
    caplog.set_level(logging.INFO)
    from_lines(b"\xff\n", match="(?P<v>.*)", labels=["v={v}"], window="1h")
    assert "'events{v=\ufffd}[1h]'" in caplog.text


def test_a_site_process_labels_a_real_client_s_tags_and_a_file_s_lines(processes, tmp_path):
    log = tmp_path / "access.log"
    log.write_text("GET 200\nGET 404\nGET 200\n")
    coordinator = processes.coordinator()
    site = processes.site(
        coordinator,
        *("--statsd", "127.0.0.1:0", "--statsd-label", "service.name", "--label", "region=eu"),
        *("--tail", log, "--from-start", "--match", r"(?P<status>\d+)", "--counter", "http"),
        *("--label", "status={status}", "--timezone", "Asia/Tokyo", "--http", "127.0.0.1:0"),
        env={"TALLYWIRE_WINDOW": "1mo"},
    )
    port = int(site.wait_for_log(r"StatsD on 127\.0\.0\.1:(\d+)")[1])
    statsd = datadog.DogStatsd("127.0.0.1", port, disable_telemetry=True)
    statsd.increment("bad\x1b")
    statsd.increment("orders", 5, tags=["service.name:cart", "request:77"])
    statsd.increment("orders", 2)
    statsd.close_socket()
    eventually(lambda: site.metric("tallywire_site_events_total") == 10)
    assert site.stop() == 0
    assert "keeping the tag 'service.name' as the label service_name" in site.log
    assert "old lines count in the window in which they are read" in site.log
    assert r"not counting 'bad\x1b'," in site.log

    with Client(coordinator.address) as client:
        readings = client.list(exact=True)
    assert [(each.counter, each.labels, each.estimate) for each in readings] == [
        ("http", {"region": "eu", "status": "200"}, 2),
        ("http", {"region": "eu", "status": "404"}, 1),
        ("orders", {"region": "eu"}, 2),
        ("orders", {"region": "eu", "service_name": "cart"}, 5),
    ]
    assert {(each.window, each.window_start.hour) for each in readings} == {("1mo", 15)}
    # The site's variable does not choose what a command reads.
    flags = ("--coordinator", coordinator.address, "--label", "service_name=cart")
    assert "  5  " in tallywire("get", "orders", *flags, env={"TALLYWIRE_WINDOW": "1h"}).stdout
