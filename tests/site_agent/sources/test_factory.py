import pytest

from site_agent.sources.factory import open_sources
from tallywire.errors import UsageError

NO_FLAGS = {
    "statsd": None,
    "statsd_split": [],
    "tail": [],
    "from_start": False,
    "stdin": False,
    "counter": "events",
    "match": None,
    "window": None,
    "timezone": None,
    "label": [],
    "statsd_label": [],
}


def test_no_flags_open_no_source(sink):
    assert open_sources(sink, **NO_FLAGS) == []


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"statsd_split": ["shop"]}, "add --statsd"),
        ({"statsd": "127.0.0.1:0", "statsd_split": ["shop,till"]}, "one name to each flag"),
        ({"stdin": True, "from_start": True}, "add --tail"),
        ({"statsd": "127.0.0.1:0", "match": "x"}, "add --tail FILE or --stdin"),
        ({"stdin": True, "match": "(?<status>\n)"}, "not a regular expression"),
        ({"stdin": True, "match": "a{99999999999999999999}"}, "not a regular expression"),
        ({"stdin": True, "counter": "http.{status}"}, "named 'status', and --match has none"),
        ({"stdin": True, "counter": "{0}", "match": "(?P<a>.)"}, "--match has a;"),
        ({"stdin": True, "counter": "{a.__class__}", "match": "(?P<a>.)"}, "needs a group"),
        ({"stdin": True, "counter": "{a:>9}", "match": "(?P<a>.)"}, "only its name"),
        ({"stdin": True, "counter": "http.{"}, "unpaired brace"),
        ({"stdin": True, "counter": ""}, "is empty"),
        ({"stdin": True, "counter": "a\nb"}, "not printable"),
        ({"statsd_label": ["shop"]}, "--statsd-label has no packets.*add --statsd"),
        ({"statsd": "unix:s", "statsd_label": ["shop:north"]}, "as in --statsd-label shop"),
        ({"statsd": "unix:s", "statsd_label": ["a.b", "A-B"]}, "would both be 'a_b'"),
        ({"statsd": "unix:s", "statsd_label": [*"abcdefgh"], "label": ["i=1"]}, "have 8 labels"),
        ({"statsd": "unix:s", "label": ["shop={shop}"]}, "use --statsd-label"),
        ({"stdin": True, "label": ["status"]}, "write KEY=VALUE"),
        ({"stdin": True, "label": ["region="]}, "has no value"),
        ({"stdin": True, "label": ["a=1", "a=2"]}, "two values"),
        ({"stdin": True, "label": ["Status=1"]}, "cannot be a label's key"),
        ({"stdin": True, "label": ["job=1"]}, "is reserved"),
        ({"stdin": True, "label": ["a={b}\n"], "match": "(?P<c>.)"}, "--label 'a=.* named 'b'"),
        ({"stdin": True, "label": ["a={"]}, "--label 'a={' has an unpaired brace"),
        ({"stdin": True, "window": "2d"}, "is no window"),
        ({"stdin": True, "window": "1d", "timezone": "Berlin"}, "IANA name"),
        ({"stdin": True, "timezone": "Europe/Berlin"}, "no effect without a window"),
        ({"stdin": True, "counter": "a\t1d\t"}, "not printable"),
        ({"tail": ["."]}, "is a folder"),
        ({"tail": ["/dev/null"]}, "use --stdin"),
        ({"statsd": "unix:s", "tail": ["old.gz"]}, "unpack it into --stdin"),
    ],
)
def test_wrong_call_is_one_line_with_its_mend_and_leaves_nothing_behind(
    sink, flags, message, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old.gz").touch()
    with pytest.raises(UsageError, match=message) as raised:
        open_sources(sink, **NO_FLAGS | flags)
    assert str(raised.value).isprintable()
    assert [path.name for path in tmp_path.iterdir()] == ["old.gz"]
    assert not sink.bookmarks
