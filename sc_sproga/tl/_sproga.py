"""`tl.sproga`."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._adata.accessors import takes_accessors
from .._adata.batches import Batches
from .._adata.inputs.options import InputOptions, Restriction
from .._adata.inputs.reading import read_inputs
from .._adata.matrix.expression import GeneMask
from .._adata.reporting import announced
from .._adata.slots import check_destination, commit
from .._result.relabel import recut, summary_of_cut
from .._result.run import new_result
from .._result.schema import Record
from .._solve import SolverName
from ..core import checks
from ..core.clustering import Request
from ..core.fusion import Fusion
from ..core.genes.selection import GeneRule
from ..core.solve.solvers import DEFAULT_MAX_ITER, Settings


@takes_accessors
def sproga(
    adata: AnnData,
    resolution: float | Literal["auto"] | None = None,
    *,
    n_clusters: int | None = None,
    lam: float | None = None,
    batch_key: str | Sequence[str] | None = None,
    gamma: float | Literal["auto"] = "auto",
    n_genes: int | None = None,
    gene_weights: Literal["adaptive", "uniform"] = "adaptive",
    use_rep: str | None = None,
    n_pcs: int | None = None,
    layer: str | None = None,
    mask_var: GeneMask = ...,
    n_top_genes: int | None = None,
    n_neighbors: int | None = None,
    edge_filter: Literal["local", "global"] | None = "local",
    neighbors_key: str | None = None,
    obsp: str | None = None,
    adjacency: sparse.spmatrix | sparse.sparray | None = None,
    restrict_to: tuple[str, Sequence[str]] | None = None,
    min_cluster_size: int | None = None,
    norm: float = 2,
    solver: SolverName = "sproga",
    tol: float = 1e-4,
    max_iter: int = DEFAULT_MAX_ITER,
    random_state: int = 0,
    dendrogram: bool = True,
    key_added: str = "sproga",
    copy: bool = False,
) -> AnnData | None:
    """Cluster cells by sparse convex clustering, and select the genes that separate the clusters.

    One run gives the whole cluster tree, which :func:`~sc_sproga.tl.cut` can cut anywhere else.
    Its top joins the populations by their likeness, and within them it follows the fusions.
    Expects normalised, logarithmised data. If anything fails, `adata` stays as it was.

    Parameters
    ----------
    adata
        Cells × genes. `X` may be dense, sparse, backed or a Dask array.
    resolution
        `"auto"` gives the populations that the data sets apart. A number works as in Leiden:
        higher gives more clusters. The default is 1. Pass at most one of `resolution`,
        `n_clusters` and `lam`.
    n_clusters
        The exact number of clusters.
    lam
        Take the clusters of the certified solution at this λ, not a cut of the tree.
    batch_key
        A column of `obs` with each cell's sample, donor or run, or several whose combinations are
        the batches. Their offsets are taken out of the embedding, the graph is built on what
        remains, and genes are compared within batches. See :doc:`batches`.
    gamma
        The gene penalty γ. `"auto"` picks it by the extended BIC.
    n_genes
        Pick γ so that this many genes stay.
    gene_weights
        `"adaptive"` penalises a gene less the more it varies between clusters.
    use_rep
        A key of `obsm` to fuse on, or `"X"` for the paper's joint problem on the genes themselves.
        By default, the embedding of the prepared graph, else Scanpy's PCs, else 50 new PCs.
    n_pcs
        How many dimensions to fuse on. By default those of the prepared graph, else all. 0 means
        `use_rep="X"`.
    layer
        The layer to take genes from, in place of `X`.
    mask_var
        The genes to choose from: a mask, a column of `var`, or `None` for all. By default
        `"highly_variable"` if present, else the `n_top_genes` most dispersed. With `layer`,
        `mask_var` or `n_top_genes`, PCs and graph are computed from that matrix, unless
        `use_rep` or `neighbors_key` names stored ones.
    n_top_genes
        See `mask_var`. By default 2,000.
    n_neighbors
        The size of a neighbourhood, counting the cell itself. By default that of the prepared
        graph, else 15.
    edge_filter
        Drop the tenth of the edges that is longest for its neighbourhood (`"local"`), longest
        overall (`"global"`, as in the paper), or none.
    neighbors_key
        Names the prepared graph, which by default is that of :func:`sc_sproga.pp.neighbors`, else
        Scanpy's. It lends its settings to the arguments that you leave unset: see
        :doc:`clustering`.
    obsp
        Use `obsp[obsp]` as the weights, unfiltered.
    adjacency
        Use this matrix as the weights, unfiltered. It wins over stored graphs.
    restrict_to
        `(column, values)`: divide only the cells with those values in `obs[column]`, on a graph
        rebuilt for them with the same settings. Labels look like `"3,0"`, and the default key
        becomes `"sproga_R"`.
    min_cluster_size
        Smaller groups are attached to their neighbours. By default 5 below 1,000 cells, else 10,
        and lowered if `n_clusters` needs that. 1 gives the paper's raw clusters.
    norm
        The fusion norm q: 1, 2 or `numpy.inf`.
    solver
        `"sproga"`, `"numpy"` or `"ama"`; see :func:`sc_sproga.solve`.
    tol
        The relative duality gap at which each solve stops.
    max_iter
        The most iterations for each λ.
    random_state
        Has no effect, since no step is random. It is stored with the other arguments.
    dendrogram
        Whether to store the tree above the clusters for Scanpy's plots. Pass `False` if you will
        edit the column of clusters by other means than :func:`~sc_sproga.tl.annotate`.
    key_added
        The `key` of the slots below.
    copy
        Whether to return a changed copy, and leave `adata` alone.

    Returns
    -------
    `None`, or with `copy=True` the copy. Sets:

    `obs[key]`
        The clusters "0", "1", … by falling size.
    `obs[key + "_attached"]`
        True where the label came from the neighbours, not from fusion.
    `var[key + "_selected"]`, `var[key + "_score"]`, `var[key + "_candidate"]`
        The selected genes; their ranking, which is no p-value; and the genes chosen from.
    `uns[key]`, `obsm[key + "_tree"]`
        The parameters, input, tree and diagnostics; and each cell's place in the tree.
    `obsm[key + "_pcs"]`
        The PCs, if this run computed them.
    `obsm[key + "_corrected"]`, `uns[key]["batches"]`, `uns[key]["twins"]`
        With `batch_key`: the corrected embedding, how far each batch was moved, and which clusters
        were taken for one population.
    `uns[key + "_neighbors"]`, `obsp[key + "_neighbors_…"]`
        The graph, as :func:`sc_sproga.pp.neighbors` stores it.
    `uns["dendrogram_" + key]`
        The tree above the clusters, for `sc.pl.dendrogram` and `sc.pl.dotplot`.

    Examples
    --------
    >>> sc_sproga.tl.sproga(adata, "auto")
    >>> sc_sproga.tl.sproga(adata, "auto", batch_key="sample", key_added="corrected")
    """
    request = Request.checked(resolution, n_clusters, lam, min_cluster_size)
    rule = GeneRule.checked(gamma, n_genes, gene_weights)
    settings = Settings.checked(norm, solver, tol, max_iter)
    options = InputOptions(
        use_rep=use_rep,
        n_pcs=n_pcs,
        layer=layer,
        mask_var=mask_var,
        n_top_genes=n_top_genes,
        n_neighbors=n_neighbors,
        edge_filter=edge_filter,
        neighbors_key=neighbors_key,
        obsp=obsp,
        adjacency=adjacency,
        random_state=random_state,
        batch_key=batch_key,
    )
    check_destination(adata, key_added, copy)
    restriction = None if restrict_to is None else Restriction.checked(adata, restrict_to)
    key = "sproga_R" if restriction and key_added == "sproga" else key_added

    with (
        announced("running sparse convex clustering") as details,
        checks.noting_warnings() as noted,
    ):
        inputs = read_inputs(
            adata,
            options,
            f"{key}_neighbors",
            restriction and restriction.cells,
            _known_populations(adata, restriction, batch_key),
        )
        if rule.n_genes is not None and rule.n_genes > inputs.expression.shape[1]:
            raise ValueError(
                f"n_genes={n_genes}, but there are only {inputs.expression.shape[1]} genes to "
                "choose from. Lower it, or widen mask_var."
            )
        fusion = Fusion(inputs.fused, inputs.graph, settings, request.min_size)
        stored, partition = new_result(
            adata, key, options, inputs, fusion, request, rule, restriction
        )
        del fusion  # large, as are the slots of the graph
        changes = recut(
            stored.changed(warnings=noted),
            request,
            partition,
            key,
            dendrogram=dendrogram,
            copy=copy,
            others_from=stored.params.restricted_from,
        )
        details.append(summary_of_cut(changes, key))
        return commit(adata, changes | inputs.graph_slots(key), copy)


def _known_populations(
    adata: AnnData, restriction: Restriction | None, batch_key: Any
) -> np.ndarray | None:
    """The clusters of the restricted cells, if a run has already matched them across batches."""
    if restriction is None or batch_key is None:
        return None
    source = Record.find(adata, restriction.column)
    if source is None or source.params.batch_key != Batches.columns_of(batch_key):
        return None
    return np.asarray(
        np.unique(restriction.labels.codes[restriction.cells], return_inverse=True)[1]
    )
