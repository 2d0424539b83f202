"""Reading what `plan` has chosen: the genes, the embedding and the graph of a run."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from ...core import checks
from ...core.batches.correction import Correction, correct
from ...core.fusion import require_run_memory
from ...core.genes.selection import top
from ...core.graph.weights import CellGraph, GivenGraph, NeighborGraph
from ...core.joint import require_joint_memory
from ..batches import Batches
from ..matrix import storage
from ..matrix.components import balanced_components
from ..matrix.expression import Expression, chosen_genes
from ..matrix.values import describe, gene_dispersions
from ..slots import Changes, lookup, without_none
from ..wording import listing
from .edges import Edges, given_edges, prepared_edges, searched_edges
from .embeddings import width_of
from .options import DEFAULT_N_PCS, DEFAULT_N_TOP_GENES, InputOptions
from .plan import EmbeddingPlan, Plan, make_plan
from .stored_graph import StoredGraph, graph_changes
from .workers import run_on_dask


class Embedding(NamedTuple):
    """What is fused: `rep` is a key of `obsm`, "X" for the genes, or `None` for our own PCs."""

    values: np.ndarray
    rep: str | None
    n_cells_for_axes: int | None = None
    """The size of the sample that gave the axes of our own PCs, if a sample did."""


class Inputs(NamedTuple):
    expression: Expression
    kind: str
    """The kind of values in `expression`."""
    embedding: Embedding
    graph: CellGraph
    graph_key: str
    graph_params: dict[str, Any]
    graph_origin: str
    displaced: StoredGraph | None
    """The prepared graph in whose place this one will be stored."""
    batches: Batches | None
    correction: Correction | None

    @property
    def fused(self) -> np.ndarray:
        return self.embedding.values if self.correction is None else self.correction.embedding

    def graph_slots(self, key: str) -> Changes:
        """The slots of the graph. Call this last: they are large, and share the graph's arrays.

        If the run computed PCs, the graph's entry points to `obsm[key + "_pcs"]`.
        """
        params = self.graph_params
        if self.own_pcs is not None and params["use_rep"] == "X":
            params = params | {"use_rep": f"{key}_pcs", "n_pcs": params["n_dimensions"]}
        return graph_changes(
            self.graph_key, self.graph, params, self.expression.cells, self.displaced
        )

    @property
    def graph_note(self) -> dict[str, Any]:
        """The fields by which a result finds this graph again, and recognises it."""
        names = ("n_neighbors", "n_dimensions", "metric", "rep", "total_length", "searched_on")
        return {"key": self.graph_key} | without_none(
            {name: self.graph_params.get(name) for name in names}
        )

    @property
    def own_pcs(self) -> np.ndarray | None:
        """The embedding, if it was computed here and is more than a copy of a few genes."""
        values, rep = self.embedding.values, self.embedding.rep
        return values if rep is None and values.shape[1] < len(self.expression.genes) else None

    @property
    def facts(self) -> dict[str, Any]:
        """What was used, for the stored result, with the line of the log as its `summary`."""
        params, rep = self.graph_params, self.embedding.rep
        if rep in (None, "X"):
            matrix = self.expression.name.removeprefix("adata.")
            rep = matrix if self.own_pcs is None else f"new PCs of {matrix}"
        is_given = params["source"] == "given"
        facts = {
            "embedding": rep,
            "n_dimensions": params["n_dimensions"],
            "n_cells_for_axes": self.embedding.n_cells_for_axes,
            "graph": self.graph_origin,
            "n_neighbors": params["n_neighbors"],
            "metric": None if is_given else params["metric"],
            "balanced_by": params["balanced_by"],
            "edge_filter": None if is_given else params["edge_filter"] or "none",
        }
        summary = f"Fused on {rep} ({params['n_dimensions']:,} dimensions), "
        if self.batches and len(self.batches.names) > 1:
            columns = " and ".join(self.batches.columns)
            summary += f"corrected for {len(self.batches.names):,} batches of {columns}, "
        summary += f"with {facts['graph']}"
        summary += ", as given" if is_given else f" of {params['n_neighbors']} neighbours"
        if facts["metric"] not in (None, "euclidean"):
            summary += f" by {facts['metric']} distance"
        if params["balanced"]:
            summary += f", balanced by {params['balanced_by'] or 'batch'}"
        return without_none(facts) | {"summary": summary}


def read_inputs(
    adata: AnnData,
    options: InputOptions,
    graph_key: str,
    cells: np.ndarray | None = None,
    populations: np.ndarray | None = None,
) -> Inputs:
    """Check and read everything that a run needs, and change nothing.

    `populations` gives each of the `cells` its cell type, if an earlier run has already matched the
    types across the batches.
    """
    expression = Expression.of(adata, options.layer, cells)
    cells = expression.cells
    batches = (
        None if options.batch_key is None else Batches.checked(adata, options.batch_key, cells)
    )
    if batches and len(batches.names) == 1:
        options = replace(options, batch_key=None)
    edges = given_edges(adata, options, cells)
    plan = make_plan(adata, options, graph_key)
    expression = replace(expression, batches=batches.codes if batches else None)
    expression = _genes_of_run(adata, expression, options)
    if options.joint:
        require_joint_memory(*expression.shape)
    contents = describe(adata, options.layer, expression.values)
    contents.warn_unless_logarithms(expression.name)
    width = plan.embedding.n_dimensions or width_of(adata, plan.embedding.rep)
    require_run_memory(
        expression.shape[0], width or min(DEFAULT_N_PCS, expression.shape[1]), plan.n_neighbors
    )
    embedding = read_embedding(adata, plan.embedding, cells, lambda: expression)
    X = embedding.values
    if embedding.rep is not None and (options.n_pcs or 0) > X.shape[1]:
        raise ValueError(
            f"n_pcs={options.n_pcs}, but adata.obsm[{embedding.rep!r}] has only "
            f"{X.shape[1]} columns. Lower n_pcs, or compute more."
        )
    for message in plan.warnings:
        checks.warn(message)
    correction = None if batches is None else _corrected(X, batches, populations)
    fused = embedding
    if correction and options.batch_key is not None:
        X = correction.embedding
        fused = Embedding(X, graph_key.removesuffix("_neighbors") + "_corrected")

    edges = edges or prepared_edges(plan, options, X, cells)
    if edges is None:
        is_dask = any(
            map(storage.is_dask, (expression.matrix, adata.obsm.get(embedding.rep or "")))
        )
        search = plan.search._replace(runner=run_on_dask if is_dask else None)
        edges = searched_edges(adata, plan, X, cells, search)

    graph, params = _graph_of(edges, plan, fused)
    params["layer"] = options.layer if embedding.rep in (None, "X") else None
    displaced = None if options.is_preparing else StoredGraph.prepared_at(adata, graph_key)
    guide = plan.guide
    is_unchanged = (
        displaced is not None
        and guide is not None
        and displaced.key == graph_key == guide.key
        and edges.graph is not None
        and cells.all()
        and (embedding.rep, X.shape[1]) == (guide.rep, guide.n_dimensions)
        and plan.weighting == guide.weighting
    )
    params["prepared"] = (options.is_preparing or is_unchanged) or None
    displaced = None if is_unchanged else displaced
    return Inputs(
        expression,
        contents.kind,
        embedding,
        graph,
        graph_key,
        params,
        edges.origin,
        displaced,
        batches,
        correction,
    )


def _genes_of_run(adata: AnnData, expression: Expression, options: InputOptions) -> Expression:
    """The genes in `mask_var`, else the highly variable genes, else the most dispersed."""
    mask_var, count = options.mask_var, options.n_top_genes
    if mask_var is ... and "highly_variable" in adata.var:
        mask_var = "highly_variable"
    if mask_var is not ...:
        chosen = expression if mask_var is None else expression.only(chosen_genes(adata, mask_var))
        if count is not None and min(count, adata.n_vars) != len(chosen.genes):
            source = "mask_var" if options.mask_var is not ... else "var['highly_variable']"
            checks.warn(
                f"n_top_genes={count} has no effect, since {source} gives {len(chosen.genes):,} "
                "genes. To mark another number, pass n_top_genes to sc_sproga.pp.prepare."
            )
        return chosen
    if (count := count or DEFAULT_N_TOP_GENES) >= adata.n_vars:
        return expression
    scores = gene_dispersions(describe(adata, options.layer, expression.values), expression)
    return expression if scores is None else expression.only(top(scores, count))


def read_embedding(
    adata: AnnData, plan: EmbeddingPlan, cells: np.ndarray, expression: Callable[[], Expression]
) -> Embedding:
    """The embedding of the cells in the mask `cells`. Only some plans need the `expression`."""
    rep = plan.rep
    if rep == "X":
        return Embedding(expression().dense(), rep)
    if rep is None:
        count = plan.n_dimensions or DEFAULT_N_PCS
        if plan.is_plain_pca:
            return Embedding(expression().principal_components(count), None)
        values, n_sampled = balanced_components(expression(), count)
        return Embedding(values, None, n_sampled)
    values = checks.matrix(f"adata.obsm[{rep!r}]", lookup(adata, "obsm", rep, plan.named_by))
    values = values if cells.all() else values[cells]
    return Embedding(np.ascontiguousarray(values[:, : plan.n_dimensions]), rep)


def _corrected(X: np.ndarray, batches: Batches, populations: np.ndarray | None) -> Correction:
    if len(batches.names) == 1:
        nothing = np.zeros(1), np.zeros(1, np.int64), np.zeros(1, bool)
        return Correction(X, *nothing, [], np.zeros(len(X), np.int32))
    correction = correct(X, batches.codes, populations)
    linked, is_lone = correction.linked, correction.is_lone
    if is_lone.any() and not is_lone.all():
        checks.warn(
            f"The batch(es) {listing(batches.names[is_lone])} each hold one population that the "
            "mixed batches lack, as a sorted sample does. Nothing shows their offset from those, "
            "so they stay where they are. If they hold the same type as some cells there, "
            "integrate with Harmony or scVI."
        )
        linked = np.where(is_lone, -1, linked)
    groups = [batches.names[linked == number] for number in pd.unique(linked[linked >= 0])]
    if len(groups) > 1:
        examples = " | ".join(
            ", ".join(names[:3]) + ", …" * (len(names) > 3) for names in groups[:4]
        )
        checks.warn(
            f"The batches fall into {len(groups):,} groups that share no population ({examples}). "
            "Between those, a batch effect cannot be told from a difference of cell types, so "
            "nothing was joined. If they hold the same types, integrate them with Harmony "
            "or scVI."
        )
    return correction


def _graph_of(edges: Edges, plan: Plan, embedding: Embedding) -> tuple[CellGraph, dict[str, Any]]:
    """The graph, and the `params` of its entry."""
    X, taken = embedding.values, edges.graph
    graph: CellGraph
    if edges.source == "given":
        graph = GivenGraph.of(edges.matrix, X)
        params: dict[str, Any] = {"n_neighbors": len(graph.graph.indices) // len(X) + 1}
    else:
        graph = NeighborGraph(edges.matrix, *plan.weighting)
        params = plan.weighting._asdict() | {
            "edge_filter": plan.weighting.edge_filter or "none",
            "n_neighbors": int(np.diff(edges.matrix.indptr).max()) + 1,
            "recall": edges.recall,
            "searched_on": edges.searched_on,
            "total_length": float(f"{edges.matrix.data.sum(dtype=np.float64):.9g}"),
            "transformer": plan.search.transformer if edges.source == "search" else None,
            "is_search": None if taken is None or taken.is_search else False,
        }
    balanced_by = plan.balanced_by if taken or edges.source == "search" else None
    return graph, params | {
        "method": "umap",  # what sc.tl.umap expects; it takes the weights as they are
        "metric": taken.metric if taken and taken.metric != "custom" else plan.search.metric,
        "use_rep": embedding.rep or "X",
        "n_pcs": X.shape[1] if embedding.rep not in (None, "X") else None,
        "random_state": plan.search.random_state,
        "rep": embedding.rep,
        "n_dimensions": X.shape[1],
        "n_cells": len(X),
        "source": edges.source,
        "balanced": bool(balanced_by or (taken and taken.is_balanced)) or None,
        "balanced_by": balanced_by,
    }
