"""The choice of a run's input, by the rule in `docs/inputs.md`. Nothing here sees an AnnData.

Each setting comes from its argument, else from the prepared graph, else from the default. The
prepared graph is the named one, else that of `pp.neighbors`, else Scanpy's. Its edges are taken if
no argument changes a setting, and otherwise neighbours are searched for.
"""

from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple, Protocol

from ...core.graph.weights import DEFAULT_N_NEIGHBORS
from ...core.neighbors.metric import METRICS
from ...core.neighbors.search import Search
from ..wording import option
from .embeddings import PLAIN_PCS
from .options import InputOptions
from .prepared import Prepared, PreparedGraph, Weighting

# A stored graph is searched again if less than this share of its edges is left between distinct
# cells. One that no search can repeat is kept down to the second share.
_INTACT_SHARE, _USABLE_SHARE = 0.9, 0.5


class EmbeddingPlan(NamedTuple):
    rep: str | None
    """A key of `obsm`, "X" for the genes themselves, or `None` for PCs of our own."""
    n_dimensions: int | None
    named_by: str = "use_rep"
    """Where `rep` came from, for the error if it is missing."""


class Plan(NamedTuple):
    embedding: EmbeddingPlan
    n_neighbors: int
    search: Search
    balanced_by: str | None
    weighting: Weighting
    guide: PreparedGraph | None
    """The prepared graph, which lent its settings."""
    edges_from: PreparedGraph | None
    """The graph whose edges are taken, unless they turn out not to fit the cells any more."""
    warnings: list[str]
    lost_in_search: list[str]
    """Further warnings for the case of a search: what it cannot carry over."""


class GraphState(Protocol):
    """What is left of a stored graph among the cells of a run, measured when it is asked."""

    @property
    def has_distances(self) -> bool: ...

    @property
    def share_left(self) -> float:
        """Of the edges that those cells would have in a whole graph."""

    @property
    def share_between_distinct_cells(self) -> float:
        """Likewise, without the edges that copies of a cell take up."""

    @property
    def is_of_other_cells(self) -> bool:
        """Whether we searched for it among another number of cells."""

    @property
    def is_of_other_values(self) -> bool:
        """Whether we searched for it in an embedding that has changed since."""

    @property
    def is_foreign_and_balanced(self) -> bool: ...


class Reason(Enum):
    """Why a stored graph is kept, or why neighbours are searched for."""

    FITS = auto()
    NO_GRAPH = auto()
    RESTRICTED = auto()
    THINNED = auto()
    OTHER_CELLS = auto()
    OTHER_VALUES = auto()


def choose_graph(
    state: GraphState | None, *, is_named: bool, is_repeatable: bool, is_restricted: bool
) -> Reason:
    """The one decision on a stored graph's edges. They are taken if they fit."""
    if state is None:
        return Reason.NO_GRAPH
    if not state.has_distances:
        is_usable = is_named or not is_restricted or state.share_left >= _USABLE_SHARE
        return Reason.FITS if is_usable else Reason.THINNED
    if not is_restricted and (is_named or not is_repeatable):
        return Reason.FITS
    if not is_repeatable:
        return Reason.FITS if state.share_left >= _USABLE_SHARE else Reason.THINNED
    if is_restricted:
        return Reason.RESTRICTED
    if state.is_of_other_cells:
        return Reason.OTHER_CELLS
    if state.is_of_other_values:
        return Reason.OTHER_VALUES
    # A batch of a few cells, and a tool's own trimming, leave a balanced graph short of edges.
    least = _USABLE_SHARE if state.is_foreign_and_balanced else _INTACT_SHARE
    return Reason.FITS if state.share_between_distinct_cells >= least else Reason.THINNED


def warnings_of_search(plan: Plan, options: InputOptions, reason: Reason) -> Iterator[str]:
    yield from plan.lost_in_search
    graph = plan.edges_from
    if reason is not Reason.OTHER_VALUES or graph is None or graph.rep not in (None, "X"):
        return
    if not (options.picks_genes or options.joint or graph.layer is not None):
        yield (
            f"Searched for neighbours again, since {graph.title} was built on other genes or "
            f"values than the PCs of this run. Pass neighbors_key={graph.key!r} to keep its edges."
        )


