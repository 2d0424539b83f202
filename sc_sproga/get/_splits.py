"""`get.splits`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.accessors import takes_accessors
from .._groups.sides import markers_for_splits
from .._result.evidence import Split, covariates, weigh_splits
from .._result.geometry import Geometry
from .._result.labelling import part_names
from .._result.read import StoredResult
from ..core import checks
from ..core.groups import Groups

_COLUMNS = [
    "split", "inside", "lam", "left", "right", "n_left", "n_right",
    "separation", "contact", "verdict", "genes_left", "genes_right",
]  # fmt: skip


@takes_accessors
def splits(
    adata: AnnData,
    by: str | Sequence[str] | None = None,
    key: str = "sproga",
    *,
    n_genes: int = 3,
    gene_symbols: str | None = None,
) -> pd.DataFrame:
    """Weigh the evidence for each split above the clusters, and for the next one inside each.

    The figures are effect sizes. They are no p-values, since the splits come from the same data.

    Parameters
    ----------
    adata
        With a result of :func:`sc_sproga.tl.sproga`. Its clusters may have been split, merged or
        renamed, and its cells subsetted.
    by
        Columns of `obs` that might explain a split: a batch, total counts, a cell-cycle score.
    key
        The `key_added` of the result.
    n_genes
        How many genes to name for each side.
    gene_symbols
        A column of `var` to name genes by, in place of `var_names`.

    Returns
    -------
    A table with a row for each split: first those above the clusters, from the root down, and then
    the one that :func:`sc_sproga.tl.split` would make inside each cluster that can be divided.

    `split`, `lam`
        The number of the row, which is that of :func:`genes`, and the λ at which the sides fuse.
        It is NaN where no fusion made the split: between populations, which are arranged by their
        likeness, and between subtypes from :func:`sc_sproga.tl.subcluster`, which are judged on
        their own PCs.
    `inside`
        The cluster that the split would divide. Empty above the clusters.
    `left`, `right`, `n_left`, `n_right`
        The clusters on each side, or the names that the parts would get, and their cells.
    `separation`
        How many standard deviations lie between the sides where they meet. The halves of one
        Gaussian have 2.7, and those of an even stretch 3.5.
    `contact`
        The share of the smaller side's edges, by weight, that run to the other side.
    `verdict`
        `"distinct"` if `resolution="auto"` keeps the sides apart, or `"gradient"` for a cut through
        one of its populations.
    `genes_left`, `genes_right`
        The most specific markers of that side against the other.
    One for each of `by`
        How much of the split that column explains: 0 for nothing, and 1 if it tells every cell's
        side. It gets the prefix `by_` if its name is one of the others.
    `touching`
        The clusters that touch across the split, as in `"0 ~ 3, 1 ~ 2"`, closest first: the smaller
        of the two sends 1% of its edges or more to the other. Stages of a trajectory touch, even
        where they are distinct.

    Examples
    --------
    >>> table = sc_sproga.get.splits(adata, by=["sample", "total_counts"])
    """
    checks.whole("n_genes", n_genes, 0)
    stored = StoredResult.open(adata, key)
    measures, geometry = covariates(stored, by), Geometry(stored)
    clusters = stored.clusters

    # Cluster c becomes the halves 2c and 2c + 1, the larger first. One of them may be empty.
    halves, groups, inner = 2 * clusters.labels, Groups.of(clusters.labels), {}
    for cluster, cells in enumerate(np.split(groups.members, groups.starts[1:-1])):
        if found := geometry.divider.halve(cells):
            halves[found.right if len(found.right) <= len(found.left) else found.left] += 1
            inner[cluster] = float(stored.tree.lams_at(stored.tree.height_of(np.array(found.rank))))
    used, halves = np.unique(halves, return_inverse=True)
    codes = np.full(adata.n_obs, -1)
    codes[stored.cells] = halves
    numbered = pd.Categorical.from_codes(codes, used.astype(str))
    markers = markers_for_splits(stored, numbered, gene_symbols)

    def describe(split: Split, left: np.ndarray, right: np.ndarray, names: list[str]) -> list[Any]:
        """The columns from `n_left` on, for sides given as halves.

        `names` has those of the groups in `split.left`, and then those in `split.right`.
        """
        touching = (
            f"{names[i]} ~ {names[len(split.left) + j]}" for i, j, _ in split.verdict.touching
        )
        best = markers.best_of_sides(left, right, n_genes)
        return [
            *(int(markers.sums.sizes[side].sum()) for side in (left, right)),
            *split.verdict[:2],
            split.verdict.word,
            *(", ".join(map(str, markers.gene_names[genes])) for genes in best),
            *split.explained.values(),
            ", ".join(touching),
        ]

    rows, above = [], list(clusters.outline.splits())
    lams = stored.tree.lams_at(clusters.outline.heights)
    weighed = weigh_splits(geometry, clusters.labels, [split[1:] for split in above], measures)
    for (seam, *sides), split in zip(above, weighed, strict=True):
        left, right = (np.flatnonzero(np.isin(used // 2, side)) for side in sides)
        names = [clusters.names[cluster] for cluster in np.concatenate(sides)]
        place = ["", lams[seam], *map(clusters.name_of, sides)]
        rows.append(place + describe(split, left, right, names))

    pairs = [(np.flatnonzero(used == 2 * c), np.flatnonzero(used == 2 * c + 1)) for c in inner]
    weighed = weigh_splits(geometry, halves, pairs, measures)
    for (cluster, lam), split in zip(inner.items(), weighed, strict=True):
        name = clusters.names[cluster]
        names = part_names(name, 2, stored.labels.categories)
        rows.append([name, lam, *names, *describe(split, split.left, split.right, names)])

    added = [f"by_{column}" if column in [*_COLUMNS, "touching"] else column for column in measures]
    return pd.DataFrame(
        [[number, *row] for number, row in enumerate(rows)], columns=[*_COLUMNS, *added, "touching"]
    )
