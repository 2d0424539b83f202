"""`tl.split`."""

import numpy as np
from anndata import AnnData

from .._adata.accessors import takes_accessors
from .._adata.reporting import announced
from .._adata.slots import check_destination, commit, spread
from .._result.geometry import Geometry
from .._result.labelling import Labelling
from .._result.read import StoredResult
from .._result.relabel import relabel
from ..core import checks
from ..core.cuts.pruning import attached_cells


@takes_accessors
def split(
    adata: AnnData,
    cluster: str | int,
    n_clusters: int = 2,
    key: str = "sproga",
    *,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Divide one cluster along the stored tree, without solving again.

    The highest split in the cluster that has two proper sides is undone. Stragglers that hang off
    the tree above it join the side of their neighbours. Where the cluster has no such split, the
    graph sorts its stragglers and small subtrees into two halves. Every other cell keeps its label
    and its colour, and the genes and the dendrogram follow the new clusters.
    :func:`sc_sproga.get.splits` shows beforehand what this would do to each cluster.

    Parameters
    ----------
    adata
        With a result of :func:`~sc_sproga.tl.sproga`.
    cluster
        Its label, which may be a name or a merger from :func:`~sc_sproga.tl.annotate`. The parts of
        "3" are "3,0", "3,1", … by falling size.
    n_clusters
        The number of parts.
    key
        The `key_added` of the result.
    key_added
        Where to write. By default the result under `key` is changed.
    copy
        Whether to return a changed copy, and leave `adata` alone.

    Returns
    -------
    `None`, or with `copy=True` the copy. Sets the slots of :func:`~sc_sproga.tl.annotate`. The
    parts keep the parent of the cluster, which is the cluster itself unless it had another.

    Examples
    --------
    >>> sc_sproga.tl.split(adata, "0")  # into "0,0" and "0,1"
    """
    key_added = key if key_added is None else key_added
    check_destination(adata, key_added, copy)
    stored = StoredResult.open(adata, key)
    stored.slot("obs")
    checks.whole("n_clusters", n_clusters, 2)
    before = Labelling.of(adata, key)
    name = before.known(cluster)

    with announced(f"dividing cluster {name!r}") as details:
        labelling = split_along_tree(Geometry(stored), before, name, n_clusters)
        stored = with_attached_cells(stored, before, labelling)
        details.append(f"adata.obs[{key_added!r}] has {len(labelling.names)} clusters")
        return commit(adata, relabel(stored, labelling, key_added, copy=copy), copy)


def with_attached_cells(stored: StoredResult, before: Labelling, after: Labelling) -> StoredResult:
    """In the new parts, also mark the cells that had not yet fused with their part."""
    is_new = np.asarray(after.labels.isin(set(after.names) - set(before.names)))
    found = attached_cells(stored.tree, after.labels.codes[stored.cells].astype(np.int64))
    attached = np.asarray(stored.slot("obs", "_attached"), bool)
    return stored.changed({("obs", "_attached"): attached | (is_new & spread(found, stored.cells))})


def split_along_tree(
    geometry: Geometry, labelling: Labelling, name: str, n_parts: int
) -> Labelling:
    stored, divider = geometry.stored, geometry.divider
    is_member = np.asarray(labelling.labels == name)
    if not stored.cells[is_member].all():
        raise ValueError(
            f"Cluster {name!r} cannot be divided: it has cells outside the restrict_to of this "
            "result. Split it in the result that it came from, by passing that key."
        )
    parts = divider.divide(np.flatnonzero(is_member[stored.cells]), n_parts)
    if (count := parts.max() + 1) < n_parts:
        remedy = f"Pass n_clusters={count}, or run" if count > 1 else "Run"
        raise ValueError(
            f"Cluster {name!r} cannot be divided into {n_parts}: the tree of its {len(parts):,} "
            f"cells has too few splits into distinct parts of at least {divider.least_part}. "
            f"{remedy} sc_sproga.tl.subcluster, or sc_sproga.tl.sproga with "
            f"restrict_to=({stored.key!r}, [{name!r}])."
        )
    return labelling.divided("split", [name], is_member, parts)
