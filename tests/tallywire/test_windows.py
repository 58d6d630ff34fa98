from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tallywire.errors import UsageError
from tallywire.windows import MAX_TIME, parse_window, window_of

HOUR, DAY = 3_600, 86_400
# Their clocks skip or repeat midnight, move by half an hour, or leave out a whole day.
ODD_ZONES = [
    *("America/Sao_Paulo", "America/Havana", "America/St_Johns", "America/Santiago"),
    *("Australia/Lord_Howe", "Pacific/Apia", "Asia/Beirut", "Europe/Amsterdam"),
]


def at(text):
    return int(datetime.fromisoformat(text).timestamp())


@pytest.mark.parametrize(
    ("length", "zone", "start", "seconds"),
    [
        ("1d", "Europe/Amsterdam", "2026-03-28T23:00Z", 82_800),
        ("1d", "Europe/Amsterdam", "2026-10-24T22:00Z", 90_000),
        ("1w", "Europe/Amsterdam", "2026-03-22T23:00Z", 7 * DAY - HOUR),
        ("1mo", "Asia/Tokyo", "2026-07-31T15:00Z", 31 * DAY),
        ("1mo", None, "2028-02-01T00:00Z", 29 * DAY),
        ("1mo", None, "2026-12-01T00:00Z", 31 * DAY),
        ("1w", None, "2026-12-28T00:00Z", 7 * DAY),
        ("7s", None, "1970-01-01T00:01:03Z", 7),
        ("5h", None, "1970-01-01T20:00Z", 5 * HOUR),
        # Midnight is skipped, comes twice, or comes and is taken back.
        ("1d", "America/Sao_Paulo", "2018-11-04T03:00Z", 23 * HOUR),
        ("1d", "America/Sao_Paulo", "2019-02-16T02:00Z", 25 * HOUR),
        ("1d", "America/Havana", "2023-11-05T04:00Z", 25 * HOUR),
        ("1d", "America/St_Johns", "2009-11-01T02:30Z", 25 * HOUR),
        # The days on either side of 30 December, which Samoa left out.
        ("1d", "Pacific/Apia", "2011-12-29T10:00Z", DAY),
        ("1d", "Pacific/Apia", "2011-12-30T10:00Z", DAY),
    ],
)
def test_calendar_values(length, zone, start, seconds):
    window, span = parse_window(length, zone), (at(start), at(start) + seconds)
    for moment in [*range(*span, 900), span[1] - 0.001]:
        assert window.around(moment) == span
    assert window.around(span[0] - 0.001)[1] == span[0]
    assert window.around(span[1])[0] == span[1]


@pytest.mark.parametrize("zone", ODD_ZONES)
def test_days_of_many_years_leave_no_gap_and_each_begins_on_its_date(zone):
    window = parse_window("1d", zone)
    spans = window.up_to(at("2027-01-01T12:00Z"), 7_000)
    assert [end for _, end in spans[:-1]] == [start for start, _ in spans[1:]]
    days = [datetime.fromtimestamp(start, ZoneInfo(zone)).date() for start, _ in spans]
    assert days == sorted(set(days))
    assert {end - start for start, end in spans} <= set(range(22 * HOUR, 26 * HOUR + 1, 1_800))


@given(
    st.builds(parse_window, st.sampled_from(["1d", "1w", "1mo"]), st.sampled_from(ODD_ZONES))
    | st.builds(parse_window, st.from_regex(r"[1-9][0-9]{0,2}[smh]", fullmatch=True)),
    st.floats(10**9, 4 * 10**9),
    st.integers(0, 40),
)
def test_every_way_to_find_a_window_agrees(window, moment, count):
    start, end = span = window.around(moment)
    assert start <= moment < end
    assert window.around(start) == window.around(end - 1) == window.starting_near(start) == span
    spans = window.up_to(moment, count + 1)
    assert (len(spans), spans[-1]) == (count + 1, span)
    assert window.start_before(moment, count) == spans[0][0]
    assert window_of(window.id) == window


def test_a_peer_whose_zone_rules_differ_by_an_hour_means_the_same_day():
    window = parse_window("1d", "Europe/Berlin")
    start, _ = span = window.around(at("2026-06-01T12:00Z"))
    assert window.starting_near(start - HOUR) == window.starting_near(start + HOUR) == span


def test_the_ends_of_time_have_windows():
    assert parse_window("1m").up_to(70, 5) == [(0, 60), (60, 120)]
    start, end = parse_window("1mo", "Asia/Tokyo").around(1e30)
    assert start <= MAX_TIME < end


def test_one_window_has_one_id():
    assert {parse_window(each).id for each in ("3600s", "60m", " 1h ", "01h")} == {"1h"}
    assert {parse_window("1d", zone).id for zone in (None, "", "utc", "Etc/UTC")} == {"1d"}
    assert parse_window(None) is None
    for alias in ("60s", "1d UTC", "", "1d  Asia/Tokyo"):
        with pytest.raises(UsageError):
            window_of(alias)


@pytest.mark.parametrize(
    ("length", "zone", "message"),
    [
        *[(bad, None, "is no window") for bad in ("", "0s", "2d", "1.5h", "-1m", "5", "8785h")],
        *[("1d", bad, "IANA") for bad in ("Berlin", "Europe", "localtime", "../UTC", "zone.tab")],
        ("1h", "Asia/Tokyo", "no effect"),
        (None, "Asia/Tokyo", "no effect"),
    ],
)
def test_a_bad_setting_names_its_mend(length, zone, message):
    with pytest.raises(UsageError, match=message):
        parse_window(length, zone)