def make_plan(prepared: Prepared, options: InputOptions) -> Plan:
    guide = prepared.named or prepared.ours or prepared.scanpys
    embedding = _embedding(prepared, options, guide)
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
    )
    if options.batch_key is not None:  # it decides the balance, and moves the cells
        lost = [] if guide is None or guide.is_balanced else plan.lost_in_search
        plan = plan._replace(balanced_by=None, edges_from=None, lost_in_search=lost)
    return plan._replace(warnings=list(_warnings(prepared, options, plan)))


def _embedding(
    prepared: Prepared, options: InputOptions, guide: PreparedGraph | None
) -> EmbeddingPlan:
    if options.joint:
        return EmbeddingPlan("X", None)
    named_by = "use_rep"
    if options.use_rep is not None:
        rep = options.use_rep
    elif options.picks_genes and options.neighbors_key is None:
        rep = None
    elif guide is None:
        rep = prepared.pcs
    else:
        rep = None if guide.rep == "X" else guide.rep
        named_by = (
            f"The graph adata.uns[{guide.key!r}] was built on an embedding that is gone: use_rep"
        )

    if options.n_pcs:
        has_too_few = rep in PLAIN_PCS and prepared.widths.get(rep, 0) < options.n_pcs
        return EmbeddingPlan(
            None if has_too_few and options.use_rep is None else rep, options.n_pcs, named_by
        )
    inherits = guide is not None and (guide.chose_dimensions or rep == guide.rep)
    return EmbeddingPlan(rep, guide.n_dimensions if guide and inherits else None, named_by)


def _search(options: InputOptions, guide: PreparedGraph | None) -> Search:
    metric = options.metric or (guide.metric if guide and guide.metric in METRICS else "euclidean")
    if guide and guide.source == "search" and not options.is_preparing:
        return Search(metric, guide.transformer, guide.random_state)
    return Search(metric, options.transformer, options.random_state)


def _weighting(options: InputOptions, guide: PreparedGraph | None) -> Weighting:
    if options.weights is not None:
        return Weighting(options.edge_filter, options.weights, options.phi)
    if guide is None or guide.weighting is None:
        return Weighting(options.edge_filter)
    if options.neighbors_key is not None and options.edge_filter == "local":
        return guide.weighting
    return guide.weighting._replace(edge_filter=options.edge_filter)


def _edges_from(
    prepared: Prepared, options: InputOptions, guide: PreparedGraph | None, embedding: EmbeddingPlan
) -> PreparedGraph | None:
    if guide is None:
        return None
    keeps_search = (
        options.n_neighbors in (None, guide.n_neighbors)
        and options.metric in (None, guide.metric)
        and options.transformer in (None, guide.transformer)
    )
    if guide is prepared.named:  # its edges were asked for, whatever the cells are fused on
        return guide if keeps_search else None
    if guide.rep in (None, "X"):
        # The distances of our own searches are checked later, against the genes that were picked.
        has_its_genes = guide.source == "search" or not options.picks_genes
        is_its_layer = guide.layer is not None and guide.layer == options.layer
        keeps_embedding = embedding.rep in (None, "X") and (has_its_genes or is_its_layer)
    else:
        keeps_embedding = embedding.rep == guide.rep
    if not (keeps_search and keeps_embedding and options.n_pcs in (None, 0, guide.n_dimensions)):
        return None
    # A copy of Scanpy's graph gives way to the original, which may have been computed again.
    scanpys = prepared.scanpys
    is_copy = guide.source in ("stored", "given")
    return scanpys if is_copy and scanpys and not _differences(guide, scanpys, options) else guide


def _differences(taken: PreparedGraph, other: PreparedGraph, options: InputOptions) -> list[str]:
    """What `other` has instead of `taken`, in the settings that no argument decides."""

    def embedding_of(graph: PreparedGraph) -> str:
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


def _warnings(prepared: Prepared, options: InputOptions, plan: Plan) -> Iterator[str]:
    guide, scanpys, rep = plan.guide, prepared.scanpys, plan.embedding.rep
    passed_over = [key for key in prepared.integrated if key != rep]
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
    if guide and guide.layer is not None and options.layer is None and rep is None:
        yield (
            f"Took the PCs of X, while {guide.title} was built on layers[{guide.layer!r}]. "
            f"Pass layer={guide.layer!r} for those of that layer."
        )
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


def _lost_in_search(options: InputOptions, guide: PreparedGraph) -> Iterator[str]:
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
