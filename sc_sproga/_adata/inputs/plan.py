"""Which embedding and which graph a run uses: the four rules of `docs/from_leiden.md`.

The decision is taken here, once, from the arguments and what is known of the stored graphs.
"""

from typing import NamedTuple

from anndata import AnnData

from ...core.graph.search import Search
from ...core.graph.weights import DEFAULT_N_NEIGHBORS
from .graph_entry import GraphEntry
from .options import DEFAULT_GRAPH_KEY, InputOptions


class EmbeddingPlan(NamedTuple):
    rep: str | None
    """A key of `obsm`, "X" for the genes themselves, or `None` for PCs of our own."""
    n_dimensions: int | None
    named_by: str = "use_rep"
    """Where `rep` came from, for the error if it is missing."""


class Weighting(NamedTuple):
    """How neighbour lists become a weighted graph."""

    edge_filter: str | None
    weights: str = "unit"
    phi: float | None = None
    prepared: bool | None = None
    """Whether the graph counts as made by `pp.neighbors`, and so guides later runs."""


class Plan(NamedTuple):
    """The embedding, and the sources of the graph in the order in which they are tried."""

    embedding: EmbeddingPlan
    named: GraphEntry | None
    """Rule 1, for `neighbors_key`. A matrix in `adjacency` or `obsp` comes before even this."""
    earlier_searches: list[GraphEntry]
    """Rule 2: taken if their distances still hold."""
    stored: GraphEntry | None
    """Rule 3: taken unless subsetting has thinned it."""
    n_neighbors: int
    """Rule 4: the size of a neighbourhood in a new search."""
    search: Search
    weighting: Weighting
    restricted: bool
    """With `restrict_to`, every graph that has distances is rebuilt on the subset."""


def make_plan(adata: AnnData, options: InputOptions, graph_key: str, *, restricted: bool) -> Plan:
    """`graph_key` is where the run will store its graph; `restricted` means `restrict_to`."""
    found = {
        key: GraphEntry.find(adata, key) for key in (graph_key, DEFAULT_GRAPH_KEY, "neighbors")
    }
    ours = [entry for entry in found.values() if entry and entry.is_ours]
    scanpys = found["neighbors"]
    if scanpys and not _agrees(scanpys, options):
        scanpys = None

    # The guide is the graph whose settings fill in the arguments left unset. A graph that a
    # clustering run left behind never guides, so that a result does not depend on earlier runs.
    named, guide = None, scanpys
    if options.adjacency is None and options.obsp is None:
        if options.neighbors_key is not None:
            named = GraphEntry.named(adata, options.neighbors_key)
        prepared = next((entry for entry in ours if _is_prepared_for(entry, options)), None)
        guide = named or prepared or scanpys

    stored = guide
    if guide and guide.param("source") in ("stored", "given"):
        stored = scanpys or guide  # it was prepared from Scanpy's graph, which may be newer
    if stored and not (stored.is_ours or stored.is_plain_search):
        ours = []  # no search of ours stands for that graph
    if stored and stored.param("source") == "search":
        stored = None  # it is among the earlier searches, and must pass their test
    if restricted:
        ours, stored = [], None

    n_neighbors = options.n_neighbors or (guide and guide.count("n_neighbors"))
    return Plan(
        _plan_embedding(adata, options, guide),
        named,
        ours,
        stored,
        int(n_neighbors or DEFAULT_N_NEIGHBORS),
        _plan_search(options, guide),
        _plan_weighting(options, guide, graph_key),
        restricted,
    )


def _agrees(entry: GraphEntry, options: InputOptions) -> bool:
    """Whether the arguments ask for nothing that the stored graph is not."""
    rep = "X" if options.joint else options.use_rep
    wants_own_genes = rep in (None, "X") and options.picks_genes
    is_on_own_genes = entry.is_ours and entry.rep in (None, "X")
    return (
        rep in (None, entry.rep)
        and (is_on_own_genes or not wants_own_genes)
        and options.n_neighbors in (None, entry.count("n_neighbors"))
        and options.metric in (None, entry.text("metric") or "euclidean")
        and options.transformer in (None, entry.text("transformer"))
        and options.n_pcs in (None, 0, entry.n_dimensions)
    )


def _is_prepared_for(entry: GraphEntry, options: InputOptions) -> bool:
    """Whether `pp.neighbors` made this graph, and the arguments of a later tool fit it."""
    return (
        options.weights is None  # else the caller is `pp.neighbors`, which starts afresh
        and bool(entry.param("prepared"))
        and entry.param("edge_filter") == (options.edge_filter or "none")
        and _agrees(entry, options)
    )


def _plan_embedding(
    adata: AnnData, options: InputOptions, guide: GraphEntry | None
) -> EmbeddingPlan:
    if options.joint:
        return EmbeddingPlan("X", None)
    if guide and guide.rep != "X" and options.use_rep in (None, guide.rep):
        gone = f"The graph adata.uns[{guide.key!r}] was built on an embedding that is gone: use_rep"
        named_by = "use_rep" if options.use_rep else gone
        return EmbeddingPlan(guide.rep, options.n_pcs or guide.n_dimensions, named_by)
    if options.use_rep is None and guide is None and not options.picks_genes:
        pcs = adata.obsm.get("X_pca")
        if pcs is not None and pcs.shape[1] >= (options.n_pcs or 0):
            return EmbeddingPlan("X_pca", options.n_pcs)
    return EmbeddingPlan(options.use_rep, options.n_pcs)


def _plan_search(options: InputOptions, guide: GraphEntry | None) -> Search:
    if options.weights is None and guide and guide.is_ours and guide.param("source") == "search":
        return Search(
            str(guide.text("metric")), guide.text("transformer"), guide.count("random_state") or 0
        )
    return Search(options.metric or "euclidean", options.transformer, options.random_state)


def _plan_weighting(options: InputOptions, guide: GraphEntry | None, graph_key: str) -> Weighting:
    if options.weights is not None:
        return Weighting(options.edge_filter, options.weights, options.phi, prepared=True)
    if guide is None or not guide.is_ours:
        return Weighting(options.edge_filter)
    is_default_filter = options.edge_filter == "local"
    edge_filter = guide.param("edge_filter") if is_default_filter else options.edge_filter
    return Weighting(
        None if edge_filter == "none" else edge_filter,
        guide.param("weights"),
        guide.param("phi"),
        guide.param("prepared") if guide.key == graph_key else None,
    )
