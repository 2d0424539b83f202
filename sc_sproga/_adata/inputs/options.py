"""The arguments that pick a run's cells, genes, embedding and graph."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from ...core import checks
from ...core.graph.weights import EDGE_FILTERS, EDGE_WEIGHTS
from ...core.neighbors.metric import METRICS
from ...core.neighbors.search import TRANSFORMERS
from ..matrix.expression import GeneMask
from ..slots import lookup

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
    n_top_genes: int | None = None
    n_neighbors: int | None = None
    edge_filter: str | None = "local"
    neighbors_key: str | None = None
    obsp: str | None = None
    adjacency: Any = None
    random_state: int = 0
    batch_key: Any = None
    weights: str | None = None
    """Only `pp.neighbors` sets the options from here on. Other tools take them from its graph."""
    phi: float | None = None
    metric: str | None = None
    transformer: str | None = None

    def __post_init__(self) -> None:
        checks.optional_whole("n_pcs", self.n_pcs, 0)
        checks.optional_whole("n_top_genes", self.n_top_genes)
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
        """Whether the user has chosen genes or a layer, which stored PCs and graphs may not
        reflect.
        """
        return self.layer is not None or self.mask_var is not ... or self.n_top_genes is not None


def unless_default(n_top_genes: int) -> int | None:
    """Treat the default number of genes as not given. Some released signatures have no `None`."""
    return None if checks.whole("n_top_genes", n_top_genes) == DEFAULT_N_TOP_GENES else n_top_genes


class Restriction(NamedTuple):
    cells: np.ndarray
    prefix: str
    labels: pd.Categorical
    column: str

    @classmethod
    def checked(cls, adata: AnnData, restrict_to: Any) -> Self:
        is_pair = isinstance(restrict_to, Sequence) and len(restrict_to) == 2
        if not is_pair or np.ndim(restrict_to[1]) != 1 or not len(restrict_to[1]):
            raise ValueError(
                "restrict_to must be a column of adata.obs and a list of its values, such as "
                f"('sproga', ['0', '3']), not {restrict_to!r}."
            )
        column, values = restrict_to[0], [str(value) for value in restrict_to[1]]
        labels = pd.Categorical(lookup(adata, "obs", column, "restrict_to"))
        labels = labels.remove_unused_categories().rename_categories(str)
        if unknown := [value for value in values if value not in labels.categories]:
            raise ValueError(
                f"restrict_to: no cell has {unknown[0]!r} in adata.obs[{column!r}]. "
                f"Its values include {list(labels.categories[:12])}."
            )
        return cls(np.asarray(labels.isin(values)), "-".join(values) + ",", labels, column)
