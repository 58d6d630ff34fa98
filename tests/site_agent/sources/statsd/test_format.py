import json
import math
import os
from fractions import Fraction
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from site_agent.sources import amounts
from site_agent.sources.amounts import ONE, Batch, Tally, parse_amount
from site_agent.sources.statsd.format import StatsdParser
from site_agent.sources.statsd.framing import Framer
from site_agent.sources.statsd.tags import TagReader, cut_out_tags
from tests.site_agent.sources.memory_sink import MemorySink
from tests.site_agent.sources.statsd.clients import prefixed

OWN_CASES = Path(__file__).with_name("cases.jsonl")
SHARED_CASES = Path(__file__).parents[5] / "shared" / "cases" / "statsd.jsonl"
seeded = settings(max_examples=int(os.environ.get("FUZZ_EXAMPLES", 100)))


def feed(*packets, split=(), sink=None):
    sink = sink or MemorySink()
    parser, tally = StatsdParser(split), Tally(sink)
    for packet in packets:
        tally.hand_in(parser.parse(packet if isinstance(packet, bytes) else packet.encode()))
    return sink


def over_a_stream(data, may_be_prefixed):
    framer, losses = Framer(may_be_prefixed), Batch()
    runs = [run for at in range(0, len(data), 7) for run in framer.feed(data[at : at + 7], losses)]
    assert not losses.notices and not framer.is_midway
    return feed(*runs)


@pytest.mark.parametrize("path", [OWN_CASES, SHARED_CASES], ids=["own", "shared"])
def test_every_case_holds_in_separate_packets_in_one_burst_and_over_streams(path):
    if path == SHARED_CASES and not path.exists():
        pytest.skip("../shared/cases/statsd.jsonl is absent")
    cases = [json.loads(line) for line in path.read_text(encoding="utf-8").splitlines()]
    assert cases
    for case in cases:
        packets = [case["packet"].encode()] * case["times"]
        for sink in (
            feed(*packets),
            feed(b"\n".join(packets)),
            over_a_stream(b"\n".join(packets) + b"\n", may_be_prefixed=False),
            over_a_stream(b"".join(map(prefixed, packets)), may_be_prefixed=True),
        ):
            assert sink.totals == case["counts"], case["case"]
            assert sink.rejected.total() == case["rejected_lines"], case["case"]


@pytest.mark.parametrize(
    ("packet", "total"),
    [
        ("logins:7|c", 7),
        ("logins:007|c", 7),
        ("logins:0|c", 0),
        ("logins:-0|c", 0),
        ("logins:+12|c", 12),
        ("logins:6.000|c", 6),
        ("logins:6.|c", 6),
        ("logins:2.5E+2|c", 250),
        ("logins:300e-2|c", 3),
        ("logins:9007199254740993|c", 2**53 + 1),
        ("logins:9223372036854775807|c", 2**63 - 1),
        ("\n\nlogins:3|c\r\n \r\nlogins:4|c\n\n", 7),
        ("logins:3|c\0", 3),
        ("\ufefflogins:3|c", 3),
        (" logins: 3|c ", 3),
        ("logins:3|c|", 3),
        ("logins:3|c|@0.25", 12),
        ("logins:3|c|@.5", 6),
        ("logins:3|c|@1.0", 3),
        ("logins:3|c|@1e-05", 300_000),
        ("logins:3|c|#", 3),
        ("logins:3|c|#url:http://a/b@c,canary", 3),
        ("logins:3|c|@0.2|#zone:b", 15),
        ("logins:3|c|#zone:b|@0.2", 15),
        ("logins:3|c|c:12345", 3),
        ("logins:3|c|T1700000000|c:in-77|e:cn-web,pu-1|card:high|future:thing", 3),
        ("logins:4:0.5:5.5|c", 10),
        ("logins:4:6|c|@0.5|#zone:b", 20),
        ("logins:4|c:5|c", 9),
        ("logins:80|ms:5|c:-3|g", 5),
        ("logins:4|c|@0.5:5|c|@0.1:1|c", 59),
        ("logins:80|ms|@0.1:5|c", 5),
        ("logins,zone=b,app=web:3|c", 3),
        ("logins;zone=b;app=web:3|c", 3),
        ("logins,peer=db:5432:1|c", 1),
        ("logins;peer=db:5432:1|c", 1),
        ("logins#peer=db:5432:1|c", 1),
        ("logins,url=http://x/y:1|c", 1),
        ("logins,peer=[::1]:80,at=12:30:2|c|@0.5", 4),
        ("logins,peer=db:5432:1|c:2|c", 3),
        ("logins[shop=n,x=y]:1|c", 1),
        ("logins[peer=[::1]:80]:1:2|c", 3),
        ("log[shop=n]ins:3|c", 3),
        ("[shop=n]logins:3|c", 3),
        ("logins#shop=n,x=y:3|c", 3),
        ("logins:3|c|#note:" + "x" * 5000, 3),
        (b"logins:3|c|#city:K\xf6ln", 3),
    ],
    ids=lambda value: repr(value)[:50],
)
def test_counter_line_gives_its_amount(packet, total):
    sink = feed(packet)
    assert (sink.totals, sink.rejected) == ({"logins": total}, {})


