"""The column of `obs` that says which sample each cell is from, where the user has named none."""

from collections.abc import Sequence

import pandas as pd
from anndata import AnnData

from .._adata.headers import role_of
from .._adata.slots import as_labels, loaded, without_unused
from .grouping import Grouping


def sample_column(adata: AnnData, batch_columns: Sequence[str] = ()) -> str | None:
    """`obs["sample"]`, else a column of `batch_key`, else one with a usual name."""
    usual = [name for name in adata.obs if role_of(name) in ("run", "sample", "donor")]
    for name in ("sample", *batch_columns, *usual):
        if (
            name in adata.obs
            and 1 < pd.Series(loaded(adata.obs[name])).nunique() <= adata.n_obs / 2
        ):
            return name
    return None


def labels_of(grouping: Grouping, column: str) -> pd.Categorical:
    """A column of `obs` over the cells that are in a group."""
    return without_unused(as_labels(loaded(grouping.adata.obs[column]))[grouping.cells])


def samples_for(condition: str, found: str | None) -> str:
    """The column that `sample_column` has `found`, without which no conditions can be compared."""
    if found is None:
        raise ValueError(
            f"Comparing {condition!r} needs several samples, and obs has no column 'sample' that "
            "tells them apart. Add one, or read each sample as an input of its own."
        )
    return found
