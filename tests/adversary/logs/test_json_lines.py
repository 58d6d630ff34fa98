import pytest

FIRST = '{"site": "a", "bytes": 1}\n'


def test_keys_may_differ_in_order_case_and_number(read):
    content = FIRST + '\n {" Bytes": "12", "x": {"site": 1}, "SITE": " b "}\n'
    assert read(content) == [("a", 1), ("b", 12)]
    assert read(content, weight=None) == [("a", 1), ("b", 1)]


def test_a_title_and_comments_are_passed_over(read):
    assert read("Traffic, May\n// by hour\n" + FIRST + "# end\n") == [("a", 1)]


def test_numbers_are_exact_and_never_ambiguous(read):
    content = '{"site": 7, "bytes": 1.000}\n{"site": true, "bytes": 9007199254740993.0}'
    assert read(content) == [("7", 1), ("true", 2**53 + 1)]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('{"site": "a", "byt', "not JSON Lines"),
        ("[1]", "the line holds an array"),
        ('{"host": "a", "bytes": 1}', "no column 'site'; the columns are host, bytes"),
        ('{"site": "a", "bytes": 1, "bytes": 2}', "columns 2 and 3 are both named 'bytes'"),
        ('{"site": null, "bytes": 1}', "the site 'site' is null"),
        ('{"site": {}, "bytes": 1}', "the site 'site' is an object"),
        ('{"site": " ", "bytes": 1}', "the site 'site' is empty"),
        ('{"site": "\\ud800", "bytes": 1}', "the site '\\ud800' holds half a character"),
        ('{"site": "a", "bytes": true}', "the weight 'bytes' is true"),
        ('{"site": "a", "bytes": NaN}', "the weight 'bytes' is NaN"),
        ('{"site": "a", "bytes": 1.5}', "the weight '1.5' is not a whole number"),
        ('{"site": "a", "bytes": "1,234"}', "the weight '1,234' is ambiguous"),
        pytest.param("[" * 500_000, "the JSON is nested too deeply", id="deep"),
    ],
)
def test_a_bad_record_is_refused_with_its_line(refusal, line, cause):
    assert refusal(FIRST + line).startswith(f"line 2: {cause}")


@pytest.mark.parametrize(
    "record",
    [
        '{"host": {"os": {"name": "a"}}}',
        '{"host.os.name": "a", "host": {"os": {"name": "b"}}}',
        '{"host.os": {"name": "a"}}',
        '{"host.os": {"kind": "b"}, "Host": {"OS.name": "a"}}',
    ],
)
def test_a_dotted_name_finds_a_key_however_it_is_nested(read, record):
    assert read(record, "host.os.name", None) == [("a", 1)]


def test_a_dotted_name_serves_for_weights_and_for_places_in_arrays(read):
    assert read('{"via": ["a", "b"], "body": {"n": 7}}', "via.1", "body.n") == [("b", 7)]


def test_a_wrong_name_is_answered_with_the_nested_ones(refusal):
    record = '{"host": {"name": "a", "ip": "b"}, "bytes": 1}'
    assert "the columns are host.name, host.ip, bytes" in refusal(record, "host.nmae")
    assert "is an object; name a key inside it, such as 'host.name'" in refusal(record, "host")
    assert "both named 'a'" in refusal('{"host": {"a": 1, "a": 2}}', "host.a")


def test_a_damaged_first_record_is_no_title(refusal):
    assert refusal('e": "a", "bytes": 1}\n' + FIRST).startswith("line 1:")
