"""From cells to a matrix that is fit to cluster: on a log scale, and with its genes chosen."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._adata.inputs.options import DEFAULT_N_TOP_GENES
from .._adata.matrix.expression import Expression, GeneMask
from .._adata.matrix.storage import as_block
from .._io.containers.repair import free_name
from ..core.genes.blocks import Block
from ..core.genes.markers import sum_moments
from ..core.genes.rows import divided_rows, row_totals
from ..core.genes.selection import dispersions, top
from ..core.genes.values import Values
from ..core.genes.variable import variable_genes
from ..core.machine import memory


class Features(NamedTuple):
    allowed: np.ndarray
    """A mask of those that may shape the clusters."""
    are_chosen: bool
    """Whether all of them are to be used, and not only the most variable."""
    batches: np.ndarray | None
    """Within which their variability is judged."""


def prepare_values(
    adata: AnnData, values: Values, normalize: bool | None, features: Features, notes: list[str]
) -> GeneMask:
    """Normalise and take logarithms where the `values` need it. Returns the `mask_var`."""
    X, allowed = as_block(adata.X), features.allowed
    if not allowed.all():
        values = Values.of(X[:, allowed])
    has_marks = "highly_variable" in adata.var
    is_choosing = not has_marks and not features.are_chosen and allowed.sum() > DEFAULT_N_TOP_GENES
    if values.needs_logarithms if normalize is None else normalize:
        X = _normalised(adata, X, values, allowed, notes)
        if is_choosing:
            _mark_variable_genes(adata, X, features, notes)
        entries = X if isinstance(X, np.ndarray) else X.data
        # An excluded feature may be negative, and stays so.
        np.log1p(entries, out=entries, where=True if allowed.all() else entries > 0)
        adata.X, adata.uns["log1p"] = X, {"base": None}
        reason = " after normalising, since all cells have their genes in the same proportions"
    else:
        asked, reason = ", as asked" if values.needs_logarithms else "", ""
        notes.append(f"Left the values as they are{asked}: they look like {values.description}.")
        if is_choosing and features.batches is not None and values.lowest >= 0:
            linear = X
            if not values.needs_logarithms:
                linear = np.expm1(X) if isinstance(X, np.ndarray) else X.expm1()
            _mark_variable_genes(adata, linear, features, notes)
    _check_varies(X, reason)
    return _mask_of(adata, features)


def _normalised(
    adata: AnnData, X: Block, values: Values, allowed: np.ndarray, notes: list[str]
) -> Block:
    """Excluded features do not count towards a cell's total."""
    if values.lowest < 0:
        raise ValueError("Negative values cannot be normalised. Leave out --normalize.")
    memory.require(
        4 * X.size,
        "Keeping the counts beside their logarithms",
        "Drop barcodes with --min-counts, or normalise the file beforehand.",
    )
    layer, totals = _keep_original(adata), row_totals(X, allowed)[0]
    what = values.description
    if not values.needs_logarithms:
        what = f"values, which look like {what}, as asked,"
    notes.append(
        f"Normalised the {what} to the median total and took log1p; layers[{layer!r}] keeps them."
    )
    typical = np.median(totals[totals > 0]) if totals.any() else 1.0
    return divided_rows(X, np.where(totals > 0, totals / typical, 1))


def _mark_variable_genes(
    adata: AnnData, linear: Block, features: Features, notes: list[str]
) -> None:
    batches = np.zeros(adata.n_obs, np.int64) if features.batches is None else features.batches
    sizes = np.bincount(batches)
    moments = sum_moments(linear, np.arange(adata.n_vars), batches, batches, (len(sizes), 1))
    marks = variable_genes(moments, sizes, features.allowed, DEFAULT_N_TOP_GENES)
    if marks.any():
        adata.var["highly_variable"] = marks
        within = f", within each of {len(sizes):,} batches" * (len(sizes) > 1)
        notes.append(f"Chose {marks.sum():,} variable genes{within}.")


def _mask_of(adata: AnnData, features: Features) -> GeneMask:
    """Without `--features` or `--exclude`, the run's own default, which may use stored PCs."""
    allowed = features.allowed
    if features.are_chosen:
        return allowed
    if allowed.all():
        return ...
    expression = Expression.of(adata, None)
    if "highly_variable" in adata.var:
        marked = np.isin(np.arange(adata.n_vars), expression.masked(adata, ..., 0).genes) & allowed
        return marked if marked.any() else allowed
    scores = np.where(allowed, dispersions(expression.overall), -np.inf)
    return top(scores, DEFAULT_N_TOP_GENES) & allowed


def _keep_original(adata: AnnData) -> str:
    """Put X in a layer, unless `layers["counts"]` has it already, and return that layer's name."""
    if "counts" in adata.layers and _are_equal(adata.layers["counts"], adata.X):
        return "counts"
    name = "counts" if "counts" not in adata.layers else free_name("input", adata.layers)
    adata.layers[name] = adata.X
    return name


def _are_equal(a: np.ndarray | sparse.spmatrix, b: np.ndarray | sparse.spmatrix) -> bool:
    return sparse.issparse(a) == sparse.issparse(b) and not (a != b).sum()


def _check_varies(X: Block, reason: str) -> None:
    # The first cells nearly always settle it, and spare a pass over the matrix.
    for rows in (X[:100], X):
        if Expression.of(AnnData(rows), None).overall.total_scatter.any():
            return
    raise ValueError(
        f"The matrix is constant{reason}: every cell is the same, so there is nothing to "
        f"cluster. It has {X.shape[0]:,} cells and {X.shape[1]:,} genes; check that it is "
        "the right file, and read the right way round."
    )


def set_aside_namesakes(adata: AnnData, key: str) -> Iterator[str]:
    """Move what a result under `key` would overwrite, unless it is an earlier such result."""
    record = adata.uns.get(key)
    if isinstance(record, dict) and "format_version" in record:
        yield f"Replacing the earlier result {key!r}. --key-added keeps it."
        return
    slots = {
        "obs": ["{}", "{}_attached"],
        "var": ["{}_selected", "{}_score", "{}_candidate"],
        "obsm": ["{}_tree", "{}_pcs", "{}_corrected"],
        "uns": ["{}", "{}_colors", "dendrogram_{}"],
    }
    new_key = free_name(f"{key}_input", {*adata.obs, *adata.uns})
    for attribute, patterns in slots.items():
        mapping = getattr(adata, attribute)
        for pattern in patterns:
            if (name := pattern.format(key)) in mapping:
                new = free_name(pattern.format(new_key), mapping)
                mapping[new] = mapping.pop(name)
                yield f"Moved the input's {attribute}[{name!r}] to {new!r}."
