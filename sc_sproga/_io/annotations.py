"""The columns that come with cells and genes: their types, and the kinds of feature."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

_MOST_LISTED = 8
_GENE_TYPES = ("gene expression", "mrna", "rna")
# Cell Ranger's and BD Rhapsody's names.
_FEATURE_TYPES = (
    *_GENE_TYPES, "antibody capture", "protein expression", "abseq", "peaks",
    "crispr guide capture", "multiplexing capture", "antigen capture", "custom",
)  # fmt: skip
_SYMBOL_COLUMNS = (
    "feature_name", "gene_symbols", "gene_symbol", "genesymbol", "symbol", "symbols", "gene_name",
    "gene_names", "genename", "hgnc_symbol", "mgi_symbol", "external_gene_name", "gene_short_name",
)  # fmt: skip


def listing(names: Iterable[Any]) -> str:
    shown = [repr(str(name)) for name in islice(names, _MOST_LISTED + 1)]
    return ", ".join(shown[:_MOST_LISTED]) + ", …" * (len(shown) > _MOST_LISTED)


def typed(fields: Sequence[str]) -> np.ndarray:
    """Numbers if all the fields are, else text."""
    values = np.array(fields, object)
    with suppress(ValueError):
        return np.asarray(pd.to_numeric(values))
    return values


def are_feature_types(column: Iterable[str]) -> bool:
    return any(value.lower() in _FEATURE_TYPES for value in set(column))


def pick_features(
    types: Sequence[str] | None, wanted: str | None, notes: list[str]
) -> np.ndarray | slice:
    """The features of the type `wanted`, which may be its first word; by default the genes."""
    if types is None:
        if wanted is not None and wanted.lower() not in _GENE_TYPES:
            raise ValueError(
                "it does not say of which type its features are. Leave out --feature-type"
            )
        return slice(None)
    column = pd.Series(list(types), dtype=object).astype(str)
    lowered, found = column.str.lower(), column.unique().tolist()
    picked = lowered.isin(_GENE_TYPES if wanted is None else [wanted.lower()])
    if wanted and not picked.any():
        picked = lowered.str.split().str[0] == wanted.lower()
    if not picked.any():
        raise ValueError(
            f"it has no {wanted or 'Gene Expression'!r} features, only {listing(found)}. "
            f"Pick one, as in --feature-type {found[0]!r}"
        )
    if picked.all():
        return slice(None)
    notes.append(
        f"Left out {(~picked).sum():,} features of other types: "
        f"{listing(column[~picked].unique())}. "
        "--feature-type picks one."
    )
    return np.asarray(picked)


def symbol_column(columns: Iterable[Any]) -> Any | None:
    """The first of the usual names for a column of gene symbols."""
    by_plain_name = {
        str(name).lower().replace(" ", "_").replace(".", "_"): name for name in columns
    }
    return next((by_plain_name[name] for name in _SYMBOL_COLUMNS if name in by_plain_name), None)
