"""`get.markers`."""

from collections.abc import Iterable, Sequence
from typing import Literal, get_args

import pandas as pd
from anndata import AnnData

from .._adata.accessors import takes_accessors
from .._adata.reporting import announced
from .._groups.grouping import Grouping
from .._groups.markers import DEFAULT_N_MARKERS, Markers, RankBy
from .._io.feature_lists import FeatureList, select_features, with_files_read
from ..core import checks


@takes_accessors
def markers(
    adata: AnnData,
    groupby: str | None = None,
    n_genes: int | None = DEFAULT_N_MARKERS,
    *,
    batch_key: str | Sequence[str] | Literal[False] | None = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    gene_symbols: str | None = None,
    exclude: FeatureList | None = None,
    groups: str | int | Iterable[str | int] = "all",
    reference: str | int | Iterable[str | int] = "rest",
    rank_by: Literal["score", "specificity"] = "score",
    encoding: str | None = None,
) -> pd.DataFrame:
    """Rank all genes as markers of each cluster, in one pass over the matrix.

    There are no p-values, since the clusters come from the same data.

    Parameters
    ----------
    adata
        With normalised, logarithmised values, in any storage.
    groupby
        A column of labels in `obs`, by default `"sproga"`. Cells without a label are left out.
    n_genes
        How many genes to list for each cluster. `None` lists all.
    batch_key
        Compare the clusters within these batches. By default those of the run, if it had any.
        `False` compares them plainly.
    layer
        The layer to take genes from. By default that of the run, else `X`.
    use_raw
        Whether to take genes from `adata.raw`. By default, if that holds logarithms, and `X` is
        scaled or has fewer genes.
    gene_symbols
        A column of `var` to name genes by, in place of `var_names`.
    exclude
        Genes not to list, in the forms of :func:`sc_sproga.pp.prepare`, such as `"^RP[LS],MT-*"`.
    groups
        The clusters whose markers to list.
    reference
        The cluster to compare them with, in place of all others. With several, such as the subtypes
        of a lineage, each of `groups` is compared with those of them that are not itself.
    rank_by
        `"specificity"` prefers genes that the other clusters lack, and is the order of all our
        plots and reports. By `"score"`, genes that are high in every cell, such as ribosomal ones,
        often lead between close types. Only the order differs.
    encoding
        That of a file in `exclude`, where the guess is wrong.

    Returns
    -------
    A table with the best genes of each cluster in turn.

    `cluster`, `gene`
        Their names.
    `score`
        Cohen's d between this cluster and each other one, averaged. Effects above their mean count
        as that mean, so that a few distant clusters do not decide. A marker need not be highest in
        its cluster: LYZ marks dendritic cells, though monocytes have more of it.
    `logfoldchange`
        The log₂ fold change against the cells of `reference`, as in `sc.tl.rank_genes_groups`.
        For values that go below zero, the difference of the means over ln 2.
    `share_inside`, `share_outside`
        The share of the cells with a value above zero, in the cluster and in `reference`.

    Examples
    --------
    >>> table = sc_sproga.get.markers(adata, n_genes=5, rank_by="specificity")
    >>> table = sc_sproga.get.markers(adata, groups="1", reference="0", rank_by="specificity")
    """
    checks.optional_whole("n_genes", n_genes)
    checks.one_of("rank_by", rank_by, get_args(RankBy))
    grouping = Grouping.checked(adata, groupby)
    with announced("ranking markers"):
        ranking = Markers.of(grouping, gene_symbols, layer, use_raw, batch_key, groups, reference)
        ranking.warn_if_not_of_counts()
        return without_excluded(ranking, with_files_read(exclude, encoding)).table(n_genes, rank_by)


def without_excluded(ranking: Markers, exclude: FeatureList | None) -> Markers:
    if exclude is None:
        return ranking
    var = ranking.var.assign(original_name=ranking.gene_names)  # as the user sees them
    return ranking.without(select_features("exclude", exclude, var).mask)
