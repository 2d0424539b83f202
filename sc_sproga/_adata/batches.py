"""The columns of `obs` that say which batch each cell is from."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from .slots import lookup

MOST_NUMBERED_BATCHES = 32
"""A column of numbers with no more values than this may well number batches."""


class Batches(NamedTuple):
    """With several columns, each combination of their values is a batch."""

    columns: list[str]
    names: np.ndarray
    codes: np.ndarray
    """The batch number of each cell in the mask that was given."""

    @classmethod
    def of(cls, adata: AnnData, columns: Sequence[str], cells: np.ndarray, argument: str) -> Self:
        codes, names = np.zeros(cells.sum(), np.int64), np.array([""], object)
        for column in columns:
            values = pd.Series(lookup(adata, "obs", column, argument))[cells]
            if n_missing := values.isna().sum():
                raise ValueError(
                    f"adata.obs[{column!r}] has no batch for {n_missing:,} cells. Fill it in, or "
                    "drop those cells."
                )
            numbers, distinct = pd.factorize(
                values.astype(str) if values.dtype == object else values, sort=True
            )
            used, codes = np.unique(codes * len(distinct) + numbers, return_inverse=True)
            texts = np.array([str(value) for value in distinct], object)[used % len(distinct)]
            names = texts if column == columns[0] else names[used // len(distinct)] + ", " + texts
        return cls(list(columns), names, codes)

    @staticmethod
    def columns_of(batch_key: Any) -> list[str]:
        columns = [batch_key] if isinstance(batch_key, str) else batch_key
        if not isinstance(columns, list | tuple | np.ndarray | pd.Index) or not len(columns):
            raise TypeError("batch_key must be a column of adata.obs, or a list of such columns.")
        return list(columns)

    @classmethod
    def checked(cls, adata: AnnData, batch_key: Any, cells: np.ndarray) -> Self:
        """The batches that a user's `batch_key` names, or an error if it names no batches."""
        columns = cls.columns_of(batch_key)
        for column in columns:
            if _holds_measurements(pd.Series(lookup(adata, "obs", column, "batch_key"))):
                raise ValueError(
                    f"adata.obs[{column!r}] looks like measurements, not batches. Pass a column "
                    "of samples as batch_key; if these are, convert them with astype('category')."
                )
        columns = list(dict.fromkeys(map(str, columns)))
        batches = cls.of(adata, columns, cells, "batch_key")
        # A few cells picked by restrict_to may well come from as many batches.
        everyone = pd.DataFrame({name: lookup(adata, "obs", name, "") for name in columns})
        if 2 * (count := len(everyone.drop_duplicates())) > adata.n_obs and count > 1:
            raise ValueError(
                f"batch_key={batch_key!r} gives {count:,} batches for {adata.n_obs:,} cells, "
                "nearly one for every cell. Pass a column of samples, donors or runs."
            )
        return batches


def _holds_measurements(column: pd.Series) -> bool:
    """Whether a column has many different numbers, other than sample numbers 1, 2, 3, …."""
    if not pd.api.types.is_numeric_dtype(column) or column.nunique() <= MOST_NUMBERED_BATCHES:
        return False
    counts = column.value_counts()
    values = counts.index.to_numpy(np.float64)
    if (values != np.rint(values)).any():
        return True
    return bool(np.ptp(values) > 1.2 * len(values) and (counts == 1).mean() > 0.05)
