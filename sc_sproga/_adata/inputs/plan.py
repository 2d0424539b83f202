"""The choice of a run's input, by the rule in `docs/clustering.md`.

Each setting comes from its argument, else from the prepared graph, else from the default. The
prepared graph is the named one, else that of `pp.neighbors`, else Scanpy's. Its edges are taken if
no argument changes a setting, and otherwise neighbours are searched for.
"""

from collections.abc import Iterator
from typing import NamedTuple

from anndata import AnnData

from ..._result.schema import Record
from ...core.graph.weights import DEFAULT_N_NEIGHBORS
from ...core.neighbors.metric import METRICS
from ...core.neighbors.search import Search
from ..wording import option
from .embeddings import PLAIN_PCS, integrated_embeddings, plain_pcs, result_behind, width_of
from .options import DEFAULT_GRAPH_KEY, InputOptions
from .stored_graph import StoredGraph, Weighting


class _Prepared(NamedTuple):
    named: StoredGraph | None
    """The graph that `neighbors_key` names, or to which the matrix in `obsp` belongs."""
    ours: StoredGraph | None
    """The graph of `pp.neighbors`. A graph that a clustering run stored does not count."""
    scanpys: StoredGraph | None


class EmbeddingPlan(NamedTuple):
    rep: str | None
    """A key of `obsm`, "X" for the genes themselves, or `None` for PCs of our own."""
    n_dimensions: int | None
    named_by: str = "use_rep"
    """The argument or graph that named `rep`, for the error if that embedding is missing."""
    is_plain_pca: bool = False
    """Whether PCs of our own take their axes from all cells, as up to version 0.3."""


class Plan(NamedTuple):
    embedding: EmbeddingPlan
    n_neighbors: int
    search: Search
    balanced_by: str | None
    weighting: Weighting
    guide: StoredGraph | None
    """The prepared graph, whose settings apply wherever no argument is given."""
    edges_from: StoredGraph | None
    """The graph whose edges are taken, unless they turn out not to fit the cells any more."""
    warnings: list[str]
    lost_in_search: list[str]
    """Warnings to give if we search again: properties of the prepared graph that would be lost."""
    is_named: bool
    """Whether the user has named the prepared graph."""


def make_plan(adata: AnnData, options: InputOptions, graph_key: str) -> Plan:
    """`graph_key` is where the run will store its graph."""
    prepared = _prepared(adata, options, graph_key)
    guide = prepared.named or prepared.ours or prepared.scanpys
    embedding = _embedding(adata, options, guide)
    if options.batch_key is not None:
        embedding = _before_correction(adata, embedding, options, graph_key)
    plan = Plan(
        embedding,
        options.n_neighbors or (guide and guide.n_neighbors) or DEFAULT_N_NEIGHBORS,
        _search(options, guide),
        guide.balanced_by if guide else None,
        _weighting(options, guide),
        guide,
        _edges_from(prepared, options, guide, embedding),
        [],
        [] if guide is None else list(_lost_in_search(options, guide)),
        is_named=prepared.named is not None,
    )
    # With batch_key the cells move, so the prepared graph's edges and balance do not apply.
    if options.batch_key is not None:
        lost = [] if guide is None or guide.is_balanced else plan.lost_in_search
        plan = plan._replace(balanced_by=None, edges_from=None, lost_in_search=lost)
    return plan._replace(warnings=list(_warnings(adata, prepared, options, plan)))


def _prepared(adata: AnnData, options: InputOptions, graph_key: str) -> _Prepared:
    named = ours = None
    if options.adjacency is None and options.neighbors_key is not None:
        named = StoredGraph.named(adata, options.neighbors_key)
    elif options.adjacency is None and options.obsp is not None:
        named = StoredGraph.owning(adata, options.obsp)
    if not options.is_preparing:
        ours = StoredGraph.prepared_at(adata, graph_key)
        ours = ours or StoredGraph.prepared_at(adata, DEFAULT_GRAPH_KEY)
    return _Prepared(named, ours, StoredGraph.find(adata, "neighbors"))


