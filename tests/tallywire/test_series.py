import pytest
from hypothesis import given
from hypothesis import strategies as st

from tallywire.errors import UsageError
from tallywire.labels import Labels, label_value
from tallywire.series import Series, checked_series, describe_key, family_of, is_plain, name_of

# Few letters, so that keys and values often begin or end like one another.
labels = st.dictionaries(
    st.sampled_from(["a", "ab", "b"]), st.text("ab=\t\n", max_size=3).map(label_value)
).map(Labels)
series = st.builds(
    Series, st.text("a=1 ", min_size=1), st.sampled_from(["", "1m", "1d Asia/Tokyo"]), labels
)


@given(series)
def test_a_key_says_all_of_its_series(one):
    key = one.key
    assert checked_series(key) == one
    assert name_of(key) == one.name
    assert is_plain(key) == (key == one.name) == (not one.window_id and not one.labels)
    assert is_plain(key) or family_of(key) == one.family
    assert one._replace(labels=Labels(reversed(one.labels.items()))).key == key


@given(labels, labels)
def test_the_marks_of_a_selection_are_in_the_keys_of_its_series_alone(own, wanted):
    key, marks = Series("a=a", "1m", own).key, Series("a=a", "1m", wanted).marks
    assert all(mark in key for mark in marks) == (wanted.items() <= own.items())


@pytest.mark.parametrize(
    "key",
    [
        *("", "\t1m\t", "a\t", "a\t\t", "a\t1m", "a\t\tb\t", "a\t\tb=\t", "a\t\tb=1"),
        *("a\t\tc=1\tb=1\t", "a\t\tb=1\tb=1\t", "a\t\tjob=1\t", "a\t\tb=\n\t", "a\n\t1m\t"),
    ],
)
def test_a_key_that_no_site_would_make_is_refused(key):
    with pytest.raises(UsageError):
        checked_series(key)


def test_how_a_series_is_shown():
    assert describe_key(Series("up", "1d", Labels(b="2", a="1")).key) == "up{a=1, b=2}[1d]"
    assert describe_key("up") == "up"
