"""`tl.cut`."""

from dataclasses import replace
from typing import Literal

from anndata import AnnData

from .._adata.accessors import takes_accessors
from .._adata.reporting import announced
from .._adata.slots import check_destination, commit
from .._result.geometry import Geometry
from .._result.read import StoredResult
from .._result.relabel import recut, summary_of_cut
from ..core.clustering import Request, cut_as_requested


@takes_accessors
def cut(
    adata: AnnData,
    resolution: float | Literal["auto"] | None = None,
    *,
    n_clusters: int | None = None,
    dendrogram: bool = True,
    key: str = "sproga",
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Cut the stored cluster tree somewhere else, without solving again.

    Cuts by `resolution` nest, and so do those by `n_clusters`, of which `"auto"` is one.
    The genes are selected anew for the new clusters, by the rule of the first run and from the
    matrix as it is now. Those of the joint problem (`use_rep="X"`) stay as they were solved.

    Parameters
    ----------
    adata
        With a result of :func:`~sc_sproga.tl.sproga`. Its cells may have been reordered, or
        subsetted: the tree of those that remain is cut. Added cells are refused.
    resolution
        `"auto"` gives the populations that the data sets apart. Of numbers, higher gives more
        clusters, also beyond the leaves of the tree. The default is 1.
    n_clusters
        The exact number of clusters, in place of `resolution`. Up to the number of populations it
        follows the top of :func:`~sc_sproga.pl.tree`, and then the splits that raise modularity
        most come first.
    dendrogram
        As in :func:`~sc_sproga.tl.sproga`.
    key
        The `key_added` of that result.
    key_added
        Where to write. By default the result under `key` is replaced, and any names and subtypes
        with it.
    copy
        Whether to return a changed copy, and leave `adata` alone.

    Returns
    -------
    `None`, or with `copy=True` the copy. Sets the slots of :func:`~sc_sproga.tl.sproga`, except
    the graph.

    Examples
    --------
    >>> sc_sproga.tl.cut(adata, resolution=2, key_added="finer")
    >>> sc_sproga.tl.cut(adata, n_clusters=3, key_added="lineages")
    """
    request = Request.checked(resolution, n_clusters, None, None)
    key_added = key if key_added is None else key_added
    check_destination(adata, key_added, copy)
    # The labels are to go, and so is what was said of them.
    stored = replace(StoredResult.open(adata, key), column=None).changed(cut_warnings=())
    request, geometry = request._replace(min_size=stored.params.min_cluster_size), Geometry(stored)

    with announced("cutting the cluster tree") as details:
        partition = cut_as_requested(geometry.tree, request, geometry)
        changes = recut(stored, request, partition, key_added, dendrogram=dendrogram, copy=copy)
        details.append(summary_of_cut(changes, key_added))
        return commit(adata, changes, copy)
