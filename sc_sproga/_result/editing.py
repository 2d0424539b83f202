"""Changing some of a result's clusters, with everything that depends on them kept in step."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._adata.slots import Changes, without_unused
from .colors import colors_of, told_apart
from .dendrogram import dendrogram_entry
from .read import StoredResult
from .replacing import dropped_divisions, rankings
from .write import gene_changes

_MOST_LISTED = 20


def known_cluster(key: str, used: pd.Index, name: Any) -> str:
    """`name` as text, if it is among the labels `used` in `obs[key]`."""
    if str(name) not in used:
        listing = ", ".join(map(repr, used[:_MOST_LISTED])) + ", …" * (len(used) > _MOST_LISTED)
        raise ValueError(f"adata.obs[{key!r}] has no cluster {name!r}. Pass one of {listing}.")
    return str(name)


def edit_changes(
    stored: StoredResult,
    key: str,
    labels: pd.Categorical,
    new_colors: Mapping[str, str] | None,
    attached: np.ndarray,
    *,
    is_division: bool = False,
) -> Changes:
    """The slots of the result `stored` with other `labels`, under `key`.

    A cluster keeps the colour that its name had, unless `new_colors` gives it one. Without
    those, all get new ones.
    """
    adata, labels = stored.adata, without_unused(labels)
    clusters = stored.clusters_of(labels)
    sums = stored.expression.sums(clusters.labels)
    colors = (colors_of(adata, stored.key) if new_colors is not None else {}) | dict(
        new_colors or {}
    )
    is_wanted = stored.params.get("dendrogram", True) or f"dendrogram_{stored.key}" in adata.uns
    is_possible = len(clusters.names) > 1 and "prefix" not in stored.params
    changes: Changes = {
        ("obs", key): labels,
        ("obs", f"{key}_attached"): attached,
        ("uns", f"{key}_colors"): told_apart([colors.get(name) for name in labels.categories]),
        ("uns", f"dendrogram_{key}"): dendrogram_entry(key, clusters.names, clusters.outline, sums)
        if is_wanted and is_possible
        else None,
    }
    record = dict(stored.record)
    if "cut" in record:
        growth = len(clusters.names) - len(stored.clusters.names)
        count = "n_added" if growth > 0 else "n_merged"
        count = "n_subtypes" if is_division else count
        growth = growth if is_division else abs(growth)
        record["cut"] = {**record["cut"], count: int(record["cut"].get(count, 0)) + growth}
    changes |= gene_changes(key, record, stored.expression, stored.select_genes(sums))
    changes["var", f"{key}_candidate"] = np.array(stored.slot("var", "_candidate"))
    if key != stored.key:
        changes |= dropped_divisions(adata, key)
    return changes | stored.tree_changes(key)


def renamed_rankings(stored: StoredResult, names: Mapping[str, str]) -> Changes:
    """The results of `sc.tl.rank_genes_groups` on these clusters, under their new `names`."""

    def rename(name: Any) -> Any:
        return names.get(str(name), name)

    def renamed(value: Any) -> Any:
        if isinstance(value, pd.DataFrame):
            return value.rename(columns=rename)
        if isinstance(value, np.ndarray) and value.dtype.names:
            fields = [(rename(name), value.dtype[name]) for name in value.dtype.names]
            return np.rec.fromarrays([value[name] for name in value.dtype.names], np.dtype(fields))
        return value

    changes: Changes = {}
    for key, entry in rankings(stored.adata, stored.key):
        params = dict(entry["params"])
        if params.get("reference", "rest") != "rest":
            params["reference"] = rename(params["reference"])
        changes["uns", key] = {name: renamed(value) for name, value in entry.items()} | {
            "params": params
        }
    return changes
