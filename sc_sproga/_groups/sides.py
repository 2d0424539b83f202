"""The markers from which the two sides of each split get their genes."""

import warnings

import pandas as pd

from .._result.read import StoredResult
from .grouping import Grouping
from .markers import Markers


def markers_for_splits(
    stored: StoredResult, labels: pd.Categorical, gene_symbols: str | None
) -> Markers:
    """`labels` are over all cells. Their number is not limited, unlike that of a `groupby`."""
    grouping = Grouping(stored.adata, stored.column or stored.key, labels, stored.key)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # those are about tables of markers
        return Markers.of(grouping, gene_symbols)
