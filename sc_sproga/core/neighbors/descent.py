"""The search by NN-descent, for users who ask for it."""

import threading
import warnings

import numpy as np

from ..groups import inverse_permutation

# NN-descent's parallel loops must not be entered twice.
_one_descent_at_a_time = threading.Lock()


def descent_candidates(
    X: np.ndarray, order: np.ndarray, count: int, random_state: int
) -> np.ndarray:
    from pynndescent import NNDescent  # compiles for minutes, so nothing else imports it

    # Its threads draw their own random numbers: one thread keeps the graph the same everywhere.
    with _one_descent_at_a_time, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to correctly find")  # the recall tells
        index = NNDescent(
            X[order], n_neighbors=min(max(count, 20), len(X)), random_state=random_state, n_jobs=1
        )
    found = index.neighbor_graph[0]
    return np.where(found < 0, -1, order[found]).astype(np.int32)[inverse_permutation(order)]
