"""The arguments that pick a run's genes, embedding and graph."""

from dataclasses import dataclass
from typing import Any

from ...core import checks
from ...core.graph.weights import EDGE_FILTERS, EDGE_WEIGHTS
from ...core.neighbors.metric import METRICS
from ...core.neighbors.search import TRANSFORMERS
from ..matrix.expression import GeneMask

DEFAULT_GRAPH_KEY = "sproga_neighbors"
DEFAULT_N_TOP_GENES = 2000
DEFAULT_N_PCS = 50


@dataclass(frozen=True)
class InputOptions:
    """The arguments that pick the input, under their public names."""

    use_rep: str | None = None
    n_pcs: int | None = None
    layer: str | None = None
    mask_var: GeneMask = ...
    n_top_genes: int = DEFAULT_N_TOP_GENES
    n_neighbors: int | None = None
    edge_filter: str | None = "local"
    neighbors_key: str | None = None
    obsp: str | None = None
    adjacency: Any = None
    random_state: int = 0
    batch_key: Any = None
    weights: str | None = None
    """Only `pp.neighbors` sets this and the rest. Other tools inherit them from its graph."""
    phi: float | None = None
    metric: str | None = None
    transformer: str | None = None

    def __post_init__(self) -> None:
        checks.optional_whole("n_pcs", self.n_pcs, 0)
        checks.whole("n_top_genes", self.n_top_genes)
        checks.optional_whole("n_neighbors", self.n_neighbors, 2)
        checks.whole("random_state", self.random_state, 0)
        checks.one_of("edge_filter", self.edge_filter, EDGE_FILTERS)
        checks.one_of("metric", self.metric, (*METRICS, None))
        checks.one_of("transformer", self.transformer, TRANSFORMERS)
        if self.weights is not None:
            checks.one_of("weights", self.weights, EDGE_WEIGHTS)
        checks.at_most_one(obsp=self.obsp, neighbors_key=self.neighbors_key)
        for name in ("adjacency", "obsp"):
            checks.at_most_one(
                **{
                    name: getattr(self, name),
                    "metric or transformer": self.metric or self.transformer,
                }
            )
            checks.at_most_one(**{name: getattr(self, name), "n_neighbors": self.n_neighbors})
        if self.batch_key is not None and self.has_weights:
            raise ValueError(
                "batch_key builds a new graph on the corrected embedding, so it cannot be combined "
                "with the graph in adjacency or obsp. Pass only one of them."
            )
        if self.use_rep == "X" and self.n_pcs:
            raise ValueError("use_rep='X' fuses on the genes themselves, so leave n_pcs unset.")
        if self.n_pcs == 0 and self.use_rep not in (None, "X"):
            raise ValueError(f"n_pcs=0 means X, but use_rep is {self.use_rep!r}. Pass only one.")

    @property
    def joint(self) -> bool:
        return self.use_rep == "X" or self.n_pcs == 0

    @property
    def is_preparing(self) -> bool:
        """Whether the caller is `pp.neighbors`."""
        return self.weights is not None

    @property
    def has_weights(self) -> bool:
        return self.adjacency is not None or self.obsp is not None

    @property
    def picks_genes(self) -> bool:
        """Whether a matrix is asked for that stored PCs and graphs cannot be known to reflect."""
        usual_mask = self.mask_var is ... and self.n_top_genes == DEFAULT_N_TOP_GENES
        return self.layer is not None or not usual_mask
