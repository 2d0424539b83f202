"""log1p and expm1 that remember their last results.

A cell's counts take a few dozen distinct values, so nearly every logarithm has just been computed.
"""

import numpy as np

from ..machine.compiled import inlined

_SLOT_BITS = 8
# Fibonacci hashing: the highest bits of this product depend on all bits of the value.
_MULTIPLIER, _SHIFT = np.uint64(0x9E3779B97F4A7C15), np.uint64(64 - _SLOT_BITS)


def new_memo() -> np.ndarray:
    """Slots × (argument, result). Both functions take 0 to 0, so zeros are true entries."""
    return np.zeros((2**_SLOT_BITS, 2))


@inlined
def _slot_of(value: float) -> np.uint64:
    return (np.float64(value).view(np.uint64) * _MULTIPLIER) >> _SHIFT


@inlined
def remembered_log1p(value: float, memo: np.ndarray) -> float:
    """In the precision of `value`."""
    slot = _slot_of(value)
    if memo[slot, 0] != value:
        memo[slot, 0], memo[slot, 1] = value, np.log1p(value)
    return memo[slot, 1]  # type: ignore[no-any-return]


@inlined
def remembered_expm1(value: float, memo: np.ndarray) -> float:
    slot = _slot_of(value)
    if memo[slot, 0] != value:
        memo[slot, 0], memo[slot, 1] = value, np.expm1(value)
    return memo[slot, 1]  # type: ignore[no-any-return]
