import pytest
from hypothesis import given
from hypothesis import strategies as st

from tallywire.errors import UsageError
from tallywire.numerals import real_number, whole_number


@pytest.mark.parametrize(
    ("text", "number"),
    [
        *((text, 10**6) for text in ("1e6", "1E+06", "1,000,000", "1_000_000", "1M", " 1_000k ")),
        ("100k", 100_000),
        ("100 K", 100_000),
        ("1,500", 1_500),
        ("1.001k", 1_001),
        (".5G", 500_000_000),
        ("-2T", -2 * 10**12),
        ("16.0", 16),
        ("007", 7),
        ("9.007199254740993e15", 2**53 + 1),
        ("9,223,372,036,854,775,807", 2**63 - 1),
    ],
)
def test_a_whole_number_is_read_exactly(text, number):
    assert whole_number(text) == number
    assert type(whole_number(text)) is int


@pytest.mark.parametrize(
    ("text", "number"),
    [("1%", 0.01), ("0.7%", 0.007), ("12.5 %", 0.125), ("1k", 1e3), ("1,000.5", 1000.5)],
)
def test_a_real_number_is_the_float_of_its_decimal(text, number):
    assert real_number(text) == number


@pytest.mark.parametrize(
    ("read", "text"),
    [
        *((whole_number, text) for text in ("1,5", "0,100", "1,0000", "1.000", "1,500k", "1,5k")),
        *((real_number, text) for text in ("1,5", "0,010", "1,500", ",5", "0,5%", "1,500%")),
    ],
)
def test_what_has_two_readings_is_refused(read, text):
    with pytest.raises(UsageError, match=f"'{text}' is ambiguous"):
        read(text)


@pytest.mark.parametrize("read", [whole_number, real_number])
@pytest.mark.parametrize(
    "text",
    ["", "k", ".", "%", "10m", "1kk", "1e3k", "1,00,000", "1.000.000", "1/2", "9" * 999 + "k"],
)
def test_what_is_no_number_is_refused(read, text):
    with pytest.raises(UsageError, match=r"is no (whole )?number; write one like"):
        read(text)


@pytest.mark.parametrize("text", ["1.5", "1e-1", "1.0001k", "100%", "nan", "inf", "1e999999999"])
def test_a_count_is_never_rounded(text):
    with pytest.raises(UsageError, match="is no whole number"):
        whole_number(text)


@given(st.integers(0, 2**70))
def test_every_spelling_of_a_count_gives_it_back(number):
    for text in (f"{number:,}", f"{number:_}", f"{number // 1000}.{number % 1000:03}k"):
        assert whole_number(text) == number


@given(st.text("019_,.eEkM%+- \u0663", max_size=7))
def test_what_python_reads_keeps_its_meaning_and_nothing_crashes(text):
    for read, plain in ((whole_number, int), (real_number, float)):
        try:
            number = read(text)
        except UsageError:
            with pytest.raises(ValueError, match=r"invalid literal|could not convert"):
                plain(text)
        else:
            assert not set(text) <= set("019_+- \u0663") or number == plain(text)
