"""The paper's joint problem, in which cells fuse and genes drop out in one objective."""

import numpy as np

from .clustering import Clustering, Request, cluster, conclude
from .cuts.pruning import Partition
from .fusion import Fusion
from .genes.selection import GeneRule, GeneSelection, choose_gamma
from .genes.sums import GeneSums, sum_genes
from .groups import Groups
from .machine import memory
from .solve.norms import column_norms
from .solve.solution import Solution, gene_weights, shrinkage_of

# Matrices the size of the dense input that the joint problem holds at its peak.
_JOINT_COPIES = 10
_MOST_SEARCH_STEPS = 25


def require_joint_memory(n_cells: int, n_genes: int) -> None:
    memory.require(
        _JOINT_COPIES * 8 * n_cells * n_genes,
        f"The joint problem on {n_cells:,} cells × {n_genes:,} genes",
        "Leave use_rep unset to fuse on principal components, or pass fewer genes in mask_var.",
    )


def cluster_jointly(fusion: Fusion, request: Request, rule: GeneRule) -> Clustering:
    """The paper's problem, in which cells fuse and genes drop out together.

    A run with γ = 0 comes first, always on the tuned solver. It gives the λ at which genes are
    judged (`request.lam`, or where the path is closest to the cut), the clusters that guide γ, and
    the adaptive ν: from its centroids at `request.lam`, or else from the means of those clusters.
    """
    fusion.centre()
    if rule.gamma == 0:
        pilot = cluster(fusion, request)
        scores = np.sqrt(partition_sums(fusion, pilot.partition).between_scatter)
        return pilot._replace(
            genes=GeneSelection(np.count_nonzero(fusion.X, axis=0) > 0, scores, 0.0)
        )

    scout = fusion.with_solver("sproga")
    if request.lam is None:
        pilot = cluster(scout, request)
        is_automatic = request.resolution == "auto" and rule.gamma is None and not rule.n_genes
        if is_automatic and not pilot.partition.labels.any():  # no gene can separate one cluster
            scores = np.zeros(fusion.X.shape[1])
            return pilot._replace(genes=GeneSelection(scores > 0, scores, 0.0))
        path, level = pilot.hierarchy.path, _closest_level(fusion, pilot)
        lam, groups, plain = float(path.lams[level]), path.labels(level), None
        sums = partition_sums(fusion, pilot.partition)
        spread = np.sqrt(sums.between_scatter)  # of the cut's means, which no straggler blurs
    else:
        lam, plain = request.lam, scout.solve(request.lam)
        groups, sums = plain.labels, partition_sums(fusion, fusion.partition(plain, warn=False))
        spread = column_norms(plain.centroids, fusion.mass)
    weights = gene_weights(spread, adaptive=rule.adaptive)
    # With the fused groups fixed, a gene would leave when γν reached the norm of its group means.
    group_means = Groups.of(groups).means(fusion.X, fusion.mass)
    strengths = column_norms(group_means, np.bincount(groups, fusion.mass)) / weights
    start = group_means[groups] if plain is None else plain.centroids
    del group_means, plain
    gamma = choose_gamma(strengths, sums, rule)
    solution = fusion.solve(lam, shrinkage_of(gamma, weights), start)
    del start
    if rule.n_genes is not None:
        gamma, solution = _match_count(fusion, lam, weights, rule.n_genes, gamma, solution)

    hierarchy = fusion.hierarchy(shrinkage_of(gamma, weights))
    result = conclude(fusion, request, hierarchy, None if request.lam is None else solution)
    genes = GeneSelection(solution.selected, column_norms(solution.centroids, fusion.mass), gamma)
    return result._replace(solved=(lam, solution), genes=genes)


def partition_sums(fusion: Fusion, partition: Partition) -> GeneSums:
    """The sums of the fused features in each cluster."""
    labels, cells = partition.labels[fusion.nodes.cell], fusion.X
    if fusion.mass.max() > 1:
        labels, cells = (
            np.repeat(values, fusion.mass.astype(int), 0) for values in (labels, cells)
        )
    return sum_genes(cells, np.arange(cells.shape[1]), labels, n_groups=labels.max() + 1)


def _closest_level(fusion: Fusion, pilot: Clustering) -> int:
    """The step of the path whose raw groups agree best with the cut."""
    from sklearn.metrics import adjusted_rand_score

    path, labels = pilot.hierarchy.path, pilot.partition.labels[fusion.nodes.cell]
    levels = np.flatnonzero(np.diff(path.n_clusters, prepend=0)).tolist()
    agreement = [adjusted_rand_score(labels, path.labels(level)) for level in levels]
    return int(levels[np.argmax(agreement)])


def _match_count(
    fusion: Fusion, lam: float, weights: np.ndarray, n_genes: int, gamma: float, solution: Solution
) -> tuple[float, Solution]:
    """Bisect on γ until `n_genes` genes stay. Genes that leave together can make that too few."""
    low, high, stride = 0.0, np.inf, 1.05
    for _ in range(_MOST_SEARCH_STEPS):
        count = int(solution.selected.sum())
        if count == n_genes or gamma == 0:
            return gamma, solution
        low, high = (gamma, high) if count > n_genes else (low, gamma)
        if high < 1.0001 * low:
            break
        gamma = high / stride if low == 0 else min(low * stride, float(np.sqrt(low * high)))
        stride = min(stride**2, 100)
        solution = fusion.solve(lam, gamma * weights, solution.centroids)
    if high == np.inf:
        return gamma, solution
    return high, fusion.solve(lam, high * weights, solution.centroids)
