"""The tree of the cells that remain after others have been dropped."""

from dataclasses import replace

import numpy as np

from .. import thresholds
from ..graph.adjacency import Adjacency
from ..groups import inverse_permutation
from .attach import attach_by_edges
from .borders import LeafGraph, modularity_terms
from .ranked import Tree
from .row import highest_between_neighbors


def tree_of_remaining(tree: Tree, affinity: Adjacency, min_size: int) -> Tree:
    """Close the empty places of the row, and measure the splits again on `affinity`.

    Keeping one lineage leaves behind a few cells of the others. Those remnants would hang off the
    top of the tree as clusters of a cell or two, so they move to the leaves of their neighbours.
    """
    leaves, is_remnant = _leaves_without_remnants(tree, affinity, min_size)
    order = np.lexsort((tree.positions, is_remnant, leaves))
    in_place = ~is_remnant[order]

    # Doubled ranks leave room for the remnants: after all true splits, and before the duplicates.
    keys = np.full(len(order) - 1, 2 * (tree.n_distinct - 1) - 1)
    keys[in_place[1:]] = -2 * highest_between_neighbors(
        -tree.ranks, tree.positions[order[in_place]]
    )
    rising = np.argsort(keys, kind="stable")
    ranks = inverse_permutation(rising)

    def renumbered(old_ranks: np.ndarray | int) -> np.ndarray:
        return np.asarray(np.searchsorted(keys[rising], 2 * np.asarray(old_ranks, np.int64)))

    parents, cross, expected = modularity_terms(
        LeafGraph.of(affinity, leaves), ranks[ranks < leaves.max()]
    )
    former_leaves = np.unique(tree.runs(tree.n_leaves)[~is_remnant])
    former_turns = (
        tree.turns()[np.argsort(tree.ranks)[keys[rising[: leaves.max()]] // 2]]
        if tree.by_modularity
        else None
    )
    return replace(
        tree,
        positions=inverse_permutation(order),
        ranks=ranks,
        anchors=np.where(is_remnant, 0, renumbered(tree.anchors)),
        height_starts=renumbered(tree.height_starts),
        n_distinct=int(renumbered(tree.n_distinct - 1)) + 1,
        n_large=int(renumbered(tree.n_large - 1)) + 1,
        parents=parents,
        cross=cross,
        expected=expected,
        lone_leaves=np.flatnonzero(np.isin(former_leaves, tree.lone_leaves)),
        inherited_turns=former_turns,
        n_populations=0,  # the cells that remain are judged anew
    )


def _leaves_without_remnants(
    tree: Tree, affinity: Adjacency, min_size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's leaf, numbered among those that last, and whether the cell had to move there."""
    leaves = tree.runs(tree.n_leaves)
    sizes = np.bincount(leaves, minlength=tree.n_leaves)
    seams = np.flatnonzero(tree.ranks < tree.n_leaves - 1)
    former_sizes = np.diff(seams, prepend=-1, append=len(tree.ranks))
    lasts = (sizes >= min_size) | ((sizes > 1) & (sizes >= thresholds.REMNANT_SHARE * former_sizes))
    lasts[sizes.argmax()] = True
    seeds = np.where(lasts, lasts.cumsum() - 1, -1)[leaves]
    return attach_by_edges(seeds, affinity), seeds < 0
