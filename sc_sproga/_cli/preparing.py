"""From what was read to a matrix that is fit to cluster: cells only, and on a log scale."""

import warnings
from collections.abc import Iterator

import numpy as np
import scanpy as sc
from anndata import AnnData
from scipy import sparse

from .._adata.inputs.options import DEFAULT_N_TOP_GENES
from .._adata.matrix.expression import Expression
from .._io.containers.repair import free_name
from ..core.machine import memory

# A matrix looks unfiltered if this share of its barcodes have far fewer counts than a cell.
_UNFILTERED_SHARE = 0.2
_FAR_FEWER, _PLAUSIBLE_CELL = 0.1, 500


def keep_cells(
    adata: AnnData, n_empty: int, min_counts: float | None, min_genes: int | None
) -> tuple[AnnData, list[str]]:
    """The barcodes that can be cells, and sentences on the others. `n_empty` are gone already."""
    if adata.n_obs < 2:
        raise ValueError(
            f"At least two cells are needed, but the input has {adata.n_obs} with any counts. "
            "Check that it is the right file."
        )
    expression = Expression.of(adata, None)
    X, values = expression.matrix, expression.values
    n_genes = np.asarray((X != 0).sum(axis=1)).ravel()
    totals = np.asarray(X.sum(axis=1, dtype=np.float64)).ravel()
    if min_counts is not None and not values.needs_logarithms:
        if "counts" not in adata.layers:
            raise ValueError(
                f"--min-counts needs counts, but the values look like {values.description}. Use "
                "--min-genes."
            )
        totals = np.asarray(adata.layers["counts"].sum(axis=1, dtype=np.float64)).ravel()

    keep, notes = n_genes > 0, []
    if n_empty := n_empty + int((~keep).sum()):
        notes.append(f"Left out {n_empty:,} barcodes with no counts.")
    for amounts, least, noun in ((totals, min_counts, "counts"), (n_genes, min_genes, "genes")):
        if least is not None:
            notes.append(
                f"Left out {(keep & (amounts < least)).sum():,} barcodes with fewer than "
                f"{least:,.10g} {noun}."
            )
            keep &= amounts >= least
    if keep.sum() < 2:
        is_filtered = min_counts is not None or min_genes is not None
        remedy = (
            "Lower --min-counts or --min-genes"
            if is_filtered and values.n_nonzero
            else "The matrix is all zero there; check the file"
        )
        raise ValueError(
            f"Only {keep.sum()} of {adata.n_obs:,} barcodes are left, and two are needed. {remedy}."
        )
    if values.needs_logarithms:
        _warn_if_unfiltered(totals[keep])
    if not keep.all():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*names are not unique")
            adata = adata[keep].copy()
    return adata, notes


def _warn_if_unfiltered(totals: np.ndarray) -> None:
    # Droplets can outnumber cells a hundredfold, but the cells hold much of the counts.
    rising = np.sort(totals)
    typical = rising[np.searchsorted(rising.cumsum(), 0.6 * rising.sum())]
    least = min(_FAR_FEWER * typical, _PLAUSIBLE_CELL)
    if (n_low := (totals < least).sum()) > _UNFILTERED_SHARE * len(totals):
        warnings.warn(
            f"The matrix looks unfiltered: {n_low:,} of {len(totals):,} barcodes have fewer than "
            f"{least:,.0f} counts, where a cell has about {typical:,.0f}. Empty droplets will form "
            f"clusters. Drop them with --min-counts {least:.0f} or --min-genes, or use the "
            "filtered matrix.",
            stacklevel=2,
        )


def prepare_values(adata: AnnData, normalize: bool | None) -> str:
    """Normalise and take logarithms where the values need it, and say what was done."""
    expression = Expression.of(adata, None)
    values = expression.values
    if not (values.needs_logarithms if normalize is None else normalize):
        _check_varies(adata, "")
        asked = ", as asked" if values.needs_logarithms else ""
        return f"Left the values as they are{asked}: they look like {values.description}."
    if values.lowest < 0:
        raise ValueError("Negative values cannot be normalised. Leave out --normalize.")
    X = expression.matrix
    memory.require(
        8 * X.nnz if sparse.issparse(X) else 4 * X.size,
        "Keeping the counts beside their logarithms",
        "Drop barcodes with --min-counts, or normalise the file beforehand.",
    )
    layer = _keep_original(adata)
    adata.X = X.astype(np.float32)
    adata.uns.pop("log1p", None)
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    _check_varies(
        adata, " after normalising, since all cells have their genes in the same proportions"
    )
    _mark_variable_genes(adata)
    what = (
        values.description
        if values.needs_logarithms
        else f"values, which look like {values.description}, as asked,"
    )
    return (
        f"Normalised the {what} to the median total and took log1p; layers[{layer!r}] keeps them."
    )


def _keep_original(adata: AnnData) -> str:
    """Put X in a layer, unless `layers["counts"]` has it already, and return that layer's name."""
    if "counts" in adata.layers and _are_equal(adata.layers["counts"], adata.X):
        return "counts"
    name = "counts" if "counts" not in adata.layers else free_name("input", adata.layers)
    adata.layers[name] = adata.X
    return name


def _are_equal(a: np.ndarray | sparse.spmatrix, b: np.ndarray | sparse.spmatrix) -> bool:
    return sparse.issparse(a) == sparse.issparse(b) and not (a != b).sum()


def _check_varies(adata: AnnData, reason: str) -> None:
    expression = Expression.of(adata, None)
    if not expression.overall.total_scatter.any():
        raise ValueError(
            f"The matrix is constant{reason}: every cell is the same, so there is nothing to "
            f"cluster. It has {adata.n_obs:,} cells and {adata.n_vars:,} genes; check that it is "
            "the right file, and read the right way round."
        )


def _mark_variable_genes(adata: AnnData) -> None:
    if "highly_variable" in adata.var or adata.n_vars <= DEFAULT_N_TOP_GENES:
        return
    # Genes seen in a cell or two would crowd out the others.
    seen = sc.pp.filter_genes(adata, min_cells=3, inplace=False)[0]
    if seen.sum() > DEFAULT_N_TOP_GENES:
        table = sc.pp.highly_variable_genes(
            AnnData(adata.X[:, seen]), n_top_genes=DEFAULT_N_TOP_GENES, inplace=False
        )
        seen[seen] = table["highly_variable"].to_numpy()
    if seen.any():
        adata.var["highly_variable"] = seen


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
