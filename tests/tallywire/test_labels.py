import copy
import enum
import pickle
from decimal import Decimal

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from tallywire.errors import UsageError
from tallywire.labels import (
    MAX_VALUE_BYTES,
    RESERVED_KEYS,
    Labels,
    check_keys,
    label_value,
    labels_to_match,
    split_pairs,
)

any_text = st.text(st.characters(exclude_categories=()), max_size=200)


@given(any_text)
@example("")
@example("\ud800")
@example("é" * 61)
def test_any_text_is_kept_fit_and_apart_from_what_it_is_shown_as(text):
    kept = label_value(text)
    assert kept.isprintable() and 0 < len(kept.encode()) <= MAX_VALUE_BYTES
    assert kept == text or label_value(kept) != kept
    assert labels_to_match({"a": kept}) == {"a": kept}
    if not text.isprintable():
        assert labels_to_match({"a": text}) == {"a": kept}


def test_values_that_look_alike_once_escaped_or_cut_stay_apart():
    texts = ["a\n", r"a\n", "x" * 120, "x" * 121, "x" * 999 + "a", "x" * 999 + "b", "", "(empty)"]
    assert len(set(map(label_value, texts))) == len(texts)
    assert label_value("a\n").startswith(r"a\n…")
    for plain in ("x" * 120, "Größe, a=b…", ' "{}\\'):
        assert label_value(plain) == plain


def test_values_that_are_equal_are_one():
    tier = enum.Enum("Tier", {"PAID": "7"}, type=str).PAID
    assert {label_value(each) for each in (7, "7", 7.0, Decimal(7), b"7", tier)} == {"7"}
    odd = [None, float("nan"), float("inf"), 1.5, 1j, 10**5_000, 10**5_000 + 1, b"\xff"]
    assert len(set(map(label_value, odd))) == len(odd)


@pytest.mark.parametrize(
    "keys", [["A"], ["1a"], ["_a"], ["a.b"], ["a\n"], [""], [1], ["a" * 41], [*"abcdefghi"]]
)
def test_bad_keys(keys):
    with pytest.raises(UsageError):
        check_keys(keys)


def test_reserved_keys_and_the_most_that_is_allowed():
    check_keys([*"abcdefg", "a_1" + "x" * 37])
    assert set(RESERVED_KEYS) == {"counter", "quota", "window", "job", "instance"}
    for key in RESERVED_KEYS:
        with pytest.raises(UsageError, match="is reserved"):
            check_keys([key])


def test_labels_can_be_hashed_and_copied_but_not_changed():
    labels = Labels(a="1", b="2")
    assert len({labels, Labels(b="2", a="1"), copy.deepcopy(labels)}) == 1
    assert pickle.loads(pickle.dumps(labels)) == labels
    for change in (labels.clear, labels.popitem, lambda: labels.update(a="3")):
        with pytest.raises(TypeError):
            change()


def test_pairs_split_at_the_first_equals_sign():
    assert split_pairs(["a=b=c", "d=", "a=b=c"], "--label") == {"a": "b=c", "d": ""}
