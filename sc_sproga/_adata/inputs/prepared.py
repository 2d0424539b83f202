"""A plain description of what the user has prepared: embeddings, and graphs with their settings."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from anndata import AnnData

from .embeddings import integrated_embeddings, plain_pcs, widths
from .options import DEFAULT_GRAPH_KEY, DEFAULT_N_PCS, InputOptions
from .stored_graph import GraphEntry

_METRIC_SYNONYMS = {"l2": "euclidean", "angular": "cosine"}


class Weighting(NamedTuple):
    """How neighbour lists become a weighted graph."""

    edge_filter: str | None
    weights: str = "unit"
    phi: float | None = None


@dataclass(frozen=True)
class PreparedGraph:
    """The settings of a stored graph. `None` stands for one that it does not note."""

    key: str
    rep: str | None = None
    """A key of `obsm`, "X" for the genes themselves, or `None` for PCs of our own."""
    n_dimensions: int | None = None
    chose_dimensions: bool = False
    """Whether `n_dimensions` was a choice, and not merely the width of the embedding."""
    layer: str | None = None
    n_neighbors: int | None = None
    metric: str = "euclidean"
    is_balanced: bool = False
    balanced_by: str | None = None
    """The column of `obs` with the batches, if the graph notes it and it is still there."""
    is_search: bool = True
    """Whether it came from a search in one embedding, unlike Seurat's, Squidpy's and muon's."""
    source: str | None = None
    """Only our graphs have this and the rest: "search", "stored" or "given"."""
    weighting: Weighting | None = None
    transformer: str | None = None
    random_state: int = 0

    @property
    def title(self) -> str:
        if self.source is not None:
            return f"the graph of sc_sproga.pp.neighbors (uns[{self.key!r}])"
        return f"Scanpy's graph (uns[{self.key!r}])"


@dataclass(frozen=True)
class Prepared:
    named: PreparedGraph | None = None
    """The graph that `neighbors_key` names, or to which the matrix in `obsp` belongs."""
    ours: PreparedGraph | None = None
    """That of `pp.neighbors`. What a clustering run left behind was not prepared."""
    scanpys: PreparedGraph | None = None
    widths: Mapping[str, int] = field(default_factory=dict)
    """Of every matrix in `obsm`."""
    pcs: str | None = None
    integrated: tuple[str, ...] = ()


def read_prepared(adata: AnnData, options: InputOptions, graph_key: str) -> Prepared:
    """`graph_key` is where the run will store its graph."""
    named = None
    if options.adjacency is None and options.neighbors_key is not None:
        named = GraphEntry.named(adata, options.neighbors_key)
    elif options.adjacency is None and options.obsp is not None:
        named = GraphEntry.owning(adata, options.obsp)
    ours = GraphEntry.prepared_at(adata, graph_key) or GraphEntry.prepared_at(
        adata, DEFAULT_GRAPH_KEY
    )
    if options.is_preparing:
        ours = None
    entries = named, ours, GraphEntry.find(adata, "neighbors")
    named_graph, our_graph, scanpys = (_describe(entry) if entry else None for entry in entries)
    return Prepared(
        named_graph,
        our_graph,
        scanpys,
        widths(adata),
        plain_pcs(adata),
        integrated_embeddings(adata),
    )


def _describe(entry: GraphEntry) -> PreparedGraph:
    metric = entry.text("metric") if entry.params.get("metric") is not None else "euclidean"
    weighting = None
    if entry.is_ours:
        edge_filter = entry.text("edge_filter") or "local"
        weighting = Weighting(
            None if edge_filter == "none" else edge_filter,
            entry.text("weights") or "unit",
            entry.param("phi"),
        )
    return PreparedGraph(
        entry.key,
        entry.rep,
        entry.n_dimensions,
        _chose_dimensions(entry),
        entry.text("layer"),
        entry.count("n_neighbors"),
        "custom" if metric is None else _METRIC_SYNONYMS.get(metric, metric),
        entry.is_balanced,
        entry.balanced_by,
        entry.is_search,
        entry.text("source") if entry.is_ours else None,
        weighting,
        entry.text("transformer"),
        entry.count("random_state") or 0,
    )


def _chose_dimensions(entry: GraphEntry) -> bool:
    if not entry.is_ours or entry.rep == "X":
        return entry.rep != "X" and bool(entry.count("n_pcs"))
    adata = entry.adata
    if entry.rep is None:
        return entry.n_dimensions not in (DEFAULT_N_PCS, adata.n_vars, adata.n_obs - 1)
    return entry.n_dimensions != widths(adata).get(entry.rep)
