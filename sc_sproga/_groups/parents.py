"""The upper level of a column of labels: the parent of each group, and so its siblings."""

from contextlib import suppress
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from .._adata.slots import as_labels, lookup, without_unused
from .._adata.wording import listing
from .grouping import Grouping


class Parents(NamedTuple):
    column: str
    of_groups: pd.Categorical
    """Each group's parent, which is missing if the group's cells have none."""

    @classmethod
    def checked(cls, grouping: Grouping, column: str) -> Self:
        """The parents in the column that the user passed as `within`."""
        labels = as_labels(pd.Series(lookup(grouping.adata, "obs", column, "within")))
        codes = pd.Series(labels.codes[grouping.cells]).groupby(grouping.codes)
        if (is_spread := (codes.nunique() > 1).to_numpy()).any():
            raise ValueError(
                f"The cells of {listing(np.array(grouping.names)[is_spread])} lie in several "
                f"groups of adata.obs[{column!r}], so that column has no parents for "
                f"{grouping.column!r}. Pass a column that has one value for each cluster as within."
            )
        parents = pd.Categorical.from_codes(codes.first(), labels.categories)
        return cls(column, without_unused(parents))

    @classmethod
    def of(cls, grouping: Grouping) -> Self | None:
        """The parents that our tools have stored for these labels, if there are any."""
        result = grouping.own_result
        for key in [grouping.column, *([result.key] if result else [])]:
            if (column := f"{key}_parent") in grouping.adata.obs:
                with suppress(ValueError):  # as after labels were edited by hand
                    return cls.checked(grouping, column)
        return None

    @property
    def families(self) -> dict[str, np.ndarray]:
        """The groups under each parent that has several."""
        codes, names = self.of_groups.codes, self.of_groups.categories
        members = {name: np.flatnonzero(codes == code) for code, name in enumerate(names)}
        return {name: groups for name, groups in members.items() if len(groups) > 1}

    def gathered(self, order: np.ndarray) -> np.ndarray:
        """The groups in `order`, with siblings moved to where the first of them stands."""
        places = np.argsort(order)
        firsts = places.copy()
        for groups in self.families.values():
            firsts[groups] = places[groups].min()
        return np.lexsort((places, firsts))
