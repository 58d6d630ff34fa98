import csv
import io
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from adversary.logs import read_events

DATA = Path(__file__).parents[4] / "shared" / "data"

SAME_TABLE = {
    "semicolons": "site;bytes;a,b\na;12,0;x,y\nb;5;z\n",
    "tabs": "site\tbytes\na\t12\nb\t5\n",
    "bars and a rule": "| site | bytes |\n|---|---|\n| a | 12 |\n| b | 5 |\n",
    "from Markdown": "```csv\nsite,bytes\na,12\nb,5\n```\n",
    "sep line": "sep=:\nsite:bytes\na:12\nb:5\n",
    "blank rows": '\n,\nsite,bytes\n\na,12\n , \n,,,\n"",""\nb,5\n\n',
    "title": "Traffic, May 2024\nsite,bytes\na,12\nb,5\n",
    "padded notes": "Traffic,,\nExported,2024-05-01,\nsite,bytes,x\na,12,\nb,5,\n",
    "notes as wide as the table": "Exported,2024-05-01\n\nsite,bytes\na,12\nb,5\n",
    "title that names the columns": "site, bytes\nday,site,bytes\n1,a,12\n2,b,5\n",
    "title with an open quote": '"Traffic\nsite,bytes\n"a",12\nb,5\n',
    "header as a comment": "# made,today\n# site,bytes\na,12\nb,5\n",
    "case and spaces": " SITE ,\xa0Bytes\n a , 12\nb\u200b,5 \n",
    "exact name wins": "Site,site,bytes\nx,a,12\ny,b,5\n",
    "unnamed index": ",site,bytes\n0,a,12\n1,b,5\n",
    "all quoted": '"site", "bytes"\n"a", "12"\n"b" ,"5"\n',
    "line breaks in cells": 'site,"long\nnote",bytes\na,"x,\n\n""y""",12\nb,,5\n',
    "line breaks in TSV": 'site\tbytes\tnote\na\t12\t"x\ny"\nb\t5\t"p\tq"\n',
    "open quote in TSV": 'site\tnote\tbytes\na\t"x\t12\nb\ty\t5\n',
    "quotes that pair up in TSV": 'site\tbytes\tnote\na\t12\t"x\nb\t5\t3.5"\n',
    "inches in CSV": 'site,note,bytes\na,3.5" disk,12\nb,8" disk,5\n',
    "trailing separators on rows": "site,bytes,x\na,12,1,\nb,5,2,\n",
    "trailing separator on the header": "site,bytes,\na,12\nb,5\n",
    "repeated header": "site,bytes\na,12\nSite,Bytes\nb,5\n",
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_a_table_reads_the_same_however_it_was_saved(read, form):
    assert read(SAME_TABLE[form]) == [("a", 12), ("b", 5)]
    assert read(SAME_TABLE[form], weight=None) == [("a", 1), ("b", 1)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\nhost,bytes\na,1\n", "line 2: no column 'site'; the columns are host, bytes"),
        ("kind,n\nsite,bytes\na,1\n", "line 1: no column 'site'; the columns are kind, n"),
        ("a,1,x\nb,2,\nsite,bytes,c\nz,3,y\n", "line 1: no column 'site'"),
        ("\n" * 100 + "site,bytes\na,1\n", "no header in the first 100 lines"),
        ("site,bytes,site\na,1,b\n", "line 1: columns 1 and 3 are both named 'site'"),
        ("site,bytes\n\n", "the file has a header but no rows"),
        ("site,bytes\na,1\nb\n", "line 3: 'b' has 1 cell, but the header has 2"),
        ("site,bytes\na,1,234\n", "line 2: 'a,1,234' has 3 cells, but the header has 2"),
        ("site,bytes,x\na,5,\nb,1,234,\n", "line 3: 'b,1,234,' has 4 cells, but the first row"),
        ("site,bytes,\na,1,234\nb,5\n", "line 3: 'b,5' has 2 cells, but the first row"),
        ('site,bytes,x\na,1,"x\nb,2,y\n', "line 2: a quote is not closed"),
        ('site,bytes,x\na,1,"x\nb,2,"y"\n', "line 2: a quote is not closed"),
        ('site,bytes,x\na,1,"x\nodd\nb,2,y"\n', "line 2: a quote runs on to line 4"),
        ('site,x,bytes\na,"1\n2",3\nb,,-\n', "line 4: the weight '-' is not a whole number"),
        ("site,bytes\na,1\n ,2\n", "line 3: the site 'site' is empty"),
        ("site,bytes\n1,1\nbytes,site\n2,2\n", "line 3: a second header has other columns"),
        ("site,bytes\na,1\nTOTAL:,1\nb,2\n", "line 3: the row 'TOTAL:' looks like a total"),
        ("site,bytes\na,1\na Total,1\nb,2\n", "line 3: the row 'a Total' looks like a total"),
        ("day,site,bytes\n1,a,1\nTotal,,1\n", "line 3: the row 'Total' looks like a total"),
        ("day,site,bytes\n1,a,1\nSum,-,1\n\n", "line 3: the row 'Sum' looks like a total"),
        ("site,bytes\n" + "a,2\n" * 10 + "All,20\n", "line 12: the last weight, 20, is the total"),
        ("site,bytes\na,\x1b[2J\n", r"line 2: the weight '\x1b[2J'"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_line(refusal, content, message):
    assert refusal(content).startswith(message)


def test_trailing_separators_may_differ_only_if_the_last_column_is_read(read, refusal):
    content = "site,bytes\na,12\nb,5,,\n"
    assert read(content) == [("a", 12), ("b", 5)]
    assert refusal(content, weight=None).startswith("line 3: 'b,5,,' has 4 cells")


def test_a_quoted_cell_has_a_limit(refusal):
    assert "131,072" in refusal('site,bytes\n"' + "x" * 131_073 + '",1\n')


def test_a_value_is_not_taken_for_a_missing_header(refusal):
    assert "no column 'site'" in refusal("kind,id,n\nuser,1,2\nsite,2,3\nuser,3,4\n", weight=None)


@pytest.mark.parametrize(
    "content",
    [
        '::1 - - [01/Jan/2024:00:00:00 +0000] "GET /" 200 12 "(KHTML, like Gecko)"\n' * 3,
        "[2024-01-01 10:00:00,123] INFO started\n" * 3,
        "time=1 site=a bytes=2\n",
        "Dear all,\n\nThe figures that you asked for will follow in a day or two.\n",
        "import a, b\nimport c\n\nprint(a)\nprint(b)\n",
    ],
)
def test_a_file_that_is_no_table_is_called_so(refusal, content):
    assert refusal(content).startswith(f"the file is no table: it starts with '{content[:9]}")


def test_a_table_with_other_columns_is_still_a_table(refusal):
    for content in ("a,b\n", "Title\na;b\n1;2\n", "a,b,c\n1,,\n2,3,4\nEnd\n", "a\nx y\nz\n"):
        assert "no column 'site'; the columns are a" in refusal(content), content
    assert refusal("2024-05-01 10:00,web,1\n" * 3).endswith("add a header line above them")


def test_one_column_needs_no_separator(read, refusal):
    assert read("Visits\nsite\na\n\nb\n", weight=None) == [("a", 1), ("b", 1)]
    assert refusal("site\na\nsite\nb\n", weight=None).startswith("line 3: 'site' may be a repeated")
    assert "total" in refusal("site\na\nb\n(2 rows)\n", weight=None)


def test_values_that_resemble_labels_are_sites(read):
    sites = ["SUM", "site", "Total Wine", "NA", "a", "A", "007"]
    content = "site,bytes\n" + "".join(f"{site},0\n" for site in sites)
    assert read(content) == [(site, 0) for site in sites]


def test_accents_are_one_site_however_composed(read):
    assert read("site,bytes\n\xe9,1\ne\u0301,2\n") == [("\xe9", 1), ("\xe9", 2)]


def test_stray_quotes_stay_in_a_tsv_value(read):
    assert read('site\tbytes\n"Big" one\t1\n"open\t2\n') == [('"Big" one', 1), ('"open', 2)]


def test_other_separators_take_the_option(read, refusal):
    assert "--delimiter" in refusal("site bytes\na 1\n")
    assert read("site bytes\na 1\n", delimiter=" ") == [("a", 1)]
    assert read("site\tbytes\na\t1\n", delimiter="tab") == [("a", 1)]


@settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=100,
    suppress_health_check=list(HealthCheck),
)
@given(
    rows=st.lists(
        st.tuples(st.text('ab,;\t"| '), st.text('ab,;\t"\n '), st.integers(0, 10**9)),
        min_size=1,
        max_size=8,
    ),
    delimiter=st.sampled_from(",;\t|"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_what_a_csv_writer_wrote_is_read_back(read, rows, delimiter, quoting):
    rows = [(f"<{site}>", note, weight) for site, note, weight in rows]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting)
    writer.writerows([("site", "note", "bytes"), *rows])
    assert read(text.getvalue()) == [(site, weight) for site, _, weight in rows]


@pytest.mark.skipif(not DATA.is_dir(), reason="the real logs in ../shared/data are absent")
@pytest.mark.parametrize(
    ("name", "columns", "rows_sites_total"),
    [
        ("flights.csv.gz", ("dest", "distance"), (336_776, 105, 350_217_607)),
        ("nasa-requests.tsv.gz", ("client", "bytes"), (30_969, 2_365, 482_000_467)),
    ],
)
def test_real_logs_give_their_true_totals(name, columns, rows_sites_total):
    events = list(read_events(DATA / name, *columns))
    sites = {site for site, _ in events}
    assert (len(events), len(sites), sum(weight for _, weight in events)) == rows_sites_total
