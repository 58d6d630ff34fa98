import pytest

from tallywire import memory


@pytest.mark.parametrize(
    ("most", "left", "times"), [(50_000, 0, [22]), (50_000, 20_000, []), (9_999, 0, [])]
)
def test_memory_is_given_back_once_a_while_after_most_of_many_series_have_gone(
    monkeypatch, most, left, times
):
    trimmer, trimmed, trim = memory.Trimmer(collects=True), [], memory.trim
    monkeypatch.setattr(memory, "trim", lambda: (trim(), trimmed.append(now)))
    for now in range(60):
        trimmer.note(most if now < 10 else left, now)
    assert trimmed == times
