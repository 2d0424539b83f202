"""The scikit-learn estimator."""

from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import validate_data

from ._solve import SolverName
from .core import checks
from .core.clustering import Request, cluster
from .core.fusion import Fusion
from .core.genes.selection import GeneRule, select_for_clusters
from .core.genes.sums import sum_genes
from .core.graph.weights import DEFAULT_N_NEIGHBORS, EDGE_FILTERS, EDGE_WEIGHTS, NeighborGraph
from .core.joint import cluster_jointly, require_joint_memory
from .core.machine.blas import single_threaded_blas
from .core.neighbors.search import Search, find_neighbors
from .core.solve.solvers import DEFAULT_MAX_ITER, Settings


class ConvexClustering(ClusterMixin, BaseEstimator):
    """Sparse convex clustering on a filtered nearest-neighbour graph.

    The rows of X are fused as they are: put a scaler or a PCA before it in a `Pipeline`.

    Parameters
    ----------
    n_clusters, resolution, lam
        At most one of them, as in :func:`sc_sproga.tl.sproga`. The default is `resolution=1`,
        and `resolution="auto"` finds the number of clusters.
    gamma, n_features, feature_weights
        The penalty on features: `gamma`, `n_genes` and `gene_weights` of
        :func:`sc_sproga.tl.sproga`.
    joint
        Whether rows fuse and features drop out in one objective. Otherwise features are selected
        afterwards, with the clusters held fixed.
    edge_weights
        `"unit"` or `"gaussian"`, as `weights` in :func:`sc_sproga.pp.neighbors`.
    n_neighbors, edge_filter, min_cluster_size, norm, solver, tol, max_iter, random_state
        As in :func:`sc_sproga.tl.sproga`.

    Attributes
    ----------
    labels_ : numpy.ndarray
        The cluster of each row, numbered by falling size.
    attached_ : numpy.ndarray
        True where the label came from the neighbours, not from fusion.
    n_clusters_ : int
        The number of clusters.
    cluster_centers_ : numpy.ndarray
        The mean of each cluster.
    selected_ : numpy.ndarray
        A mask of the selected features.
    feature_scores_ : numpy.ndarray
        Their ranking; higher is better.
    gamma_ : float
        The γ that was used.
    linkage_ : numpy.ndarray
        The tree over all rows as a SciPy linkage matrix. Within a population the height is λ. The
        splits between populations follow their likeness, and lie above every λ.
    n_iter_ : int
        The iterations over the whole path, and at least 1.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> labels = sc_sproga.ConvexClustering(n_clusters=3).fit_predict(load_iris().data)
    """

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        resolution: float | Literal["auto"] | None = None,
        lam: float | None = None,
        gamma: float | Literal["auto"] = "auto",
        n_features: int | None = None,
        feature_weights: Literal["adaptive", "uniform"] = "adaptive",
        joint: bool = False,
        n_neighbors: int = DEFAULT_N_NEIGHBORS,
        edge_filter: Literal["local", "global"] | None = "local",
        edge_weights: Literal["unit", "gaussian"] = "unit",
        min_cluster_size: int | None = None,
        norm: float = 2,
        solver: SolverName = "sproga",
        tol: float = 1e-4,
        max_iter: int = DEFAULT_MAX_ITER,
        random_state: int = 0,
    ) -> None:
        self.n_clusters = n_clusters
        self.resolution = resolution
        self.lam = lam
        self.gamma = gamma
        self.n_features = n_features
        self.feature_weights = feature_weights
        self.joint = joint
        self.n_neighbors = n_neighbors
        self.edge_filter = edge_filter
        self.edge_weights = edge_weights
        self.min_cluster_size = min_cluster_size
        self.norm = norm
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    @single_threaded_blas
    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Cluster the rows of `X`. `y` is ignored."""
        request = Request.checked(self.resolution, self.n_clusters, self.lam, self.min_cluster_size)
        rule = GeneRule.checked(self.gamma, self.n_features, self.feature_weights, "feature")
        settings = Settings.checked(self.norm, self.solver, self.tol, self.max_iter)
        checks.one_of("edge_filter", self.edge_filter, EDGE_FILTERS)
        checks.one_of("edge_weights", self.edge_weights, EDGE_WEIGHTS)
        n_others = checks.whole("n_neighbors", self.n_neighbors, 2) - 1
        data = checks.as_writable(
            validate_data(self, X, dtype=np.float64, order="C", ensure_min_samples=2)
        )
        if self.joint:
            require_joint_memory(*data.shape)

        neighbors = find_neighbors(data, n_others, Search()).lists
        graph = NeighborGraph(neighbors, self.edge_filter, self.edge_weights)
        fusion = Fusion(data, graph, settings, request.min_size)
        result = cluster_jointly(fusion, request, rule) if self.joint else cluster(fusion, request)

        self.labels_, self.attached_ = result.partition
        self.n_clusters_ = int(self.labels_.max()) + 1
        sums = sum_genes(data, np.arange(data.shape[1]), self.labels_, n_groups=self.n_clusters_)
        self.cluster_centers_ = np.ascontiguousarray(sums.group_means)
        selection = result.genes or select_for_clusters(sums, rule)
        self.selected_, self.feature_scores_, self.gamma_ = selection
        self.linkage_ = result.hierarchy.tree.linkage()
        self.n_iter_ = max(int(result.hierarchy.path.n_iter.sum()), 1)
        return self
