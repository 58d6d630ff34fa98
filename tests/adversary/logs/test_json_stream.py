import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

A, B = '{"site": "a", "bytes": 12}', '{"site": "b", "bytes": 5}'
CHUNK = 1 << 16

SAME_RECORDS = {
    "one line": f"[{A},{B}]",
    "indented": json.dumps(json.loads(f"[{A},{B}]"), indent=2).replace("\n", "\r\n") + "\x1a",
    "from Markdown": f"```json\n[{A},{B}]\n```\n",
    "pages": f"[][{A}]\n[]\n[{B}]\n",
    "as jq prints": "\n".join(json.dumps(json.loads(each), indent=2) for each in (A, B)),
    "comments and a last comma": f"Traffic, May\n// by hour\n[\n# first\n{A}, // then\n{B},\n]",
}


@pytest.mark.parametrize("form", SAME_RECORDS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_records_read_the_same_however_they_are_laid_out(read, form, encoding):
    assert read(SAME_RECORDS[form].encode(encoding)) == [("a", 12), ("b", 5)]


def test_a_chunk_may_end_anywhere(read):
    tail = '{"site": "\\ud83d\\ude00é", "x": [-Infinity, false], "bytes": 1.2e+1} // c\n,' + B + "]"
    for cut in range(len(tail) + 2):
        content = f"[{A},".ljust(CHUNK - cut) + tail
        assert read(content) == [("a", 12), ("\U0001f600é", 12), ("b", 5)], cut


@given(
    rows=st.lists(st.tuples(st.text('a[]{},"\\\n#/é'), st.integers(0, 2**53 + 1)), min_size=1),
    indent=st.sampled_from([None, 0, 2, "\t"]),
)
def test_what_a_json_writer_wrote_is_read_back(read, rows, indent):
    rows = [(f"<{site}>", weight) for site, weight in rows]
    records = [{"site": site, "bytes": weight} for site, weight in rows]
    assert read(json.dumps(records, indent=indent)) == rows


def test_an_array_that_is_cut_anywhere_is_refused(refusal):
    content = f"[{A}, {B}]"
    for end in range(3, len(content)):
        assert "the JSON is cut short" in refusal(content[:end]), end


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[ ]\n", "the file has an array but no rows"),
        (f"[\n{A}\n{B}]", "line 3: not JSON ('{' after record 1)"),
        (f'[\n{A},\n{{"site":\n x}}, {B}]', "line 4, record 2: not JSON (Expecting value)"),
        (f"[{A}]]", "line 1, record 2: not JSON"),
        (f"[{A}, 7]", "line 1, record 2: the record is a number, not an object"),
        ('[["site", "bytes"], ["a", 1]]', "line 1, record 1: the record is an array"),
        (f'[{A},\n{{"site": "b",\n"bytes": -1}}]', "line 2, record 2: the weight '-1' is negative"),
        (
            f'{{\n"hits": [{A}]}}',
            "line 1, record 1: no column 'site'; the columns are hits; if the",
        ),
        ('[{"site": "' + "x" * 1_100_000, "line 1, record 1: the record is longer than 1,000,000"),
        ('[{"a":' + "[" * 50_000, "line 1, record 1: the JSON is nested too deeply"),
    ],
    ids=lambda value: value[:20],
)
def test_a_fault_is_told_with_its_line_and_record(refusal, content, message):
    assert refusal(content).startswith(message)


def test_a_table_may_start_with_a_bracket(read):
    assert (
        read("[time],site,bytes\n1,a,12\n") == read("[1] Traffic\nsite,bytes\na,12") == [("a", 12)]
    )
