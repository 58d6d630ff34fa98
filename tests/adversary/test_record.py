import io
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from adversary.record import Record, Row


@given(st.lists(st.tuples(st.integers(1, 300), st.floats(0, 3)), min_size=1, max_size=12))
def test_errors_equal_those_of_visiting_every_count(steps):
    record, estimates = Record(Row(0, 0, 0, 0)), [0]
    for events, ratio in steps:
        estimates += [estimates[-1]] * (events - 1)
        estimates.append(int(len(estimates) * ratio))
        record.step(Row(len(estimates) - 1, estimates[-1], 0, 0))
    end = len(estimates) - 1
    signed = [estimates[t] / t - 1 for t in range(max(1, end // 2), end + 1)]
    sizes = sorted(map(abs, signed))

    errors = record.errors()
    assert errors.bias == pytest.approx(sum(signed) / len(signed), abs=1e-9)
    assert errors.mean_error == pytest.approx(sum(sizes) / len(sizes), abs=1e-9)
    assert errors.max_error == pytest.approx(sizes[-1])
    assert errors.p99_error == pytest.approx(sizes[-1 - math.floor(len(sizes) / 100)], abs=1e-5)


def test_a_weighted_event_is_judged_where_it_lands_and_by_its_weight():
    record = Record(Row(0, 0, 0, 0))
    record.jump(Row(99, 99, 1, 0), final=False)
    record.jump(Row(150, 150, 2, 0), final=False)
    record.jump(Row(200, 220, 3, 0), final=True)
    assert record.errors().max_error == pytest.approx(0.1)
    assert record.errors().bias == pytest.approx(0.1 * 50 / 101)


def test_the_trace_has_a_row_whenever_the_estimate_or_the_messages_changed():
    record = Record(Row(0, 0, 0, 0))
    for row in (Row(1, 1, 1, 6), Row(5, 1, 1, 6), Row(6, 1, 2, 12), Row(9, 8, 2, 12)):
        record.step(row)
    record.write_trace(file := io.StringIO())
    assert file.getvalue() == "events,estimate,messages,bits\n1,1,1,6\n6,1,2,12\n9,8,2,12\n"
