"""The paper's search over λ and γ, judged without labels by the gap statistic."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from .fusion import Fusion
from .joint import partition_sums
from .machine.progress import track
from .solve.norms import column_norms
from .solve.solution import Solution, gene_weights

_N_LAMS = 8
# Default values of γ, as shares of the one that removes every gene at any λ.
_GAMMA_SHARES = np.array([0.0, 1e-4, 1e-3, 1e-2, 1e-1])
_REFERENCE_AXES = 50


def search_grid(
    fusion: Fusion,
    lams: np.ndarray | None,
    gammas: np.ndarray | None,
    *,
    adaptive: bool,
    n_references: int,
    random_state: int,
) -> pd.DataFrame:
    """One certified solve for each pair, each started from its neighbour on the grid."""
    fusion.centre()
    if lams is None:
        lams = _default_lams(fusion)
    if gammas is None:
        largest = column_norms(fusion.X, fusion.mass).max()
        gammas = largest**2 * _GAMMA_SHARES if adaptive else largest * np.sqrt(_GAMMA_SHARES)
    lams, gammas = np.unique(lams), np.unique(gammas)
    reference = _Reference(fusion, n_references, random_state)
    rows, plain = [], None
    with track("searching the grid") as report:
        for lam in lams.tolist():
            solution = plain = fusion.solve(lam, None, None if plain is None else plain.centroids)
            weights = gene_weights(column_norms(plain.centroids, fusion.mass), adaptive=adaptive)
            for gamma in gammas.tolist():
                if gamma > 0:
                    solution = fusion.solve(lam, gamma * weights, solution.centroids)
                rows.append({"lam": lam, "gamma": gamma} | _describe(fusion, solution, reference))
                report(len(rows) / (len(lams) * len(gammas)))
    table = pd.DataFrame(rows)
    table["chosen"] = table.index == _choose(table)
    return table


def _default_lams(fusion: Fusion) -> np.ndarray:
    """From where half the cells have fused to the last fusion of two clusters."""
    tree, path, _ = fusion.hierarchy()
    half_fused = 2 * path.n_clusters <= path.n_clusters[0] + path.n_clusters[-1]
    first = path.lams[np.argmax(half_fused)] or 1.0
    splits = tree.height_of(np.arange(tree.n_leaves - 1))
    last = splits[splits <= path.lams[-1]].max(initial=4 * first)
    return np.geomspace(first, last, _N_LAMS)


class _Reference:
    """Data without clusters: uniform in a box, with the cells' variance on each principal axis."""

    def __init__(self, fusion: Fusion, n_references: int, random_state: int) -> None:
        weighted = fusion.X * np.sqrt(fusion.mass)[:, None]
        narrow = weighted if len(weighted) >= weighted.shape[1] else weighted.T
        scatter = np.maximum(np.linalg.eigvalsh(narrow.T @ narrow)[::-1], 0)
        self.total, self._rest = scatter.sum(), scatter[_REFERENCE_AXES:].sum()
        self._seed, leading = random_state, scatter[:_REFERENCE_AXES]
        shape = (n_references, int(fusion.mass.sum()), len(leading))
        self._draws = np.random.default_rng(random_state).uniform(size=shape)
        self._draws -= self._draws.mean(axis=1, keepdims=True)
        self._draws *= np.sqrt(leading / (self._draws**2).sum(axis=1, keepdims=True))
        self.log_scatter = cache(self._log_scatter)

    def _log_scatter(self, n_clusters: int) -> np.ndarray:
        """The log of the scatter that K-means leaves in each draw."""
        from sklearn.cluster import KMeans

        model = KMeans(n_clusters, n_init=1, random_state=self._seed)
        with threadpool_limits(1, "openmp"):  # its sums depend on the number of threads
            left = np.array([model.fit(draw).inertia_ + self._rest for draw in self._draws])
        return np.asarray(np.log(np.maximum(left, 1e-12 * self.total)))


def _describe(fusion: Fusion, solution: Solution, reference: _Reference) -> dict[str, Any]:
    partition = fusion.partition(solution, warn=False)
    n_clusters = int(partition.labels.max()) + 1
    statistic = error = np.nan
    if fusion.has_clusters(solution) and reference.total > 0:
        # A dropped gene explains nothing, so that all rows are judged on the same genes.
        # A kept one pays for its cluster means as in Mallows' Cp, or noise would always help.
        sums = partition_sums(fusion, partition)
        noise = (sums.total_scatter - sums.between_scatter) / max(sums.sizes.sum() - n_clusters, 1)
        explained = (sums.between_scatter - 2 * (n_clusters - 1) * noise)[solution.selected].sum()
        expected = reference.log_scatter(n_clusters)
        statistic = expected.mean() - np.log(
            max(reference.total - explained, 1e-12 * reference.total)
        )
        error = expected.std() * np.sqrt(1 + 1 / len(expected))
    return {
        "n_clusters": n_clusters,
        "n_genes": int(solution.selected.sum()),
        "attached": float(partition.attached.mean()),
        "gap_statistic": statistic,
        "gap_error": error,
        "objective": solution.objective,
        "duality_gap": solution.gap,
        "n_iter": solution.n_iter,
    }


def _choose(table: pd.DataFrame) -> int:
    """The simplest row within one standard error of the best."""
    if table["gap_statistic"].isna().all():
        raise ValueError(
            "No point of the grid has a cluster of min_cluster_size distinct cells. "
            "Pass larger lams, or a lower min_cluster_size."
        )
    best = table.loc[table["gap_statistic"].idxmax()]
    close = table[table["gap_statistic"] >= best["gap_statistic"] - best["gap_error"]]
    return int(close.sort_values(["n_clusters", "n_genes", "attached"], kind="stable").index[0])
