"""`tl.confidence`."""

import numpy as np
from anndata import AnnData

from .._adata.accessors import takes_accessors
from .._adata.reporting import announced
from .._adata.slots import check_destination, commit
from .._groups.group_levels import GroupLevels
from .._groups.grouping import Grouping


@takes_accessors
def confidence(
    adata: AnnData,
    groupby: str | None = None,
    *,
    use_rep: str | None = None,
    neighbors_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Score how firmly each cell sits in its cluster.

    The score is the chance that a random walk of three steps on the graph ends in the cell's own
    cluster. It ranks cells, and is not the chance that a label is right. For a subtype of
    :func:`~sc_sproga.tl.subcluster` it is multiplied by that chance on the lineage's own graph.

    Parameters
    ----------
    adata
        With clusters.
    groupby
        A column of labels in `obs`, by default `"sproga"`.
    use_rep, neighbors_key
        As in :func:`sc_sproga.get.clusters`.
    copy
        Whether to return a changed copy, and leave `adata` alone.

    Returns
    -------
    `None`, or with `copy=True` the copy. Sets `obs[groupby + "_confidence"]`: from 0 to 1, low
    between clusters, and missing for a cell without a label. A tool that changes the clusters
    removes it.

    Examples
    --------
    >>> sc_sproga.tl.confidence(adata)
    >>> between_clusters = adata[adata.obs["sproga_confidence"] < 0.5]
    """
    grouping = Grouping.checked(adata, groupby)
    key = f"{grouping.column}_confidence"
    check_destination(adata, key, copy)
    with announced("scoring each cell's place in its cluster") as details:
        scores = np.full(adata.n_obs, np.nan, np.float32)
        scores[grouping.cells] = GroupLevels.of(grouping, use_rep, neighbors_key).confidence()
        details.append(f"added {key!r} to adata.obs")
        return commit(adata, {("obs", key): scores}, copy)
