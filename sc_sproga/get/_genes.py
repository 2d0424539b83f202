"""`get.genes`."""

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.accessors import takes_accessors
from .._result.read import StoredResult
from ..core import checks
from ..core.genes.sums import GeneSums

_SPLIT_COLUMNS = [
    "split",
    "lam",
    "left",
    "right",
    "gene",
    "score",
    "high_in",
    "mean_left",
    "mean_right",
]


@takes_accessors
def genes(
    adata: AnnData,
    n_genes: int | None = None,
    *,
    per_split: bool = False,
    selected_only: bool = True,
    gene_symbols: str | None = None,
    key: str = "sproga",
) -> pd.DataFrame:
    """Rank the genes that separate the clusters, overall or at each split of the tree.

    The clusters come from the same data, so scores rank genes and are no tests of significance.

    Parameters
    ----------
    adata
        With a result of :func:`sc_sproga.tl.sproga`. Its clusters may have been renamed, and its
        cells subsetted.
    n_genes
        How many genes to list, overall or for each split. By default all.
    per_split
        Whether to rank the genes for each split above the current clusters.
    selected_only
        Whether to list only selected genes, or all that the run chose from.
    gene_symbols
        A column of `var` to name genes by, in place of `var_names`.
    key
        The `key_added` of the result.

    Returns
    -------
    A table, best genes first. Overall, its columns are `gene`, `score`, `selected`, `explained`
    (the share of variance between clusters), `high_in` and `low_in` (the clusters with the highest
    and lowest mean).

    Per split, they are `split` (0 is the root), its `lam` (NaN where no fusion made it), the
    clusters on its `left` and `right`, `gene`, `score` (the sum of squares between the two sides),
    `high_in` (`"left"` or `"right"`), `mean_left` and `mean_right`.

    Examples
    --------
    >>> table = sc_sproga.get.genes(adata, 20)
    """
    checks.optional_whole("n_genes", n_genes)
    stored = StoredResult.open(adata, key)
    sums, names, selection = stored.sums, stored.gene_names(gene_symbols), stored.genes
    listed = np.flatnonzero(selection.selected | (not selected_only))
    if per_split:
        return _by_split(stored, sums, names, listed, n_genes)
    best = listed[np.argsort(-selection.scores[listed], kind="stable")[:n_genes]]
    clusters, means, total = np.array(stored.clusters.names), sums.group_means, sums.total_scatter
    return pd.DataFrame(
        {
            "gene": names[best],
            "score": selection.scores[best],
            "selected": selection.selected[best],
            "explained": (sums.between_scatter / np.where(total > 0, total, 1))[best],
            "high_in": clusters[means.argmax(axis=0)[best]],
            "low_in": clusters[means.argmin(axis=0)[best]],
        }
    )


def _by_split(
    stored: StoredResult, sums: GeneSums, names: np.ndarray, listed: np.ndarray, count: int | None
) -> pd.DataFrame:
    outline = stored.clusters.outline
    lams, tables = stored.tree.lams_at(outline.heights), []
    for number, (seam, *sides) in enumerate(outline.splits()):
        comparison = sums.compare(*sides)
        left, right, scores = comparison
        best = comparison.best(listed, count)
        members = [stored.clusters.name_of(side) for side in sides]
        high_in = np.where(left > right, "left", "right")
        columns = [values[best] for values in (names, scores, high_in, left, right)]
        values = [number, lams[seam], *members, *columns]
        tables.append(pd.DataFrame(dict(zip(_SPLIT_COLUMNS, values, strict=True))))
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=_SPLIT_COLUMNS)
