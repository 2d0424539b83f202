"""The stored form of a result, format 1: writing it. `read` reads it back."""

from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.inputs.options import InputOptions, Restriction
from .._adata.inputs.reading import Inputs
from .._adata.matrix.expression import Expression
from .._adata.preparation.earlier import Earlier, digest
from .._adata.slots import Changes, without_none
from .._adata.wording import either, option
from ..core import checks
from ..core.clustering import Clustering, Request
from ..core.cuts.pruning import Partition, outline
from ..core.genes.selection import GeneSelection
from ..core.genes.sums import GeneSums
from ..core.graph.nodes import projections
from ..core.groups import inverse_permutation
from ..core.tree.ranked import Tree
from .dendrogram import dendrogram_entry

FORMAT_VERSION = 1
TREE_ARRAYS = ("heights", "height_starts", "parents", "cross", "expected")
_FOR_THE_REPORT = ("quality", "filters", "values", "genes", "warnings")
# `anndata.concat` keeps only those entries in which all samples agree.
_OF_A_WHOLE_RECORD = (
    ("values", "kind"),
    *(("genes", name) for name in ("digest", "rule", "n_batches", "excluded")),
)
_MOST_PROBED = 2000
# An embedding is stored in float32, and PCs that are computed again round differently.
_ROUNDING = 1e-4
_PATH_ARRAYS = ("lams", "objectives", "n_clusters", "gaps", "n_iter")


@cache
def package_versions() -> dict[str, str]:
    return {name: version(name) for name in ("sc-sproga", "anndata", "numpy", "scipy", "numba")}


def new_record(result: Clustering, params: Mapping[str, Any]) -> dict[str, Any]:
    """The content of `uns[key]`. Nothing in it is indexed by cell."""
    tree, path, trail_positions = result.hierarchy
    record = {
        "format_version": FORMAT_VERSION,
        "params": without_none(params),
        "versions": dict(package_versions()),
        "tree": {name: getattr(tree, name) for name in TREE_ARRAYS}
        | {
            "n_cells": len(tree.positions),
            "n_distinct": tree.n_distinct,
            "n_large": tree.n_large,
            "by_modularity": tree.by_modularity,
            "n_populations": tree.n_populations,
            "lone_leaves": tree.lone_leaves,
            "split_gaps": inverse_permutation(tree.ranks)[: tree.n_leaves - 1].copy(),
            "ranks": tree.ranks.astype(np.int32),  # the copy in `obsm` loses those of dropped cells
        },
        "path": {name: getattr(path, name) for name in _PATH_ARRAYS}
        | {"trails": np.asarray(path.centroids, np.float32), "trail_positions": trail_positions},
    }
    if result.solved is not None:
        lam, solution = result.solved
        fields = ("objective", "gap", "n_iter", "converged", "history")
        record["solution"] = {"lam": lam} | {name: getattr(solution, name) for name in fields}
    return record


def preparation_of_run(adata: AnnData, options: InputOptions, inputs: Inputs) -> dict[str, Any]:
    """The parts of the record of `pp.prepare` that are still true, and that the run rested on."""
    earlier = Earlier.of(adata)
    if not all(name in earlier.part(part) for part, name in _OF_A_WHOLE_RECORD):
        return {}
    record = {name: earlier.record[name] for name in _FOR_THE_REPORT if name in earlier.record}
    filters = earlier.part("filters").items()
    record["filters"] = {name: f for name, f in filters if {"limit", "n_cells"} <= set(f)}
    is_on_genes = inputs.embedding.rep in (None, "X") and inputs.graph_params["source"] == "search"
    chosen = digest(adata.var_names[inputs.expression.genes])
    if not is_on_genes or chosen != record["genes"]["digest"]:
        del record["genes"]
    is_normalised = "counts_layer" in record["values"]
    if is_normalised:
        has_changed = earlier.state_of_x(is_thorough=False) == "changed"
    else:
        has_changed = inputs.kind != record["values"]["kind"]
    if options.layer is not None or has_changed:
        del record["values"]
    return {"preparation": record}


