"""Which barcodes can be cells."""

import warnings

import numpy as np
from anndata import AnnData

from .._adata.matrix.storage import as_block
from ..core.genes.rows import row_totals
from ..core.genes.values import Values

# A matrix looks unfiltered if this share of its barcodes have far fewer counts than a cell.
_UNFILTERED_SHARE = 0.2
_FAR_FEWER, _PLAUSIBLE_CELL = 0.1, 500


def keep_cells(
    adata: AnnData,
    values: Values,
    n_empty: int,
    min_counts: float | None,
    min_genes: int | None,
    notes: list[str],
) -> AnnData:
    """`values` describe `X`. `n_empty` barcodes are gone already."""
    totals, n_genes = row_totals(as_block(adata.X))
    if min_counts is not None and not values.needs_logarithms:
        if "counts" not in adata.layers:
            raise ValueError(
                f"--min-counts needs counts, but the values look like {values.description}. Use "
                "--min-genes."
            )
        totals = row_totals(as_block(adata.layers["counts"]))[0]

    keep = n_genes > 0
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
    return adata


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
