"""`tl.merge`."""

from dataclasses import replace

import numpy as np
from anndata import AnnData

from .._adata.accessors import takes_accessors
from .._adata.reporting import announced
from .._adata.slots import check_destination, commit
from .._groups.group_levels import GroupLevels
from .._groups.grouping import Grouping
from .._result.labelling import Labelling
from .._result.relabel import label_changes, relabel
from .._result.schema import merged_from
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
    if not is_result and key in adata.uns and merged_from(adata, key) is None:
        raise ValueError(f"adata.uns[{key!r}] holds another result. Pass another key_added.")

    with announced("merging clusters that are not distinct") as details:
        populations = GroupLevels.of(grouping, use_rep, neighbors_key).populations()
        names, into = _joined(grouping, populations)
        renaming = dict(zip(grouping.names, into, strict=True))
        labelling = Labelling.of(adata, grouping.column).renamed("merge", renaming)
        labelling = replace(labelling, labels=labelling.labels.reorder_categories(names))
        table = {"cluster": np.array(grouping.names, object), "into": into}
        record = {"merged_from": grouping.column, "merged": table}
        if stored is not None and is_result:
            changes = relabel(stored.changed(None, **record), labelling, key, copy=copy)
        else:
            changes = label_changes(adata, key, labelling, copy=copy) | {("uns", key): record}
        details.append(f"added {key!r} to adata.obs, with {len(names)} clusters")
        return commit(adata, changes, copy)


def _joined(grouping: Grouping, populations: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The new names by falling size, and the new name of each former cluster."""
    numbers = np.empty_like(populations)
    numbers[grouping.codes] = number_by_size(populations[grouping.codes])
    former = np.array(grouping.names, object)
    names = [str(number) for number in range(numbers.max() + 1)]
    joined = [" + ".join(former[numbers == int(name)]) for name in names]
    if not all(map(str.isdecimal, former)) and len(set(joined)) == len(joined):
        names = joined
    return names, np.array(names, object)[numbers]
