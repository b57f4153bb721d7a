import time
from itertools import count
from types import SimpleNamespace

import pytest

from hivstoch.ensemble.executors import pool
from hivstoch.ensemble.map_reduce import map_reduce
from hivstoch.progress import listener


@pytest.mark.parametrize("workers", [1, 3])
def test_answers_are_added_in_order_until_the_reducer_has_enough(workers):
    def square(k, cancel):
        time.sleep((2 - k % 3) / 1000)  # so that later tasks finish first
        return k * k

    added, reported = [], []
    reducer = SimpleNamespace(
        add=lambda *pair: added.append(pair), progress=lambda: (len(added), 9)
    )
    token = listener.set(SimpleNamespace(progress=lambda *report: reported.append(report)))
    try:
        with pool(workers) as threads:
            map_reduce(threads, square, count(), reducer, "squares")
    finally:
        listener.reset(token)
    assert added == [(k, k * k) for k in range(9)]
    assert reported == [("squares", done, 9) for done in range(10)]
