"""`pp.prepare`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData

from .._adata import history
from .._adata.accessors import takes_accessors
from .._adata.batches import Batches
from .._adata.inputs.embeddings import plain_pcs
from .._adata.inputs.options import DEFAULT_N_TOP_GENES
from .._adata.matrix import storage
from .._adata.matrix.expression import Expression, holding
from .._adata.matrix.values import log_base
from .._adata.preparation.filters import Limits, cells_to_keep
from .._adata.preparation.gene_choice import MARKS, Scale, Wishes, choose_genes
from .._adata.preparation.logarithms import check_varies, normalise
from .._adata.quality import Quality
from .._adata.reporting import announced, say
from .._adata.slots import Changes, check_anndata, commit, table_of
from .._adata.wording import either, option
from .._io.feature_lists import FeatureList, select_features
from ..core import checks


@takes_accessors
def prepare(
    adata: AnnData,
    *,
    batch_key: str | Sequence[str] | None = None,
    min_counts: float | None = None,
    min_genes: int | None = None,
    max_mito: float | None = None,
    exclude: FeatureList | None = None,
    features: FeatureList | None = None,
    keep_receptors: bool = False,
    n_top_genes: int = DEFAULT_N_TOP_GENES,
    normalize: bool | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Go from counts to what :func:`sc_sproga.tl.sproga` wants.

    It measures the cells' quality, filters them as asked, normalises each to the median total,
    takes log(1 + x) and marks variable genes, all as Scanpy's own steps do. Logarithms and scaled
    values are left alone, and a second call changes nothing. If anything fails, `adata` stays as
    it was. See :doc:`preparing`.

    Parameters
    ----------
    adata
        Cells × genes, in memory or with a Dask array as `X`, which stays lazy.
    batch_key
        Columns of `obs` with each cell's sample. Genes are then judged within each sample.
    min_counts, min_genes
        Leave out cells with fewer counts, or with fewer genes.
    max_mito
        Leave out cells with a higher percentage, from 0 to 100, of mitochondrial counts.
    exclude
        Features that must not shape the clusters: names, wildcards such as `"MT-*"`, regular
        expressions such as `"^RP[LS]"`, a file of these, or a mask. They stay in `adata`, but do
        not count towards the total that a cell is normalised by.
    features
        The only features to cluster on, in the same forms. All of them are used.
    keep_receptors
        Whether the V, D and J segments of B- and T-cell receptors may be variable genes. They tell
        clones apart, not cell types. Either way they count towards the totals.
    n_top_genes
        How many variable genes to mark, unless you have marked some yourself.
    normalize
        Whether to normalise and take logarithms. By default for counts, TPM and RPKM.
    copy
        Whether to return a changed copy, and leave `adata` alone.

    Returns
    -------
    `None`, or with `copy=True` the copy. Sets:

    `X`, `layers["counts"]`, `uns["log1p"]`
        The logarithms, and the values that they came from. If that layer holds other values
        already, these go to `layers["input"]`.
    `obs["total_counts"]`, `obs["n_genes_by_counts"]`, `obs["pct_counts_mt"]`
        As in `sc.pp.calculate_qc_metrics`, over all genes. Your own columns of these names stay.
    `var["highly_variable"]`
        The genes that may shape the clusters. If that differs from marks of your own, those are
        kept as `"highly_variable_input"`.
    `uns["sproga_prepare"]`
        The record of what was done.

    Examples
    --------
    >>> counts = sc_sproga.read("b.h5ad")
    >>> sc_sproga.pp.prepare(counts, min_genes=20, max_mito=20, exclude="^RP[LS]")
    """
    _check_in_reach(adata)
    limits = Limits.checked(min_counts, min_genes, max_mito)
    checks.whole("n_top_genes", n_top_genes)
    with announced("preparing the cells and genes") as details, checks.noting_warnings() as noted:
        earlier = history.record_of(adata, history.PREPARATION)
        allowed, patterns = _allowed_features(adata, features, exclude)
        values = replace(
            Expression.of(adata, None), genes=np.flatnonzero(allowed)
        ).values_of_genes()
        was_normalised = not values.needs_logarithms and "counts_layer" in earlier.get("values", {})
        if normalize is None or was_normalised:
            normalize = values.needs_logarithms

        quality = Quality.measured(adata, values)
        keep, filters = cells_to_keep(adata, values, quality, limits)
        batches = None if batch_key is None else Batches.checked(adata, batch_key, keep)
        is_new = copy or adata.is_view or not keep.all()
        cells = storage.subset_cells(adata, keep) if is_new else adata
        changes: Changes = {
            ("obs", name): column
            for name, column in quality.columns(keep).items()
            if name not in adata.obs
        }
        done: dict[str, Any] = {
            "quality": {"n_mitochondrial_genes": quality.n_mitochondrial_genes},
            "filters": filters,
            "values": {"kind": values.kind},
        }

        scale = Scale(None if values.needs_logarithms else log_base(adata), values.kind == "scaled")
        if normalize:
            totals = quality.columns(keep)["total_counts"] if values.needs_logarithms else None
            normalised, record = normalise(cells, values, allowed, totals)
            changes, done["values"] = changes | normalised, done["values"] | record
            scale = Scale(np.e, is_at_median_total=True)
        X = changes.get(("X", ""), cells.X)
        check_varies(X, is_normalised=normalize)

        wishes = Wishes(
            allowed, features is not None, patterns, keep_receptors, n_top_genes, batches
        )
        marks, done["genes"] = choose_genes(
            cells, Expression.of(holding(X), None), scale, wishes, earlier.get("genes", {})
        )
        if ("var", MARKS) in marks and not allowed.all():
            _warn_of_stored_pcs(adata)

        changes |= marks | {("uns", history.PREPARATION): _updated(earlier, done, noted)}
        commit(cells, changes)
        if is_new and not copy:
            adata._init_as_actual(cells)  # as Scanpy's filters do
        say(*history.describe_preparation(done))
        details.append(f"kept {cells.n_obs:,} cells, and marked genes in var[{MARKS!r}]")
        return cells if copy else None