def _before_correction(
    adata: AnnData, embedding: EmbeddingPlan, options: InputOptions, graph_key: str
) -> EmbeddingPlan:
    """Return the uncorrected embedding, so that it is not corrected twice.

    Only `use_rep` can ask for a second correction, and only of another run's output.
    """
    if not _is_corrected(adata, embedding.rep):
        return embedding
    result = result_behind(adata, embedding.rep)
    if options.use_rep is not None and graph_key != f"{result}_neighbors":
        return embedding
    record = Record.find(adata, result)
    rep, count = (record.params.use_rep, record.params.n_pcs) if record else (embedding.rep, None)
    if rep == embedding.rep:  # the record is gone, or a run without batches has replaced it
        rep = plain_pcs(adata)
    return EmbeddingPlan(rep, options.n_pcs or count)


def _is_corrected(adata: AnnData, rep: str | None) -> bool:
    return rep == f"{result_behind(adata, rep)}_corrected"


def _embedding(adata: AnnData, options: InputOptions, guide: StoredGraph | None) -> EmbeddingPlan:
    if options.joint:
        return EmbeddingPlan("X", None)
    named_by = "use_rep"
    if options.use_rep is not None:
        rep = options.use_rep
    elif options.picks_genes and options.neighbors_key is None:
        rep = None
    elif guide is None:
        rep = plain_pcs(adata)
    else:
        rep = None if guide.rep == "X" else guide.rep
        named_by = (
            f"The graph adata.uns[{guide.key!r}] was built on an embedding that is gone: use_rep"
        )

    if options.n_pcs:
        has_too_few = rep in PLAIN_PCS and (width_of(adata, rep) or 0) < options.n_pcs
        return EmbeddingPlan(
            None if has_too_few and options.use_rep is None else rep, options.n_pcs, named_by
        )
    inherits = guide is not None and (guide.chose_dimensions or rep == guide.rep)
    return EmbeddingPlan(rep, guide.n_dimensions if guide and inherits else None, named_by)


def _search(options: InputOptions, guide: StoredGraph | None) -> Search:
    metric = options.metric or (guide.metric if guide and guide.metric in METRICS else "euclidean")
    if guide and guide.source == "search" and not options.is_preparing:
        return Search(metric, guide.text("transformer"), guide.count("random_state") or 0)
    return Search(metric, options.transformer, options.random_state)


def _weighting(options: InputOptions, guide: StoredGraph | None) -> Weighting:
    if options.weights is not None:
        return Weighting(options.edge_filter, options.weights, options.phi)
    if guide is None or guide.weighting is None:
        return Weighting(options.edge_filter)
    if options.neighbors_key is not None and options.edge_filter == "local":
        return guide.weighting
    return guide.weighting._replace(edge_filter=options.edge_filter)


def _edges_from(
    prepared: _Prepared, options: InputOptions, guide: StoredGraph | None, embedding: EmbeddingPlan
) -> StoredGraph | None:
    if guide is None:
        return None
    keeps_search = (
        options.n_neighbors in (None, guide.n_neighbors)
        and options.metric in (None, guide.metric)
        and options.transformer in (None, guide.text("transformer"))
    )
    # The user has named this graph, so its edges are used on any embedding.
    if guide is prepared.named:
        return guide if keeps_search else None
    if guide.rep in (None, "X"):
        # The distances of our own searches are checked later, against the genes that were picked.
        has_its_genes = guide.source == "search" or not options.picks_genes
        is_its_layer = options.layer is not None and guide.text("layer") == options.layer
        keeps_embedding = embedding.rep in (None, "X") and (has_its_genes or is_its_layer)
    else:
        keeps_embedding = embedding.rep == guide.rep
    if not (keeps_search and keeps_embedding and options.n_pcs in (None, 0, guide.n_dimensions)):
        return None
    # Our copy of Scanpy's graph may be outdated, so we take the original.
    scanpys = prepared.scanpys
    is_copy = guide.source in ("stored", "given")
    return scanpys if is_copy and scanpys and not _differences(guide, scanpys, options) else guide


