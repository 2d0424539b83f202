"""Scanpy's `restrict_to`: divide some groups of cells, and keep the labels of the others."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from ..slots import lookup


class Restriction(NamedTuple):
    cells: np.ndarray
    prefix: str
    labels: pd.Categorical
    """The labels to keep outside `cells`."""

    @classmethod
    def checked(cls, adata: AnnData, restrict_to: Any) -> Self:
        is_pair = isinstance(restrict_to, Sequence) and len(restrict_to) == 2
        if not is_pair or np.ndim(restrict_to[1]) != 1 or not len(restrict_to[1]):
            raise ValueError(
                "restrict_to must be a column of adata.obs and a list of its values, such as "
                f"('sproga', ['0', '3']), not {restrict_to!r}."
            )
        column, values = restrict_to[0], [str(value) for value in restrict_to[1]]
        labels = pd.Categorical(lookup(adata, "obs", column, "restrict_to"))
        labels = labels.remove_unused_categories().rename_categories(str)
        if unknown := [value for value in values if value not in labels.categories]:
            raise ValueError(
                f"restrict_to: no cell has {unknown[0]!r} in adata.obs[{column!r}]. "
                f"Its values include {list(labels.categories[:12])}."
            )
        return cls(np.asarray(labels.isin(values)), "-".join(values) + ",", labels)

    def relabel(self, codes: np.ndarray) -> pd.Categorical:
        """Labels such as "3,0" for the divided cells, listed where their old group was."""
        names = [f"{self.prefix}{code}" for code in range(codes.max() + 1)]
        values = np.asarray(self.labels, dtype=object)
        values[self.cells] = np.array(names, dtype=object)[codes]
        kept, first = set(values[~self.cells]), self.labels.codes[self.cells].min()
        old = list(self.labels.categories)
        ordered = [*old[:first], *names, *old[first:]]
        categories = [name for name in dict.fromkeys(ordered) if name in kept or name in names]
        return pd.Categorical(values, categories)
