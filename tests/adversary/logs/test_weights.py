import pytest


def table(*weights):
    return "site\tbytes\n" + "".join(f"a\t{weight}\n" for weight in weights)


@pytest.mark.parametrize(
    ("weight", "spellings"),
    [
        (0, ["0", "-0", "0.000", "0e9"]),
        (12, ["12", " +12 ", "012", "12.0", "12,00", "12.", "12.0000", "\uff11\uff12"]),
        (1000, ["1e3", "1.0E+03", "1000.000", "1 000", "1\u202f000", "1'000", "1,000.00"]),
        (1234567, ["1,234,567", "1.234.567", "1.234.567,00", "12,34,567"]),
        (2**63 - 1, ["9223372036854775807", "9223372036854775807.0"]),
    ],
)
def test_a_whole_number_has_many_spellings(read, weight, spellings):
    for spelling in spellings:
        assert read(table(spelling)) == [("a", weight)], spelling


@pytest.mark.parametrize(
    ("cause", "spellings"),
    [
        ("is empty", ["", " "]),
        ("is ambiguous", ["1.234", "1,234", "12.000", "+1,000"]),
        ("is negative", ["-1", "-1e3"]),
        ("is not a whole number", ["1.5", "1,5", "1e-1", "1." + "0" * 40 + "1", "1e-999999"]),
        ("is not a whole number", ["NaN", "inf", "-", "1_0", "0x10", "5 kB", "10²", "1,2,3"]),
        ("looks rounded", ["1.23457E+11"]),
        ("is above", ["9223372036854775808", "1e999999", "9" * 5000]),
        ("is out of range", ["1e" + "9" * 30]),
    ],
)
def test_any_other_weight_is_refused(refusal, cause, spellings):
    for spelling in spellings:
        message = refusal(table(1, spelling))
        assert message.startswith("line 3: the weight") and cause in message, spelling


def test_the_total_must_fit_in_63_bits(refusal):
    assert refusal(table(2**63 - 1, 0, 1)).startswith("line 4: the total passes")