def _differences(taken: StoredGraph, other: StoredGraph, options: InputOptions) -> list[str]:
    """Describe how `other` differs from `taken`, in the settings that no argument decides."""

    def embedding_of(graph: StoredGraph) -> str:
        return "the genes" if graph.rep in (None, "X") else repr(graph.rep)

    found = []
    sets_embedding = options.use_rep is not None or options.joint or options.picks_genes
    if not sets_embedding and embedding_of(taken) != embedding_of(other):
        found.append(f"is on {embedding_of(other)}, not {embedding_of(taken)}")
    sets_dimensions = options.n_pcs is not None or options.joint
    is_chosen = taken.chose_dimensions or other.chose_dimensions
    if not sets_dimensions and is_chosen and taken.n_dimensions != other.n_dimensions:
        found.append(f"has {other.n_dimensions or 'all'} dimensions")
    if not options.has_weights and taken.is_search and other.is_search:
        if options.n_neighbors is None and other.n_neighbors not in (None, taken.n_neighbors):
            found.append(f"has {other.n_neighbors} neighbours, not {taken.n_neighbors}")
        if taken.metric != other.metric:
            found.append(f"has the metric {other.metric!r}")
    if not options.has_weights and taken.is_balanced != other.is_balanced:
        found.append(f"is {'' if other.is_balanced else 'not '}balanced between batches")
    if not options.has_weights and taken.is_search != other.is_search:
        found.append("was built in another way")
    return found


def _warnings(
    adata: AnnData, prepared: _Prepared, options: InputOptions, plan: Plan
) -> Iterator[str]:
    guide, scanpys, rep = plan.guide, prepared.scanpys, plan.embedding.rep
    passed_over = [key for key in integrated_embeddings(adata) if key != rep]
    ours = prepared.ours if guide is prepared.ours else None
    if ours and scanpys and (differences := _differences(ours, scanpys, options)):
        yield (
            f"Two prepared graphs disagree. Took {ours.title}, while {scanpys.title} "
            f"{' and '.join(differences)}. Pass neighbors_key='neighbors' for Scanpy's, or "
            f"neighbors_key={ours.key!r} to keep this one."
        )
    is_filtered_by_default = options.edge_filter == "local" and not options.has_weights
    if ours and ours.weighting and is_filtered_by_default and ours.weighting.edge_filter != "local":
        yield (
            f"Took edge_filter='local', while {ours.title} has {ours.weighting.edge_filter!r}. "
            "Pass that as edge_filter to keep it."
        )
    if options.use_rep is not None or options.joint:
        return
    if guide and (layer := guide.text("layer")) and options.layer is None and rep is None:
        yield (
            f"Took the PCs of X, while {guide.title} was built on layers[{layer!r}]. "
            f"Pass layer={layer!r} for those of that layer."
        )
    if guide and options.batch_key is not None and _is_corrected(adata, guide.rep):
        return
    if guide and guide.rep not in (None, "X", rep, *PLAIN_PCS):
        yield (
            f"Took new PCs, as layer, mask_var or n_top_genes asks, while {guide.title} is on "
            f"obsm[{guide.rep!r}]. Pass {option('use_rep', guide.rep)} too, to fuse on that."
        )
    elif rep in (None, *PLAIN_PCS) and passed_over and options.batch_key is None:
        stay = (
            ""
            if rep is None
            else f", or {option('use_rep', rep)} to keep the PCs without this warning"
        )
        yield (
            f"Took plain PCs, while obsm holds what looks like an integrated or a model's "
            f"embedding: {', '.join(map(repr, passed_over))}. "
            f"Pass {option('use_rep', passed_over[0])} to fuse on it{stay}."
        )


def _lost_in_search(options: InputOptions, guide: StoredGraph) -> Iterator[str]:
    remedy = "To keep that, build the graph again with its own tool, on these cells and settings."
    if guide.is_balanced and guide.balanced_by is None:
        yield (
            f"Searched for neighbours without regard to batches, while {guide.title} is balanced "
            f"between batches that are in no column of obs. {remedy} Or pass {option('batch_key')}."
        )
    elif not guide.is_search:
        if options.use_rep in (None, guide.rep) and not options.joint:
            yield (
                f"Searched for neighbours in one embedding, while {guide.title} was built in a "
                f"way that sc_sproga cannot repeat. {remedy}"
            )
    elif guide.metric not in METRICS and options.metric is None:
        yield (
            f"Searched for neighbours by Euclidean distance, while {guide.title} has the metric "
            f"{guide.metric!r}. {remedy}"
        )