def _check_in_reach(adata: AnnData) -> None:
    check_anndata(adata)
    if adata.isbacked or not (
        adata.X is None or storage.in_memory(adata.X) or storage.is_dask(adata.X)
    ):
        raise ValueError(
            "A backed AnnData cannot be prepared, since X stays in its file. Load it with "
            "adata.to_memory(), or open the file with anndata.experimental.read_lazy, whose Dask "
            "arrays stay lazy."
        )


def _allowed_features(
    adata: AnnData, features: FeatureList | None, exclude: FeatureList | None
) -> tuple[np.ndarray, list[str]]:
    """A mask of those that may shape the clusters, and what `exclude` named."""
    var, allowed, patterns = table_of(adata, "var"), np.ones(adata.n_vars, bool), list[str]()
    if features is not None:
        allowed = select_features("features", features, var).mask
    if exclude is not None:
        excluded, patterns = select_features("exclude", exclude, var)
        allowed = allowed & ~excluded
    if adata.n_vars and not allowed.any():
        raise ValueError(f"{option('exclude')} leaves no feature to cluster on. Narrow it.")
    return allowed, patterns


def _warn_of_stored_pcs(adata: AnnData) -> None:
    """The command asks for new PCs itself."""
    remedy = either(
        "Run sc.pp.pca and sc.pp.neighbors again, or pass mask_var='highly_variable'", ""
    )
    if remedy and (plain_pcs(adata) or "neighbors" in adata.uns):
        checks.warn(
            "adata holds PCs or a graph from before this choice of genes, and tl.sproga would "
            f"cluster on those. {remedy} to tl.sproga."
        )


def _updated(earlier: history.Record, done: dict[str, Any], noted: list[str]) -> dict[str, Any]:
    """The record of all calls so far. What a call leaves as it is keeps its earlier entry."""
    filters = dict(earlier.get("filters", {}))
    for name, applied in done["filters"].items():
        if name not in filters or applied["n_cells"]:
            before = int(filters.get(name, {}).get("n_cells", 0))
            filters[name] = applied | {"n_cells": before + applied["n_cells"]}
    is_normalised_now = "counts_layer" in done["values"]
    return {
        "quality": earlier.get("quality", done["quality"]),
        "filters": filters,
        "values": done["values"] if is_normalised_now else earlier.get("values", done["values"]),
        "genes": done["genes"] or earlier["genes"],
        "warnings": np.array(list(dict.fromkeys([*earlier.get("warnings", ()), *noted])), object),
    }
