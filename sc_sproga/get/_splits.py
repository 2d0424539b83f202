"""`get.splits`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.accessors import takes_accessors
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
        Subtypes from :func:`sc_sproga.tl.subcluster` have no λ, and are judged on their own PCs.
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
        The best of the genes that are higher on that side, among all that the run chose from.
    One for each of `by`
        How much of the split that column explains: 0 for nothing, and 1 if it tells every cell's
        side. It gets the prefix `by_` if its name is one of the above.

    Examples
    --------
    >>> table = sc_sproga.get.splits(adata, by=["sample", "total_counts"])
    """
    checks.whole("n_genes", n_genes, 0)
    stored = StoredResult.open(adata, key)
    measures, geometry = covariates(stored, by), Geometry(stored)
    clusters, gene_names = stored.clusters, stored.gene_names(gene_symbols)

    # Cluster c becomes the halves 2c and 2c + 1, the larger first. One of them may be empty.
    halves, groups, inner = 2 * clusters.labels, Groups.of(clusters.labels), {}
    for cluster, cells in enumerate(np.split(groups.members, groups.starts[1:-1])):
        if found := geometry.divider.halve(cells):
            halves[found.right if len(found.right) <= len(found.left) else found.left] += 1
            inner[cluster] = float(stored.tree.lams_at(stored.tree.height_of(np.array(found.rank))))
    used, halves = np.unique(halves, return_inverse=True)
    sums = stored.expression.sums(halves)

    def describe(split: Split, left: np.ndarray, right: np.ndarray) -> list[Any]:
        """The columns from `n_left` on, for sides given as halves."""
        best = sums.compare(left, right).best_by_side(np.arange(len(gene_names)), n_genes)
        return [
            *(int(sums.sizes[side].sum()) for side in (left, right)),
            *split.verdict[:2],
            split.verdict.word,
            *(", ".join(map(str, gene_names[genes])) for genes in best),
            *split.explained.values(),
        ]

    rows, above = [], list(clusters.outline.splits())
    lams = stored.tree.lams_at(clusters.outline.heights)
    weighed = weigh_splits(geometry, clusters.labels, [split[1:] for split in above], measures)
    for (seam, *sides), split in zip(above, weighed, strict=True):
        place = ["", lams[seam], *map(clusters.name_of, sides)]
        rows.append(
            place + describe(split, *(np.flatnonzero(np.isin(used // 2, side)) for side in sides))
        )

    pairs = [(np.flatnonzero(used == 2 * c), np.flatnonzero(used == 2 * c + 1)) for c in inner]
    weighed = weigh_splits(geometry, halves, pairs, measures)
    for (cluster, lam), split in zip(inner.items(), weighed, strict=True):
        name = clusters.names[cluster]
        rows.append(
            [
                name,
                lam,
                *part_names(name, 2, stored.labels.categories),
                *describe(split, split.left, split.right),
            ]
        )

    added = [f"by_{column}" if column in _COLUMNS else column for column in measures]
    return pd.DataFrame(
        [[number, *row] for number, row in enumerate(rows)], columns=_COLUMNS + added
    )
