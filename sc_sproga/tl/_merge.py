"""`tl.merge`."""

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.accessors import takes_accessors
from .._adata.reporting import announced
from .._adata.slots import Changes, check_destination, commit
from .._groups.grouping import Grouping
from .._groups.surroundings import Surroundings
from .._result.editing import edit_changes
from .._result.replacing import stale_changes
from ..core.cuts.pruning import number_by_size


@takes_accessors
def merge(
    adata: AnnData,
    groupby: str,
    *,
    key_added: str | None = None,
    use_rep: str | None = None,
    neighbors_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Join the clusters of any column that are not distinct, by the rule of `resolution="auto"`.

    Parameters
    ----------
    adata
        It needs no result of ours.
    groupby
        A column of labels in `obs`, such as `"leiden"`. Cells without a label stay without.
    key_added
        Where to write. By default `groupby + "_merged"`.
    use_rep, neighbors_key
        As in :func:`sc_sproga.get.clusters`.
    copy
        Whether to return a changed copy, and leave `adata` alone.

    Returns
    -------
    `None`, or with `copy=True` the copy. Sets:

    `obs[key_added]`
        The joined clusters. Numbers become "0", "1", … by falling size, and names "A + B".
    `uns[key_added]["merged"]`, `uns[key_added]["merged_from"]`
        For each `cluster` the one that it went `into`; and `groupby`.

    The clusters of :func:`~sc_sproga.tl.sproga` also get the other slots of a result.

    Examples
    --------
    >>> sc.tl.leiden(adata, resolution=2, flavor="igraph", n_iterations=2)
    >>> sc_sproga.tl.merge(adata, "leiden")  # writes obs["leiden_merged"]
    """
    grouping = Grouping.checked(adata, groupby)
    key = f"{grouping.column}_merged" if key_added is None else key_added
    check_destination(adata, key, copy)
    stored = grouping.own_result
    is_result = stored is not None and stored.key == grouping.column
    if not is_result and key in adata.uns and "merged_from" not in adata.uns[key]:
        raise ValueError(f"adata.uns[{key!r}] holds another result. Pass another key_added.")

    with announced("merging clusters that are not distinct") as details:
        populations = Surroundings.of(grouping, use_rep, neighbors_key).populations()
        labels, into = _joined(grouping, populations)
        changes: Changes
        if stored is not None and is_result:
            attached = np.array(stored.slot("obs", "_attached"), bool)
            changes = edit_changes(stored, key, labels, None, attached)
        else:
            changes = {("obs", key): labels, ("uns", key): {}}
            changes |= dict.fromkeys([("uns", f"{key}_colors"), ("uns", f"dendrogram_{key}")])
        changes["uns", key] |= {
            "merged_from": grouping.column,
            "merged": {"cluster": np.array(grouping.names, object), "into": into},
        }
        details.append(f"added {key!r} to adata.obs, with {len(labels.categories)} clusters")
        return commit(adata, changes | stale_changes(adata, key, labels), copy)


def _joined(grouping: Grouping, populations: np.ndarray) -> tuple[pd.Categorical, np.ndarray]:
    """The new labels, and the new name of each former cluster."""
    numbers = np.empty_like(populations)
    numbers[grouping.codes] = number_by_size(populations[grouping.codes])
    former = np.array(grouping.names, object)
    names = [str(number) for number in range(numbers.max() + 1)]
    joined = [" + ".join(former[numbers == int(name)]) for name in names]
    if not all(map(str.isdecimal, former)) and len(set(joined)) == len(joined):
        names = joined
    labels = pd.Categorical.from_codes(np.append(numbers, -1)[grouping.labels.codes], names)
    return labels, np.array(names, object)[numbers]
