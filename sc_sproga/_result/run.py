"""A new result, from a run on some `Inputs`."""

from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
from anndata import AnnData

from .._adata import history
from .._adata.inputs.options import InputOptions, Restriction
from .._adata.inputs.reading import Inputs
from .._adata.preparation.previous import PreviousCall, digest
from .._adata.reporting import log
from .._adata.same_embedding import Probe
from .._adata.slots import Changes, spread
from ..core import checks
from ..core.clustering import Request, cluster
from ..core.cuts.pruning import Partition
from ..core.fusion import Fusion
from ..core.genes.selection import GeneRule
from ..core.joint import cluster_jointly
from ..core.tree.ranked import Tree
from .batch_record import batch_record, warn_of_unmixed_clusters
from .read import StoredResult, gene_slots
from .schema import (
    DEFAULT_KEY,
    GraphNote,
    InputFacts,
    Params,
    PathRecord,
    Record,
    SolutionRecord,
    TreeRecord,
    typed,
)

_FOR_THE_REPORT = ("quality", "filters", "values", "genes", "warnings")
# `anndata.concat` keeps only those entries in which all samples agree.
_OF_A_WHOLE_RECORD = (
    ("values", "kind"),
    *(("genes", name) for name in ("digest", "rule", "n_batches", "excluded")),
)


@cache
def package_versions() -> dict[str, str]:
    return {name: version(name) for name in ("sc-sproga", "anndata", "numpy", "scipy", "numba")}


def new_result(
    adata: AnnData,
    key: str,
    options: InputOptions,
    inputs: Inputs,
    fusion: Fusion,
    request: Request,
    rule: GeneRule,
    restriction: Restriction | None = None,
) -> tuple[StoredResult, Partition]:
    """Cluster the cells. Nothing is written until the result and its clusters go to `recut`."""
    log(f"    {inputs.facts['summary']}")
    found = cluster_jointly(fusion, request, rule) if options.joint else cluster(fusion, request)
    (tree, path, trail_positions), labels = found.hierarchy, found.partition.labels
    params = Params(
        gamma="auto" if rule.gamma is None else rule.gamma,
        n_genes=rule.n_genes,
        gene_weights="adaptive" if rule.adaptive else "uniform",
        random_state=options.random_state,
        min_cluster_size=request.min_size,
        use_rep=inputs.embedding.rep,
        n_pcs=None if options.joint else inputs.embedding.values.shape[1],
        layer=options.layer,
        batch_key=inputs.batches.columns if inputs.batches else None,
        prefix=restriction.prefix if restriction else None,
        restricted_from=restriction.column if restriction else None,
        **vars(fusion.settings),
    )
    trails = {"trails": np.asarray(path.centroids, np.float32), "trail_positions": trail_positions}
    optional: dict[str, Any] = {}
    if found.solved is not None:
        lam, solution = found.solved
        optional["solution"] = typed(SolutionRecord, vars(solution) | {"lam": lam})
    if inputs.batches and inputs.correction:
        with checks.noting_warnings() as optional["cut_warnings"]:
            warn_of_unmixed_clusters(inputs.batches, inputs.correction, labels)
        optional |= batch_record(inputs.batches, inputs.correction, labels, tree.positions)
    record = Record(
        params,
        TreeRecord.of(tree),
        typed(PathRecord, vars(path) | trails),
        gamma=found.genes.gamma if found.genes else np.nan,  # other genes follow the clusters
        versions=dict(package_versions()),
        graph=GraphNote(**inputs.graph_note),
        input=InputFacts(**inputs.facts),
        probe=Probe.of(inputs.fused, tree),
        preparation=_preparation(adata, options, inputs),
        n_cells_at_first=_n_cells_at_first(adata, key),
        **optional,
    )
    slots = _slots(key, tree, inputs)
    slots |= gene_slots(inputs.expression, found.genes) if found.genes else {}
    return StoredResult(adata, key, record, None, slots), found.partition


def _n_cells_at_first(adata: AnnData, key: str) -> int:
    runs = filter(None, (Record.find(adata, name) for name in (key, DEFAULT_KEY)))
    counts = (run.n_cells_at_first or run.tree.n_cells for run in runs)
    return max([history.n_cells_at_first(adata), *counts])


def _slots(key: str, tree: Tree, inputs: Inputs) -> Changes:
    """Each cell's place in the tree and in the embeddings that the run made, and the genes."""
    expression, correction = inputs.expression, inputs.correction
    rank_after = np.append(tree.ranks, -1)[tree.positions]
    places = np.column_stack([tree.positions, rank_after, tree.anchors]).astype(np.int32)
    slots: Changes = {
        ("obsm", "_tree"): spread(places, expression.cells, -1),
        ("var", "_candidate"): np.isin(np.arange(expression.matrix.shape[1]), expression.genes),
    }
    made = {"_pcs": inputs.own_pcs, "_corrected": correction.embedding if correction else None}
    for suffix, values in made.items():
        if values is not None:
            values = values.astype(np.float32, copy=False)
            is_ready = suffix == "_pcs" and expression.cells.all()  # and no other slot holds them
            slots["obsm", suffix] = values if is_ready else spread(values, expression.cells)
        elif inputs.embedding.rep != key + suffix:  # an earlier run's is stale, unless in use
            slots["obsm", suffix] = None
    return slots


def _preparation(adata: AnnData, options: InputOptions, inputs: Inputs) -> Mapping[str, Any]:
    """The parts of the record of `pp.prepare` that are still true, and that the run rested on."""
    previous = PreviousCall.of(adata)
    if not all(name in previous.part(part) for part, name in _OF_A_WHOLE_RECORD):
        return {}
    record = {name: previous.record[name] for name in _FOR_THE_REPORT if name in previous.record}
    filters = previous.part("filters").items()
    record["filters"] = {name: f for name, f in filters if {"limit", "n_cells"} <= set(f)}
    is_on_genes = inputs.embedding.rep in (None, "X") and inputs.graph_params["source"] == "search"
    chosen = digest(adata.var_names[inputs.expression.genes])
    if not is_on_genes or chosen != record["genes"]["digest"]:
        del record["genes"]
    is_normalised = "counts_layer" in record["values"]
    if is_normalised:
        has_changed = previous.state_of_x(is_thorough=False) == "changed"
    else:
        has_changed = inputs.kind != record["values"]["kind"]
    if options.layer is not None or has_changed:
        del record["values"]
    return record
