"""Order statistics on threads, against a full sort."""

import numpy as np
import pytest

from sc_sproga.core.groups import values_at_ranks


@pytest.mark.parametrize("kind", ["distinct", "tied", "misleading sample"])
@pytest.mark.parametrize("first", [0, 200_000, 2**19 - 2])
def test_values_at_ranks(kind, first):
    values = np.random.default_rng(0).random(2**19)
    if kind == "tied":
        values = values.round(1)
    elif kind == "misleading sample":
        values[::32] += 1
    found = values_at_ranks(values, first, first + 1)
    np.testing.assert_array_equal(found, np.sort(values)[first : first + 2])
