"""A sort whose order of ties is the same on every processor."""

import numpy as np


def stable_order(keys: np.ndarray) -> np.ndarray:
    """`np.argsort(keys, kind="stable")`, at about the speed of the default sort.

    The default sort uses the processor's vector instructions, and each kind of those leaves ties
    in another order. So it is safe only where no two keys are equal, or the ties are sorted again.
    """
    order = np.argsort(keys)
    rising = keys[order]
    equals_next = rising[1:] == rising[:-1]
    if equals_next.any():
        tied = np.flatnonzero(np.append(equals_next, False) | np.append(False, equals_next))
        order[tied] = order[tied][np.lexsort((order[tied], rising[tied]))]
    return order
