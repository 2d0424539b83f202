"""Matching the features of several inputs: by identifier, else by symbol."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..annotations import identifier_column, symbol_column

# Two species have a few symbols in common, and a targeted panel nearly all of its own.
_LEAST_SHARED = 0.1


def shared_genes(
    tables: Mapping[str, pd.DataFrame], notes: list[str]
) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """The `var` of the genes that all inputs have, and their columns in each."""
    title = max(tables, key=lambda title: _has_both(tables[title]))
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
    fate = f"{len(lacking):,} were not shared, and are left out" if lacking else "none is left out"
    notes.append(f"The inputs share {n_shared:,} genes; {fate}.")
    # Numbers and marks, such as highly_variable, describe one sample and not the study.
    var = reference.loc[is_shared, [dtype.kind not in "biuf" for dtype in reference.dtypes]]
    return var.copy(), {name: found[is_shared] for name, found in columns.items()}


def _has_both(var: pd.DataFrame) -> bool:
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
    for own, other in zip(own_keys, _keys(var), strict=True):
        # A name that an input repeats could be either gene.
        rows = np.flatnonzero(~own.duplicated(keep=False) & own.notna() & (found < 0))
        columns = np.flatnonzero(~other.duplicated(keep=False) & is_free)
        places = other[columns].get_indexer(own[rows])
        found[rows[places >= 0]] = columns[places[places >= 0]]
        is_free[found[found >= 0]] = False
    return found
