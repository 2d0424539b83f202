"""How much of a split is explained by something known about the cells, from 0 to 1.

Both measures give the two sides equal weight, so that a small side can be explained in full. They
agree for a variable with two values.
"""

import numpy as np

_N_SHUFFLES = 5


def explained_by_categories(left: np.ndarray, right: np.ndarray) -> float:
    """Goodman and Kruskal's τ of the side given the category, less what chance gives."""
    n_categories = int(max(left.max(), right.max())) + 1

    def tau(codes: np.ndarray) -> float:
        p, q = (
            np.bincount(side, minlength=n_categories) / len(side)
            for side in (codes[: len(left)], codes[len(left) :])
        )
        present = p + q > 0
        return float(((p - q)[present] ** 2 / (p + q)[present]).sum() / 2)

    # Many categories explain any split of few cells. The shuffles see only their sizes.
    codes, rng = np.concatenate([left, right]), np.random.default_rng(0)
    pool = np.repeat(np.arange(n_categories), np.sort(np.bincount(codes)))
    chance = float(np.mean([tau(rng.permutation(pool)) for _ in range(_N_SHUFFLES)]))
    return float(np.clip((tau(codes) - chance) / (1 - chance), 0, 1)) if chance < 1 - 1e-9 else 0.0


def explained_by_numbers(left: np.ndarray, right: np.ndarray) -> float:
    """The square of Somers' D, which is 2·AUC − 1."""
    from scipy.stats import rankdata

    left_ranks = rankdata(np.concatenate([left, right]))[: len(left)]
    auc = (left_ranks.mean() - (len(left) + 1) / 2) / len(right)
    return float((2 * auc - 1) ** 2)
