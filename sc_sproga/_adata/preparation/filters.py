"""Which barcodes to keep as cells."""

from typing import Any, NamedTuple, Self

import numpy as np
from anndata import AnnData

from ...core import checks
from ...core.genes.rows import row_totals
from ...core.genes.values import Values
from ..matrix.expression import Expression
from ..quality import COLUMNS, Quality
from ..slots import loaded
from ..wording import option

# A matrix looks unfiltered if this share of its barcodes have far fewer counts than a cell.
_UNFILTERED_SHARE = 0.2
_FAR_FEWER, _PLAUSIBLE_CELL = 0.1, 500


class Limits(NamedTuple):
    min_counts: float | None
    min_genes: int | None
    max_mito: float | None

    @classmethod
    def checked(cls, min_counts: Any, min_genes: Any, max_mito: Any) -> Self:
        if max_mito is not None and checks.nonnegative("max_mito", max_mito) > 100:
            raise ValueError(f"max_mito is a percentage, from 0 to 100, not {max_mito}.")
        return cls(
            None if min_counts is None else checks.nonnegative("min_counts", min_counts),
            checks.optional_whole("min_genes", min_genes, 0),
            max_mito,
        )


def cells_to_keep(
    adata: AnnData, values: Values, quality: Quality, limits: Limits
) -> tuple[np.ndarray, dict[str, Any]]:
    """A mask, and for each filter its limit and the cells that it was the first to leave out."""
    keep, record = np.ones(adata.n_obs, bool), {}
    for name, limit in limits._asdict().items():
        if limit is None or (amounts := _amounts(name, adata, values, quality)) is None:
            continue
        fails = keep & (amounts > limit if name == "max_mito" else amounts < limit)
        record[name] = {"limit": float(limit), "n_cells": int(fails.sum())}
        keep &= ~fails
    if keep.sum() < 2:
        lower = [option(name) for name in record if name != "max_mito"]
        remedies = [f"Lower {' or '.join(lower)}."] * bool(lower)
        remedies += [f"Raise {option('max_mito')}, which is a percentage."] * ("max_mito" in record)
        raise ValueError(
            f"Only {keep.sum()} of {adata.n_obs:,} barcodes are left, and two are needed. "
            + " ".join(remedies)
        )
    mito = record.get("max_mito")
    if mito and 0 < mito["limit"] < 1 and mito["n_cells"] > keep.sum():
        checks.warn(
            f"{option('max_mito', mito['limit'])} is a percentage, and left out most cells. For "
            f"that share of the counts, pass {100 * mito['limit']:g}."
        )
    if values.needs_logarithms and quality.total_counts is not None:
        _warn_if_unfiltered(quality.total_counts[keep])
    return keep, record


def _amounts(name: str, adata: AnnData, values: Values, quality: Quality) -> np.ndarray | None:
    """What a filter looks at: our measure, or where there is none the column of the user's."""
    place = Limits._fields.index(name)
    measured = quality[place] if name != "max_mito" or quality.n_mitochondrial_genes else None
    if isinstance(measured, np.ndarray):
        return measured
    if COLUMNS[place] in adata.obs:
        own = np.asarray(loaded(adata.obs[COLUMNS[place]]))
        if own.dtype.kind in "iuf" and np.nan_to_num(own).any():
            return own
    if name == "min_genes":
        return Expression.of(adata, None).per_cell(_count_features)
    if name == "max_mito" and not quality.n_mitochondrial_genes:
        checks.warn(
            f"{option(name)} left out no cell, since no mitochondrial genes were found by symbol "
            "or identifier. If there are some, mark them as True in var['mt']."
        )
        return None
    raise ValueError(
        f"{option(name)} needs counts, but the values look like {values.description}. Put the "
        f"counts in layers['counts'], or use {option('min_genes')}."
    )


def _count_features(block: Any, _: np.ndarray) -> np.ndarray:
    return row_totals(block)[1]


def _warn_if_unfiltered(totals: np.ndarray) -> None:
    # Droplets can outnumber cells a hundredfold, but the cells hold much of the counts.
    rising = np.sort(np.maximum(totals, 0))
    typical = rising[np.searchsorted(rising.cumsum(), 0.6 * rising.sum())]
    least = min(_FAR_FEWER * typical, _PLAUSIBLE_CELL)
    if (n_low := (totals < least).sum()) > _UNFILTERED_SHARE * len(totals):
        checks.warn(
            f"The matrix looks unfiltered: {n_low:,} of {len(totals):,} barcodes have fewer than "
            f"{least:,.0f} counts, where a cell has about {typical:,.0f}. Empty droplets will form "
            f"clusters. Drop them with {option('min_counts', round(float(least)))} or "
            f"{option('min_genes')}, or use the filtered matrix."
        )
