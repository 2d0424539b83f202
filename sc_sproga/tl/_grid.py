"""`tl.grid`."""

from typing import Literal

import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from .._adata.accessors import takes_accessors
from .._adata.inputs.options import DEFAULT_N_TOP_GENES, InputOptions, unless_default
from .._adata.inputs.reading import read_inputs
from .._adata.matrix.expression import GeneMask
from .._adata.reporting import announced
from .._adata.slots import check_destination, commit
from .._result.relabel import recut, summary_of_cut
from .._result.run import new_result
from .._solve import SolverName
from ..core import checks
from ..core.clustering import Request
from ..core.fusion import Fusion
from ..core.genes.selection import GeneRule
from ..core.grid import search_grid
from ..core.solve.solvers import DEFAULT_MAX_ITER, Settings


@takes_accessors
def grid(
    adata: AnnData,
    lams: ArrayLike | None = None,
    gammas: ArrayLike | None = None,
    *,
    n_references: int = 10,
    gene_weights: Literal["adaptive", "uniform"] = "adaptive",
    layer: str | None = None,
    mask_var: GeneMask = ...,
    n_top_genes: int = DEFAULT_N_TOP_GENES,
    n_neighbors: int | None = None,
    edge_filter: Literal["local", "global"] | None = "local",
    neighbors_key: str | None = None,
    min_cluster_size: int | None = None,
    norm: float = 2,
    solver: SolverName = "sproga",
    tol: float = 1e-4,
    max_iter: int = DEFAULT_MAX_ITER,
    random_state: int = 0,
    key_added: str = "sproga",
) -> pd.DataFrame:
    """Search λ × γ on the joint problem, as the paper does, and choose without labels.

    Each point is judged by the gap statistic: how much less scatter its clusters and genes leave
    than K-means leaves in uniform data of the same shape. Of the points within one standard error
    of the best, the one with the fewest clusters, then the fewest genes, is chosen.

    Parameters
    ----------
    adata
        Cells × genes.
    lams
        The values of λ. By default eight, from where half the cells have fused to the last
        fusion of two clusters.
    gammas
        The values of γ. By default 0 and four more, below the one that removes every gene.
    n_references
        How many uniform data sets to draw.
    random_state
        Seeds those draws.
    gene_weights, layer, mask_var, n_top_genes, n_neighbors, edge_filter, neighbors_key
        As in :func:`~sc_sproga.tl.sproga` with `use_rep="X"`.
    min_cluster_size, norm, solver, tol, max_iter, key_added
        Likewise.

    Returns
    -------
    A row for each point, with the columns `lam`, `gamma`, `n_clusters`, `n_genes`, `attached` (the
    share of cells), `gap_statistic` (missing where no group reaches `min_cluster_size`),
    `gap_error`, `objective`, `duality_gap`, `n_iter` and `chosen`. The table is also kept in
    `uns[key_added]["grid"]`, and the chosen clustering fills the slots of
    :func:`~sc_sproga.tl.sproga`.

    Examples
    --------
    >>> points = sc_sproga.datasets.simulate(1)[::6].copy()
    >>> table = sc_sproga.tl.grid(points, n_references=2)
    """
    lam_values = None if lams is None else checks.nonnegative_vector("lams", lams)
    gamma_values = None if gammas is None else checks.nonnegative_vector("gammas", gammas)
    checks.whole("n_references", n_references, 2)
    rule = GeneRule.checked("auto", None, gene_weights)
    min_size = checks.optional_whole("min_cluster_size", min_cluster_size)
    settings = Settings.checked(norm, solver, tol, max_iter)
    options = InputOptions(
        "X",
        None,
        layer,
        mask_var,
        unless_default(n_top_genes),
        n_neighbors,
        edge_filter,
        neighbors_key,
        random_state=random_state,
    )
    check_destination(adata, key_added)

    with announced("searching over lam and gamma") as details:
        inputs = read_inputs(adata, options, f"{key_added}_neighbors")
        fusion = Fusion(inputs.embedding.values, inputs.graph, settings, min_size)
        table = search_grid(
            fusion,
            lam_values,
            gamma_values,
            adaptive=rule.adaptive,
            n_references=n_references,
            random_state=random_state,
        )
        lam, gamma = table.loc[table["chosen"], ["lam", "gamma"]].iloc[0].tolist()
        request, rule = Request(None, None, lam, min_size), rule._replace(gamma=gamma)
        stored, partition = new_result(adata, key_added, options, inputs, fusion, request, rule)
        stored = stored.changed(grid={name: table[name].to_numpy().copy() for name in table})
        changes = recut(stored, request, partition, key_added)
        details.append(summary_of_cut(changes, key_added))
        commit(adata, changes | inputs.graph_slots(key_added))
    return table
