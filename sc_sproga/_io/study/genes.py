"""Matching the features of several inputs: by identifier, else by symbol."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._adata.features import identifier_column, symbol_column

# The least share of the smaller input's genes. Two species share fewer, and a panel far more.
_LEAST_SHARED = 0.1


class SharedGenes(NamedTuple):
    var: pd.DataFrame
    """The annotations of the genes that all inputs have."""
    columns: list[np.ndarray]
    """For each input, the column numbers of the shared genes."""
    left_out: list[str]


def shared_genes(tables: Mapping[str, pd.DataFrame]) -> SharedGenes:
    title = max(tables, key=lambda title: _has_identifiers_and_symbols(tables[title]))
    reference = tables[title]
    own_keys = _keys(reference)
    columns = {name: _match(reference, own_keys, table) for name, table in tables.items()}
    for name, found in columns.items():
        if (count := (found >= 0).sum()) < _LEAST_SHARED * min(len(reference), len(tables[name])):
            raise ValueError(
                f"{name} and {title} share only {count:,} genes, by identifier or symbol; they "
                f"have such names as {tables[name].index[0]!r} and {reference.index[0]!r}. Check "
                "that they are of one species, and name their genes alike."
            )
    is_shared = np.all([found >= 0 for found in columns.values()], axis=0)
    if (n_shared := is_shared.sum()) < _LEAST_SHARED * min(map(len, tables.values())):
        raise ValueError(
            f"All inputs together share only {n_shared:,} genes. Leave out those that were "
            "measured or filtered differently."
        )
    lacking = set(reference.index[~is_shared])
    for name, found in columns.items():
        lacking.update(tables[name].index.delete(found[found >= 0]))
    # Numeric and Boolean columns, such as highly_variable, describe just one sample.
    var = reference.loc[is_shared, [dtype.kind not in "biuf" for dtype in reference.dtypes]]
    return SharedGenes(
        var.copy(), [found[is_shared] for found in columns.values()], sorted(map(str, lacking))
    )


def _has_identifiers_and_symbols(var: pd.DataFrame) -> bool:
    column = identifier_column(var) or symbol_column(var)
    return column is not None and bool(str(var[column].iloc[0]) != var.index[0])


def _keys(var: pd.DataFrame) -> tuple[pd.Index, pd.Index]:
    """The identifiers, without Ensembl's versions, and the symbols."""
    names = var.get("original_name", var.index)
    identifiers, symbols = (
        pd.Index(np.asarray(names if column is None else var[column], object))
        for column in (identifier_column(var), symbol_column(var))
    )
    plain = identifiers.astype(str).str.replace(r"^(ENS\w+)\.\d+$", r"\1", regex=True)
    return plain.where(identifiers.notna()), symbols


def _match(
    reference: pd.DataFrame, own_keys: tuple[pd.Index, pd.Index], var: pd.DataFrame
) -> np.ndarray:
    """For each gene of `reference`, its column in `var`, or −1."""
    if var.equals(reference) and var.index.equals(reference.index):
        return np.arange(len(var))
    found, is_free = np.full(len(reference), -1), np.ones(len(var), bool)
    for own, other in _pairs_of_keys(own_keys, _keys(var)):
        if not is_free.any() or found.min() >= 0:
            break
        # A name that an input repeats could be either gene.
        rows = np.flatnonzero(~own.duplicated(keep=False) & own.notna() & (found < 0))
        columns = np.flatnonzero(~other.duplicated(keep=False) & is_free)
        places = other[columns].get_indexer(own[rows])
        found[rows[places >= 0]] = columns[places[places >= 0]]
        is_free[found[found >= 0]] = False
    return found


def _pairs_of_keys(
    own: tuple[pd.Index, pd.Index], other: tuple[pd.Index, pd.Index]
) -> Iterator[tuple[pd.Index, pd.Index]]:
    yield from zip(own, other, strict=True)
    yield _as_r_writes(own[1]), _as_r_writes(other[1])


def _as_r_writes(symbols: pd.Index) -> pd.Index:
    """R turns HLA-DRA into HLA.DRA and 7SK into X7SK, and Seurat turns _ into -."""
    dotted = symbols.astype(str).str.replace(r"[\W_]", ".", regex=True)
    return dotted.str.replace(r"^X(?=\d)", "", regex=True).where(symbols.notna())