@pytest.mark.parametrize(
    "name", ["a.b-c_d", "заказы.größe", "two words", "a,b", "_e", "/v1/x#y", "a[0]", "a=b", "a[]=b"]
)
def test_name_is_kept_as_sent(name):
    assert feed(f"{name}:2|c").totals == {name: 2}


@pytest.mark.parametrize(
    "line",
    [
        "db:3.5|ms|@0.1",
        "heat:-4|g",
        "heat:+4|g|#room:c",
        "visitors:fe80::1|s",
        "body:1:2:3|h",
        "body:9|d|c:abc",
        "db:3|ms:4|ms",
        "_e{6,7}:deploy|a:1|c|x|#env:prod",
        "_sc|cache|2|m:slow:1|c",
    ],
)
def test_other_kinds_of_metric_are_passed_over(line):
    sink = feed(line)
    assert (sink.totals, sink.rejected) == ({}, {})


BAD_LINES = {
    "bad_line": [
        *("logins", "logins:1", "logins|c", "logins:1|", "logins:1|x", "logins:1|c:2", "|"),
        *("logins,a=b|c", "logins[a=b,c=d:1|c", "logins[peer=db:5432]|c"),
    ],
    "bad_value": [
        *(
            f"logins:{value}|c"
            for value in ["", "-1", "-1e-30", "NaN", "-Infinity", "0x10", "1_000", "1,5", "²", "٣"]
        ),
        *(f"logins:{value}|c" for value in [".", "1e", "1/2", "1:-1", "1e99999999", "9" * 5000]),
        "logins:1|c:x|c",
        "logins,url=http://x/y|c",
        "logins:1,a=b|c",
    ],
    "bad_rate": [f"logins:1|c|@{rate}" for rate in ["", "0.0", "-0.5", "1.5", "nan", "half"]],
    "bad_name": [":4|c", ",zone=b:4|c", "a\x1b[2J:4|c", "n" * 201 + ":4|c", b"K\xf6ln:4|c"],
    "overflow": ["logins:9223372036854775808|c", "logins:1e999|c", "logins:100|c|@1e-18"],
}


@pytest.mark.parametrize(
    ("reason", "line"),
    [(reason, line) for reason, lines in BAD_LINES.items() for line in lines],
    ids=lambda value: repr(value)[:40],
)
def test_bad_line_is_rejected_and_costs_no_other(reason, line):
    line = line if isinstance(line, bytes) else line.encode()
    sink = feed(b"\n".join([b"logins:2|c", line, line, b"logins:3|c"]))
    assert (sink.totals, sink.rejected) == ({"logins": 5}, {reason: 2})


@pytest.mark.parametrize(
    ("line", "times", "total"),
    [("a:0.1|c", 10, 1), ("a:0.1|c", 29, 2), ("a:1|c|@0.7", 7, 10), ("a:1|c|@0.03", 3, 100)],
)
def test_fractions_add_up_across_packets(line, times, total):
    assert feed(*[line] * times).totals == {"a": total}


def test_each_name_carries_its_own_fraction():
    assert feed("a:0.6|c", "b:0.6|c", "a:0.6|c").totals == {"a": 1, "b": 0}


def test_carried_fractions_are_bounded(monkeypatch):
    monkeypatch.setattr(amounts, "MAX_CARRIED_NAMES", 1)
    assert feed(*["a:1.5|c", "b:1.5|c"] * 2).totals == {"a": 3, "b": 2}


