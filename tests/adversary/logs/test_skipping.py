import pytest

NO_WEIGHT = [
    "",
    " ",
    "-",
    "--",
    "\u2013",
    "NULL",
    "\\N",
    "N/A",
    "#N/A",
    "NA",
    "#DIV/0!",
    "nan",
    "None",
    "<nil>",
]
TABLE = "site,bytes\na,12\n" + "".join(f"x,{cell}\n" for cell in NO_WEIGHT) + " ,3\nb,5\n"
RECORDS = [
    '{"site": "a", "bytes": 12}',
    *(f'{{"site": "x", "bytes": {value}}}' for value in ('""', '"-"', "null", "NaN")),
    *(f'{{"site": {value}, "bytes": 1}}' for value in ('""', "null")),
    '{"site": "x"}',
    "{}",
    '{"site": "b", "bytes": 5}',
]


@pytest.mark.parametrize(
    ("content", "share", "first"),
    [
        (TABLE, "15 of 17", "line 3"),
        ("\n".join(RECORDS), "8 of 10", "line 2"),
        (f"[{','.join(RECORDS)}]", "8 of 10", "line 1, record 2"),
    ],
    ids=["table", "lines", "array"],
)
def test_rows_without_a_value_are_skipped_only_on_request(
    read, refusal, caplog, content, share, first
):
    assert "--skip-bad-rows" in refusal(content)
    assert read(content, skip_bad_rows=True) == [("a", 12), ("b", 5)]
    [warning] = caplog.messages
    assert warning.startswith(f"skipped {share} rows")
    assert f"log, {first}: the weight is empty" in warning


def test_nothing_is_said_when_nothing_was_skipped(read, caplog):
    assert read("site,bytes\n-,1\n\n,\n", skip_bad_rows=True) == [("-", 1)]
    assert caplog.messages == []


@pytest.mark.parametrize(
    "row", ['b,"1,234"', "b,1,234", "b,-3", "b,5 kB", "b", "Total,", "a Total,"]
)
def test_a_row_that_may_hold_events_or_a_total_is_still_refused(refusal, row):
    message = refusal(f"site,bytes\na,1\n{row}\n", skip_bad_rows=True)
    assert message.startswith("line 3:")
    assert "--skip-bad-rows" not in message


def test_a_misspelt_key_does_not_skip_the_whole_file(refusal):
    message = refusal(RECORDS[0], weight="size", skip_bad_rows=True)
    assert message.startswith("line 1: no column 'size'; the columns are site, bytes (every row")
