"""`tl.cut`."""

from anndata import AnnData

from .._adata.reporting import announced
from .._adata.result import StoredResult, describe, result_changes
from .._adata.slots import check_destination, commit
from ..core.clustering import Request
from ..core.genes.selection import select_for_clusters
from ..core.tree.cuts import cut_tree


def cut(
    adata: AnnData,
    resolution: float | None = None,
    *,
    n_clusters: int | None = None,
    key: str = "sproga",
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Cut the stored cluster tree somewhere else, without solving again. Cuts nest.

    The genes are selected anew for the new clusters, by the rule of the first run and from the
    matrix as it is now. Those of the joint problem (`use_rep="X"`) stay as they were solved.

    Parameters
    ----------
    adata
        With a result of :func:`~sc_sproga.tl.sproga`, and still the same cells in any order.
    resolution
        Higher gives more clusters. The default is 1.
    n_clusters
        The exact number of clusters, in place of `resolution`.
    key
        The `key_added` of that result.
    key_added
        Where to write. By default the result under `key` is replaced.
    copy
        Whether to return a changed copy, and leave `adata` alone.

    Returns
    -------
    `None`, or with `copy=True` the copy. Sets the slots of :func:`~sc_sproga.tl.sproga`, except
    the graph.
    """
    request = Request.checked(resolution, n_clusters, None, None)
    key_added = key if key_added is None else key_added
    check_destination(adata, key_added, copy)
    stored = StoredResult.open(adata, key)

    with announced("cutting the cluster tree") as details:
        tree, below_leaves = stored.tree(complete=True), "min_cluster_size" not in stored.params
        partition = cut_tree(
            tree, request.resolution, request.n_clusters, below_leaves=below_leaves
        )
        sums = stored.expression.sums(partition.labels)
        joint = stored.params.get("use_rep") == "X"
        genes = stored.genes if joint else select_for_clusters(sums, stored.gene_rule)
        record = stored.record_for(request)
        changes = result_changes(
            key_added, record, tree, partition, stored.expression, sums, genes, stored.restriction
        )
        details.append(describe(partition, genes, key_added))
        return commit(adata, changes, copy)
