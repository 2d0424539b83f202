"""`tl.annotate`."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.accessors import takes_accessors
from .._adata.reporting import announced
from .._adata.slots import as_labels, check_destination, commit, without_unused
from .._result.colors import colors_of
from .._result.editing import edit_changes, known_cluster, renamed_rankings
from .._result.read import StoredResult
from .._result.replacing import stale_changes
from ..core import checks


@takes_accessors
def annotate(
    adata: AnnData,
    names: Mapping[Any, str],
    key: str = "sproga",
    *,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Name clusters. Those given one name merge, and those left out stay as they are.

    Each cluster keeps its colour, and a merged one takes that of its largest member. The genes and
    the dendrogram follow the new clusters. Where nothing merges, the results of
    `sc.tl.rank_genes_groups` get the new names too; otherwise they are removed.

    Parameters
    ----------
    adata
        With a result of :func:`~sc_sproga.tl.sproga`.
    names
        The new name for each present label, such as `{"0": "CD4 T", "3,1": "NK"}`. A lineage
        that :func:`~sc_sproga.tl.subcluster` has divided gets its name in `obs[key + "_parent"]`.
    key
        The `key_added` of the result.
    key_added
        Where to write. By default the result under `key` is changed.
    copy
        Whether to return a changed copy, and leave `adata` alone.

    Returns
    -------
    `None`, or with `copy=True` the copy. Sets the slots of :func:`~sc_sproga.tl.cut`, and
    `uns[key + "_colors"]`.

    Examples
    --------
    >>> sc_sproga.tl.annotate(adata, {"0": "T", "1": "Myeloid", "2": "Myeloid"})
    """
    key_added = key if key_added is None else key_added
    check_destination(adata, key_added, copy)
    stored = StoredResult.open(adata, key)
    is_divided = "divisions" in stored.record and f"{key}_parent" in adata.obs
    parents = without_unused(as_labels(stored.slot("obs", "_parent"))) if is_divided else None
    renaming = _checked(stored, names, parents)

    with announced("naming clusters") as details:
        present = without_unused(stored.labels)
        labels = _renamed(present, renaming)
        old, new = present.categories.tolist(), labels.categories

        colors = colors_of(adata, key)
        smallest_first = np.argsort(np.bincount(present.codes[present.codes >= 0]), kind="stable")
        new_colors = {
            renaming.get(old[cluster], old[cluster]): colors[old[cluster]]
            for cluster in smallest_first
        }
        attached = np.array(stored.slot("obs", "_attached"), bool)
        changes = edit_changes(stored, key_added, labels, new_colors, attached)
        if parents is not None:
            changes["obs", f"{key_added}_parent"] = _renamed(parents, renaming)
        if key_added == key and len(new) == len(old):
            changes |= renamed_rankings(stored, renaming)
        else:
            changes |= stale_changes(adata, key_added, labels)
        details.append(f"adata.obs[{key_added!r}] has {len(new)} clusters")
        return commit(adata, changes, copy)


def _renamed(labels: pd.Categorical, renaming: Mapping[str, str]) -> pd.Categorical:
    codes, names = pd.factorize(pd.Index([renaming.get(name, name) for name in labels.categories]))
    return pd.Categorical.from_codes(np.append(codes, -1)[labels.codes], names)


def _checked(stored: StoredResult, names: Any, parents: pd.Categorical | None) -> dict[str, str]:
    if not isinstance(names, Mapping | pd.Series):
        raise TypeError(
            "names must map labels to their new names, such as {'0': 'CD4 T'}, "
            f"but is a {type(names).__name__}."
        )
    for label, name in names.items():
        if not isinstance(name, str) or not name.strip():
            raise ValueError(
                f"The new name of cluster {label!r} must be text, not {name!r}. "
                "Leave a cluster out to keep its label."
            )
        # Earlier versions of anndata save such a key.
        if "/" in name and tuple(map(int, version("anndata").split(".")[:2])) >= (0, 13):
            checks.warn(
                f"The name {name!r} has a slash '/', which anndata cannot save in a key. After "
                "sc.tl.rank_genes_groups with pts=True, adata could not be written. Prefer a name "
                f"such as {name.replace('/', '+')!r}."
            )
    used = without_unused(stored.labels).categories
    used = used if parents is None else used.union(parents.categories, sort=False)
    return {known_cluster(stored.key, used, label): str(name) for label, name in names.items()}
