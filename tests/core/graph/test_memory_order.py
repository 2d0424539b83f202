"""The order of large data in memory."""

import numpy as np
import pytest

from sc_sproga.core.graph.memory_order import order_by_position


def test_separate_groups_become_runs():
    rng = np.random.default_rng(0)
    groups = rng.integers(4, size=5000)
    X = rng.normal(size=(5000, 8)) + 100.0 * 3.0 ** groups[:, None]
    rows = rng.permutation(5000)[:4000]
    order = order_by_position(X, rows)
    assert sorted(order) == list(range(4000))
    assert np.count_nonzero(np.diff(groups[rows[order]])) == 3


@pytest.mark.parametrize("values", [np.zeros(1), np.zeros(900), 1.4 ** np.arange(900)])
def test_rows_that_resist_division_are_all_kept(values):
    order = order_by_position(values[:, None], np.arange(len(values)))
    assert sorted(order) == list(range(len(values)))
