"""`pp.neighbors`."""

from typing import Literal

import numpy as np
from anndata import AnnData

from .._adata.accessors import takes_accessors
from .._adata.inputs.options import (
    DEFAULT_GRAPH_KEY,
    DEFAULT_N_TOP_GENES,
    InputOptions,
    unless_default,
)
from .._adata.inputs.reading import read_inputs
from .._adata.matrix.expression import GeneMask
from .._adata.reporting import announced
from .._adata.slots import check_destination, commit
from ..core import checks
from ..core.graph.weights import EDGE_WEIGHTS


@takes_accessors
def neighbors(
    adata: AnnData,
    n_neighbors: int | None = None,
    *,
    edge_filter: Literal["local", "global"] | None = "local",
    weights: Literal["unit", "gaussian"] = "unit",
    phi: float | None = None,
    metric: Literal["euclidean", "cosine"] | None = None,
    transformer: Literal["pynndescent"] | None = None,
    use_rep: str | None = None,
    n_pcs: int | None = None,
    layer: str | None = None,
    mask_var: GeneMask = ...,
    n_top_genes: int = DEFAULT_N_TOP_GENES,
    neighbors_key: str | None = None,
    random_state: int = 0,
    key_added: str = DEFAULT_GRAPH_KEY,
    copy: bool = False,
) -> AnnData | None:
    """Build the filtered nearest-neighbour graph alone.

    Scanpy's graph lends its settings, and is filtered unless an argument changes one. Else the
    search is exact up to 100,000 cells. Above, it is widened until a sample shows nine in ten of
    the true neighbours to be found. It runs on Dask if `X` or the embedding is a Dask array.
    :func:`sc_sproga.tl.sproga` takes this as the prepared graph (see :doc:`clustering`); under
    another `key_added`, name it in `neighbors_key`.

    Parameters
    ----------
    adata
        Cells × genes.
    weights
        `"unit"`, or `"gaussian"` for exp(−φ·d²), floored at 1e-8.
    phi
        φ. By default ½ over the square of the median edge length, so that units do not matter.
    metric
        How neighbours are found. By default that of the stored graph, else `"euclidean"`. Cells
        fuse on the embedding as it is, whatever the metric.
    transformer
        `"pynndescent"` searches by NN-descent, on one thread and seeded by `random_state`.
    random_state
        See `transformer`.
    n_neighbors, edge_filter, use_rep, n_pcs, layer, mask_var, n_top_genes
        As in :func:`sc_sproga.tl.sproga`.
    neighbors_key, copy
        Likewise.
    key_added
        The `key` of the slots below.

    Returns
    -------
    `None`, or with `copy=True` the copy. Sets:

    `obsp[key + "_connectivities"]`, `obsp[key + "_distances"]`
        The symmetric weights and lengths of the edges that passed the filter.
    `obsp[key + "_unfiltered"]`, `obsp[key + "_affinities"]`
        Each cell's distances to its nearest neighbours, before the filter; and that graph with
        Scanpy's weights.
    `uns[key]`
        The entry by which Scanpy's tools find those two, through `neighbors_key=key`. After a
        search, `params["recall"]` is the share of the true neighbours that were found.
    `obsm[key + "_pcs"]`
        The PCs, if this call computed them.

    Examples
    --------
    >>> sc_sproga.pp.neighbors(adata, n_neighbors=20, metric="cosine")
    >>> sc_sproga.tl.sproga(adata)
    """
    checks.one_of("weights", weights, EDGE_WEIGHTS)
    if phi is not None and weights != "gaussian":
        raise ValueError("phi belongs to Gaussian weights. Pass weights='gaussian' with it.")
    options = InputOptions(
        use_rep,
        n_pcs,
        layer,
        mask_var,
        unless_default(n_top_genes),
        n_neighbors,
        edge_filter,
        neighbors_key,
        random_state=random_state,
        metric=metric,
        transformer=transformer,
        weights=weights,
        phi=None if phi is None else checks.nonnegative("phi", phi),
    )
    check_destination(adata, key_added, copy)
    with announced("computing the filtered neighbour graph") as details:
        inputs = read_inputs(adata, options, key_added)
        changes = inputs.graph_slots(key_added)
        if inputs.own_pcs is not None:
            changes["obsm", f"{key_added}_pcs"] = inputs.own_pcs.astype(np.float32)
        details.append(f"added {key_added!r} to adata.uns, and its matrices to adata.obsp")
        return commit(adata, changes, copy)
