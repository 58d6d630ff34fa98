import gzip
import json

import pytest

from adversary.workload import spool_log
from tallywire import TallywireError
from tests.support.processes import SHARED, tallywire

LOG = "host;bytes\n" + "".join(f"web-{i % 5};{i}\n" for i in range(400))


def replay(*flags, **options):
    done = tallywire("replay", "--json", "--seed", 1, *flags, **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture
def log(tmp_path):
    path = tmp_path / "log.csv.gz"
    path.write_bytes(gzip.compress(LOG.encode("utf-16")))
    return path


def test_each_value_is_a_site_and_each_row_an_event(log):
    result = replay(log, "--site-column", "Host", "--processes", 1)
    assert (result["sites"], result["events"], result["estimate"]) == (5, 400, 400)


def test_weights_are_spread_over_the_sites_that_are_asked_for(log):
    flags = ("--site-column", "host", "--weight-column", "bytes", "--sites", 3, "--epsilon", 0.1)
    live, simulated = replay(log, *flags, "--processes", 1), replay(log, *flags, "--simulate")
    for result in (live, simulated):
        assert (result["sites"], result["events"]) == (3, sum(range(400)))
        assert result["p99_error"] < 0.1


def test_a_pipe_can_be_replayed():
    assert replay("/dev/stdin", "--site-column", "host", "--simulate", input=LOG)["events"] == 400


def test_a_dash_is_standard_input_and_skipped_rows_are_told(tmp_path):
    records = [{"host": {"name": f"web-{i % 2}"}, "bytes": n} for i, n in enumerate([5, "-", 7, 9])]
    (path := tmp_path / "log").write_bytes(gzip.compress(json.dumps(records).encode()))
    flags = ("--site-column", "host.name", "--weight-column", "bytes", "--skip-bad-rows")
    with path.open("rb") as file:
        done = tallywire("replay", "-", *flags, "--simulate", "--json", stdin=file)
    result = json.loads(done.stdout)
    assert (result["sites"], result["events"]) == (2, 21)
    assert "skipped 1 of 4 rows" in done.stderr
    assert "standard input, line 1, record 2: the weight '-'" in done.stderr


def test_a_file_named_like_a_dash_can_still_be_replayed(tmp_path):
    (tmp_path / "-").write_text(LOG)
    flags = ("--site-column", "host", "--simulate")
    assert replay("./-", *flags, cwd=tmp_path, input="")["events"] == 400


def test_a_log_of_zero_weights_has_a_total_of_zero(tmp_path):
    (path := tmp_path / "log.csv").write_text("host,bytes\na,0\nb,0\n")
    result = replay(path, "--site-column", "host", "--weight-column", "bytes", "--simulate")
    assert (result["events"], result["max_error"]) == (0, 0)


def test_a_fault_in_the_last_row_stops_the_run_before_it_starts(tmp_path):
    (path := tmp_path / "log.csv").write_text(LOG + "web-1;2.5\n")
    done = tallywire("replay", path, "--site-column", "host", "--weight-column", "bytes")
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1)
    assert "402" in done.stderr


@pytest.mark.parametrize("piped", [False, True])
def test_a_trace_never_overwrites_the_log(log, piped):
    before = log.read_bytes()
    flags = ("--site-column", "host", "--simulate", "--trace", log.name)
    with log.open("rb") as file:
        done = tallywire("replay", "-" if piped else log, *flags, cwd=log.parent, stdin=file)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert log.read_bytes() == before


def test_too_many_values_need_a_number_of_sites(tmp_path):
    (path := tmp_path / "log.csv").write_text("host\n" + "".join(f"h{i}\n" for i in range(5_000)))
    done = tallywire("replay", path, "--site-column", "host")
    assert done.returncode == 1
    assert "--sites K, or --simulate" in done.stderr
    assert replay(path, "--site-column", "host", "--simulate")["sites"] == 5_000


def test_a_simulation_takes_100_000_values_and_no_more(tmp_path):
    def spool(values):
        rows = ((f"{i:0{i % 200}}", 1) for i in range(values))
        return spool_log(rows, tmp_path / "rows", None, True, lambda read: None)

    assert spool(100_000).sites == 100_000
    with pytest.raises(TallywireError, match="over 100,000 values"):
        spool(100_001)


@pytest.mark.skipif(not (SHARED / "data").is_dir(), reason="the real logs are not in ../shared")
class TestRealLogs:
    def test_flights(self):
        flags = ("--site-column", "dest", "--epsilon", 0.05, "--simulate")
        result = replay(SHARED / "data/flights.csv.gz", *flags)
        assert (result["sites"], result["events"]) == (105, 336_776)
        assert result["p99_error"] < 0.05
        assert result["messages"] <= 27_000

    def test_web_requests_by_their_bytes(self):
        flags = ("--site-column", "client", "--weight-column", "bytes", "--epsilon", 0.05)
        result = replay(
            SHARED / "data/nasa-requests.tsv.gz", *flags, "--sites", 32, "--processes", 2
        )
        assert result["events"] == 482_000_467
        assert result["p99_error"] < 0.05
