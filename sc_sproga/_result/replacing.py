"""What becomes of everything that described a column's clusters, when they are replaced."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.slots import Changes, as_labels, free_name, loaded
from .._adata.wording import option
from ..core import checks
from .divisions import SLOTS

_NUMBERED = re.compile(r"\d+(,\d+)*")


def rankings(adata: AnnData, column: str) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """The results of `sc.tl.rank_genes_groups` on a column."""
    for key, entry in adata.uns.items():
        params = entry.get("params") if isinstance(entry, Mapping) and "names" in entry else None
        if isinstance(params, Mapping) and str(params.get("groupby")) == column:
            yield key, entry


def stale_changes(adata: AnnData, column: str, labels: pd.Categorical) -> Changes:
    """The removal of what would describe the former clusters under the names of the new."""
    stale = [key for key, _ in rankings(adata, column)]
    paga = adata.uns.get("paga")
    if isinstance(paga, Mapping) and str(paga.get("groups")) == column:
        stale += ["paga", f"{column}_sizes"]
    changes: Changes = {("uns", key): None for key in stale}
    if (scores := f"{column}_confidence") in adata.obs:
        changes["obs", scores] = None
        if column not in adata.obs:  # there were no clusters, so these scores are the user's own
            new = free_name(f"{column}_input_confidence", adata.obs)
            changes["obs", new] = loaded(adata.obs[scores])
            checks.warn(f"Moved adata.obs[{scores!r}] to {new!r}, as it is not of these clusters.")
    if not changes or (column in adata.obs and _are_equal(loaded(adata.obs[column]), labels)):
        return {}
    if stale:
        checks.warn(
            f"Removed {', '.join(map(repr, stale))} from adata.uns, which described the former "
            f"clusters in adata.obs[{column!r}]. Run sc.tl.rank_genes_groups or sc.tl.paga again."
        )
    return changes


def replacing_clusters(adata: AnnData, column: str, changes: Changes, copy: bool) -> Changes:
    """`stale_changes` for a new cut, whose `changes` also take the place of any names."""
    if not copy:
        _warn_of_lost_names(adata, column, changes["obs", column])
    return stale_changes(adata, column, changes["obs", column]) | dropped_divisions(adata, column)


def dropped_divisions(adata: AnnData, key: str) -> Changes:
    """The removal of what `tl.subcluster` has added to a result that is being replaced."""
    record = adata.uns.get(key)
    if not isinstance(record, Mapping) or "divisions" not in record:
        return {}
    return {(attribute, key + end): None for attribute, end in SLOTS}


def _warn_of_lost_names(adata: AnnData, column: str, labels: pd.Categorical) -> None:
    if column not in adata.obs:
        return
    record = adata.uns.get(column)
    params = loaded(record.get("params", {})) if isinstance(record, Mapping) else {}
    former, prefix = as_labels(loaded(adata.obs[column])).categories, str(params.get("prefix", ""))
    names = [name for name in former if not _NUMBERED.fullmatch(name.removeprefix(prefix))]
    if lost := [name for name in names if name not in labels.categories]:
        checks.warn(
            f"The names in adata.obs[{column!r}], such as {lost[0]!r}, are replaced by the numbers "
            "of the new clusters. To keep names, write to another column with "
            f"{option('key_added')}."
        )


def _are_equal(column: Any, labels: pd.Categorical) -> bool:
    former = as_labels(column)
    return former.categories.equals(labels.categories) and np.array_equal(
        former.codes, labels.codes
    )