def test_lines_that_overflow_only_together_cost_no_small_line():
    giant = 5 * 10**18
    sink = feed(f"a:{giant}|c\na:1|c\na:{giant}|c\na:1|c\na:{giant + 1}|c")
    assert (sink.totals, sink.rejected) == ({"a": giant + 2}, {"overflow": 2})


def test_every_line_of_a_name_past_the_limit_is_rejected():
    sink = feed("old:1|c", "new:1|c\nnew:1|c\nnew:0.5|c\nold:1|c", sink=MemorySink(max_counters=1))
    assert (sink.totals, sink.rejected) == ({"old": 2}, {"counter_limit": 3})


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("sales:1|c|#shop:east", "sales.east"),
        ("sales:1|c|#till:4,env:prod,shop:east|@1", "sales.east.4"),
        ("sales:1|c|#till:4", "sales.4"),
        ("sales:1|c|#shop,shopper:ann,till:", "sales"),
        ("sales:1|c|#shop:east,shop:west", "sales.east"),
        ("sales:1|c|#shop:eu:east", "sales.eu:east"),
        ("sales,till=4,shop=east:1|c", "sales.east.4"),
        ("sales;shop=east:1|c|#till:4", "sales.east.4"),
        ("sales#till=4,shop=east:1|c", "sales.east.4"),
        ("sales[till=4,shop=east]:1|c", "sales.east.4"),
        ("sales.[shop=east]net:1|c", "sales.net.east"),
        ("sales;till=4;shop=eu:east:1|c", "sales.eu:east.4"),
        ("sales,shop=http://x/y?a=b#c=d:1|c", "sales.http://x/y?a=b#c=d"),
        ("sales,workshop=a,shop=east,beta:1|c", "sales.east"),
        ("sales,shop=east:1|c|#shop:west", "sales.west"),
    ],
)
def test_split_tags_extend_the_name_in_the_order_of_the_flags(line, name):
    assert feed(line, split=["shop", "till"]).totals == {name: 1}


def test_tags_of_every_style_give_the_same_pairs():
    reader, pairs = TagReader(["shop", "absent", "peer"]), [("shop", "n"), ("peer", "db:1")]
    assert reader.pairs("peer:db:1,x:y,shop:n", "") == pairs
    for form in "a,{},{}:5", "a;{};{}:5", "a#{},{}:5", "a[{},{}]:5":
        name, tags, _, value = cut_out_tags(form.format("peer=db:1", "shop=n"))
        assert (name, reader.pairs("", tags), value) == ("a", pairs, "5")


PIECES = [*":|@#,;=[].-+e\r \0", "|c", "|ms", "|@0.3", "a", "1", "99", "1e18", "_sc", "shop", "é"]
junk = st.binary(max_size=40) | st.lists(st.sampled_from(PIECES), max_size=14).map(
    lambda pieces: "".join(pieces).encode()
)


@seeded
@given(st.lists(junk, max_size=8))
def test_fuzzed_lines_never_raise_and_never_touch_their_neighbours(lines):
    together = feed(b"\nwitness:1|c\n".join([*lines, b""]), split=["shop"])
    apart = feed(*lines, split=["shop"])
    assert together.totals.pop("witness", 0) == len(lines)
    assert together.rejected == apart.rejected
    if not apart.rejected["overflow"]:
        assert together.totals == apart.totals
    assert set(together.rejected) <= set(BAD_LINES)


@seeded
@given(st.text("0123456789.eE+-", max_size=8))
def test_fuzzed_numbers_agree_with_exact_arithmetic(text):
    try:
        exact = Fraction(text) if len(text.lower().partition("e")[2].lstrip("+-")) <= 3 else -1
    except ValueError:
        exact = -1
    assert parse_amount(text) == (math.ceil(exact * ONE) if exact >= 0 else None)


@seeded
@given(st.lists(st.tuples(st.integers(0, 10**6), st.integers(1, 10)), min_size=1, max_size=20))
def test_total_of_sampled_fractions_is_the_exact_sum_rounded_down(samples):
    sink = feed(*(f"a:{cents / 100}|c|@{tenths / 10}" for cents, tenths in samples))
    exact = sum(Fraction(cents, 100) / Fraction(tenths, 10) for cents, tenths in samples)
    assert sink.totals == {"a": math.floor(exact)}