def probe_of(embedding: np.ndarray, tree: Tree) -> dict[str, np.ndarray]:
    """A number for each of some cells, by which the embedding is known again, also in a subset."""
    along_row = tree.cells_in_order()
    cells = along_row[:: -(-len(along_row) // _MOST_PROBED)]
    return {"positions": tree.positions[cells], "projections": projections(embedding[cells])}


def fits_probe(embedding: np.ndarray, tree: Tree, probe: Mapping[str, Any]) -> bool:
    _, cells, probed = np.intersect1d(
        tree.positions, probe["positions"], assume_unique=True, return_indices=True
    )
    expected = np.asarray(probe["projections"])
    tolerance = _ROUNDING * np.abs(expected).max()
    return bool(np.allclose(projections(embedding[cells]), expected[probed], 0, tolerance))


def tree_changes(key: str, tree: Tree, inputs: Inputs) -> Changes:
    """The slots that place each cell in the tree, and in the embeddings that the run made."""
    cells, correction = inputs.expression.cells, inputs.correction
    rank_after = np.append(tree.ranks, -1)[tree.positions]
    places = np.column_stack([tree.positions, rank_after, tree.anchors]).astype(np.int32)
    changes: Changes = {("obsm", f"{key}_tree"): _spread(places, cells, -1)}
    made = {"pcs": inputs.own_pcs, "corrected": correction.embedding if correction else None}
    for suffix, values in made.items():
        if values is not None:
            changes["obsm", f"{key}_{suffix}"] = _spread(
                values.astype(np.float32, copy=False), cells, 0
            )
        elif inputs.embedding.rep != f"{key}_{suffix}":  # an earlier run's is stale, unless in use
            changes["obsm", f"{key}_{suffix}"] = None
    return changes


def cut_record(partition: Partition, restriction: Restriction | None) -> dict[str, Any]:
    """What a cut gave, by which later edits are known."""
    cut: dict[str, Any] = {"n_cells": len(partition.labels)}
    cut["n_clusters"] = int(partition.labels.max()) + 1
    if restriction is not None:
        cut["names"] = np.array(restriction.relabel(partition.labels).categories, object)
    return {"cut": cut | {"n_added": 0, "n_merged": 0}}


def gene_changes(
    key: str, record: Mapping[str, Any], expression: Expression, genes: GeneSelection
) -> Changes:
    """The slots of the selected genes, and the record, which holds their γ."""
    is_candidate = np.zeros(expression.matrix.shape[1], bool)
    is_candidate[expression.genes] = True
    return {
        ("var", f"{key}_selected"): _spread(genes.selected, is_candidate, False),
        ("var", f"{key}_score"): _spread(genes.scores, is_candidate, 0.0),
        ("var", f"{key}_candidate"): is_candidate,
        ("uns", key): {**record, "gamma": genes.gamma},
    }


def cut_changes(
    key: str,
    tree: Tree,
    partition: Partition,
    cells: np.ndarray,
    sums: GeneSums,
    restriction: Restriction | None,
    *,
    dendrogram: bool,
) -> Changes:
    """The slots of a new set of clusters, and the removal of what the former one left stale."""
    names, entry = [str(code) for code in range(len(sums.sizes))], None
    if restriction is not None:
        labels = restriction.relabel(partition.labels)
    else:
        labels = pd.Categorical.from_codes(partition.labels, names)
        if dendrogram and len(names) > 1:
            entry = dendrogram_entry(key, names, outline(tree, partition.labels), sums)
    return {
        ("obs", key): labels,
        ("obs", f"{key}_attached"): _spread(partition.attached, cells, False),
        ("uns", f"dendrogram_{key}"): entry,
        ("uns", f"{key}_colors"): None,
    }


def _spread(values: np.ndarray, mask: np.ndarray, filler: Any) -> np.ndarray:
    """`values` in the rows of `mask`, and `filler` in the others."""
    spread = np.full((len(mask), *values.shape[1:]), filler, values.dtype)
    spread[mask] = values
    return spread


def describe(partition: Partition, genes: GeneSelection, key: str) -> str:
    """The detail of the finish line in the log."""
    return (
        f"found {partition.labels.max() + 1} clusters and {genes.selected.sum()} genes, and added "
        f"{key!r} to adata.obs and '{key}_selected' to adata.var"
    )


def warn_if_undivided(request: Request, partition: Partition) -> None:
    if request.resolution == "auto" and not partition.labels.any():
        checks.warn(
            "No population stands apart, so 'auto' gives one cluster. To divide a gradient, pass "
            f"{option('resolution', 1)} or {option('n_clusters')}{either(' to tl.cut', '')}."
        )
