import multiprocessing

import pytest

from adversary.jobs import in_parallel


def test_results_come_in_order_up_to_the_first_error():
    others = multiprocessing.active_children()
    results = in_parallel(int, [*map(str, range(200)), "many"], 2)
    assert [next(results) for _ in range(200)] == list(range(200))
    with pytest.raises(ValueError, match="many"):
        next(results)
    assert set(multiprocessing.active_children()) <= set(others)
