import multiprocessing
import time

import pytest

from adversary.workers import MAX_AHEAD, in_parallel


def test_results_come_in_order_up_to_the_first_error():
    others = multiprocessing.active_children()
    results = in_parallel(int, [*map(str, range(200)), "many"], 2)
    assert [next(results) for _ in range(200)] == list(range(200))
    with pytest.raises(ValueError, match="many"):
        next(results)
    assert set(multiprocessing.active_children()) <= set(others)


def test_more_items_than_are_queued_at_once_all_come_back():
    numbers = range(MAX_AHEAD + 50)
    assert list(in_parallel(abs, numbers, 2)) == list(numbers)


@pytest.mark.parametrize(
    ("function", "items"),
    [(time.sleep, [0, *[3600] * 5]), (bytes, [10_000_000] * 100)],
    ids=["in a long call", "sending a large result"],
)
def test_closing_ends_workers_whatever_they_are_doing(function, items):
    others = multiprocessing.active_children()
    results = in_parallel(function, items, 2)
    next(results)
    results.close()
    assert set(multiprocessing.active_children()) <= set(others)
