"""Which barcodes to keep as cells."""

from typing import Any

import numpy as np

from ...core import checks
from ...core.genes.rows import row_totals
from ..features import marked_as_mitochondrial, mitochondrial
from ..history import FILTERS, Record
from ..matrix.expression import Expression
from ..matrix.values import Contents
from ..quality import Quality
from ..wording import counted, option
from .previous import PrepareArguments

# A matrix looks unfiltered if this share of its barcodes have far fewer counts than a cell.
_UNFILTERED_SHARE = 0.2
_FAR_FEWER, _PLAUSIBLE_CELL = 0.1, 500
# An animal's mitochondria code for 12 or 13 proteins, and a whole transcriptome has nearly all.
_LEAST_MITOCHONDRIAL, _WHOLE_TRANSCRIPTOME = 8, 5000


def cells_to_keep(
    contents: Contents, quality: Quality, arguments: PrepareArguments
) -> tuple[np.ndarray, dict[str, Any]]:
    """A mask of the cells that pass; and for each filter, its limit and how many it removed."""
    adata = contents.adata
    keep, record = np.ones(adata.n_obs, bool), {}
    for name, amounts in zip(FILTERS, quality, strict=True):
        if (limit := getattr(arguments, name)) is None:
            continue
        if amounts is None and (amounts := _stand_in(name, contents)) is None:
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
    if mito:
        _warn_of_few_mitochondrial_genes(contents)
    if contents.needs_logarithms and quality.total_counts is not None:
        _warn_if_unfiltered(quality.total_counts[keep])
    return keep, record


def with_earlier_filters(now: Record, earlier: Record, given: PrepareArguments) -> dict[str, Any]:
    """Add the cells that earlier calls removed to the record, since they cannot come back."""
    filters = dict(now)
    for name, applied in earlier.items():
        if not (count := int(applied.get("n_cells", 0))) or "limit" not in applied:
            continue
        sign, limit = -1 if name == "max_mito" else 1, float(applied["limit"])
        if name in now and sign * now[name]["limit"] >= sign * limit:
            filters[name] = now[name] | {"n_cells": count + now[name]["n_cells"]}
            continue
        filters[name] = {"limit": limit, "n_cells": count}
        if getattr(given, name) is not None:
            checks.warn(
                f"An earlier call left out {counted(count, 'cell')} with "
                f"{FILTERS[name].format(limit)}. To have them back, read the data again."
            )
    return filters


def _stand_in(name: str, contents: Contents) -> np.ndarray | None:
    """The values to filter by where the quality measure is unknown, or `None` for no filter."""
    if name == "min_genes":
        return Expression.of(contents.adata, None).per_cell(_count_features)
    if name == "max_mito" and not mitochondrial(contents.features).any():
        checks.warn(
            f"{option(name)} left out no cell, since no mitochondrial genes were found by symbol "
            "or identifier. If there are some, mark them as True in var['mt']."
        )
        return None
    raise ValueError(
        f"{option(name)} needs counts, but the values look like {contents.description}. Put the "
        f"counts in layers['counts'], or use {option('min_genes')}."
    )


def _warn_of_few_mitochondrial_genes(contents: Contents) -> None:
    var = contents.features
    if len(var) < _WHOLE_TRANSCRIPTOME or marked_as_mitochondrial(var).any():
        return
    if 0 < (count := int(mitochondrial(var).sum())) < _LEAST_MITOCHONDRIAL:
        checks.warn(
            f"Found only {counted(count, 'mitochondrial gene')}, where animals have 12 or more, so "
            f"{option('max_mito')} may see too low a share. Mark them all as True in var['mt']."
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
