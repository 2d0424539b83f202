"""The stored form of a result, format 1: writing it, and reading it back."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from ..core.clustering import Clustering, Request
from ..core.genes.selection import GeneRule, GeneSelection
from ..core.genes.sums import GeneSums
from ..core.tree.cuts import Outline, Partition, outline
from ..core.tree.ranked import Tree
from .dendrogram import dendrogram_entry
from .expression import Expression
from .restriction import Restriction
from .slots import Changes, lookup, without_none

FORMAT_VERSION = 1
_TREE_ARRAYS = ("heights", "height_starts", "parents", "cross", "expected")
_PATH_ARRAYS = ("lams", "objectives", "n_clusters", "gaps", "n_iter")
_CUT_PARAMS = ("resolution", "n_clusters", "lam")


def new_record(result: Clustering, params: Mapping[str, Any]) -> dict[str, Any]:
    """The content of `uns[key]`. Nothing in it is indexed by cell."""
    tree, path, trail_positions = result.hierarchy
    record = {
        "format_version": FORMAT_VERSION,
        "params": without_none(params),
        "tree": {name: getattr(tree, name) for name in _TREE_ARRAYS}
        | {
            "n_cells": len(tree.positions),
            "n_distinct": tree.n_distinct,
            "split_gaps": np.argsort(tree.ranks)[: tree.n_leaves - 1].copy(),
        },
        "path": {name: getattr(path, name) for name in _PATH_ARRAYS}
        | {"trails": np.asarray(path.centroids, np.float32), "trail_positions": trail_positions},
    }
    if result.solved is not None:
        lam, solution = result.solved
        fields = ("objective", "gap", "n_iter", "converged", "history")
        record["solution"] = {"lam": lam} | {name: getattr(solution, name) for name in fields}
    return record


def result_changes(
    key: str,
    record: Mapping[str, Any],
    tree: Tree,
    partition: Partition,
    expression: Expression,
    sums: GeneSums,
    genes: GeneSelection,
    restriction: Restriction | None,
) -> Changes:
    """Every slot of a result but the graph, and the removal of what a former one left stale."""
    cells, n_genes = expression.cells, expression.matrix.shape[1]
    per_cell = np.full((len(cells), 3), -1, np.int32)
    rank_after = np.append(tree.ranks, -1)[tree.positions]
    per_cell[cells] = np.column_stack([tree.positions, rank_after, tree.anchors])
    attached = np.zeros(len(cells), bool)
    attached[cells] = partition.attached
    candidate, selected, scores = (
        np.zeros(n_genes, bool),
        np.zeros(n_genes, bool),
        np.zeros(n_genes),
    )
    candidate[expression.genes] = True
    selected[expression.genes], scores[expression.genes] = genes.selected, genes.scores

    names, dendrogram = [str(code) for code in range(len(sums.sizes))], None
    if restriction is not None:
        labels = restriction.relabel(partition.labels)
    else:
        labels = pd.Categorical.from_codes(partition.labels, names)
        if len(names) > 1:
            dendrogram = dendrogram_entry(key, names, outline(tree, partition.labels), sums)
    return {
        ("obs", key): labels,
        ("obs", f"{key}_attached"): attached,
        ("obsm", f"{key}_tree"): per_cell,
        ("var", f"{key}_selected"): selected,
        ("var", f"{key}_score"): scores,
        ("var", f"{key}_candidate"): candidate,
        ("uns", key): {**record, "gamma": genes.gamma},
        ("uns", f"dendrogram_{key}"): dendrogram,
        ("uns", f"{key}_colors"): None,
    }


def describe(partition: Partition, genes: GeneSelection, key: str) -> str:
    """The detail of the finish line in the log."""
    return (
        f"found {partition.labels.max() + 1} clusters and {genes.selected.sum()} genes, and added "
        f"{key!r} to adata.obs and '{key}_selected' to adata.var"
    )


class Clusters(NamedTuple):
    """The clusters now in `obs`, perhaps renamed or subsetted, over the cells in the tree."""

    names: list[str]
    labels: np.ndarray
    outline: Outline


@dataclass(frozen=True)
class StoredResult:
    """A result of `tl.sproga` or `tl.cut`, as it stands in `adata` now."""

    adata: AnnData
    key: str
    record: Mapping[str, Any]

    @classmethod
    def open(cls, adata: AnnData, key: str) -> Self:
        record = adata.uns.get(key)
        if not isinstance(record, Mapping) or "format_version" not in record:
            raise KeyError(
                f"adata.uns[{key!r}] holds no result. Run sc_sproga.tl.sproga first, or pass the "
                "key_added of that run as key."
            )
        if (found := record["format_version"]) != FORMAT_VERSION:
            raise ValueError(
                f"adata.uns[{key!r}] has format_version {found}, but this sc_sproga reads "
                f"{FORMAT_VERSION}. Upgrade sc_sproga, or run sc_sproga.tl.sproga again."
            )
        return cls(adata, key, record)

    def slot(self, attribute: str, suffix: str = "") -> Any:
        mapping, name = getattr(self.adata, attribute), self.key + suffix
        if name not in mapping:
            raise KeyError(
                f"adata.{attribute}[{name!r}] is missing. Run sc_sproga.tl.sproga again."
            )
        return mapping[name]

    @property
    def params(self) -> Mapping[str, Any]:
        return self.record["params"]  # type: ignore[no-any-return]

    @cached_property
    def _per_cell(self) -> np.ndarray:
        return np.asarray(self.slot("obsm", "_tree"))

    @cached_property
    def cells(self) -> np.ndarray:
        """A mask of the cells that are in the tree."""
        return np.asarray(self._per_cell[:, 0] >= 0)

    def tree(self, *, complete: bool) -> Tree:
        """The tree. Unless it must be `complete`, cells may have been dropped since."""
        stored, n_cells = self.record["tree"], int(self.record["tree"]["n_cells"])
        positions, rank_after, anchors = self._per_cell[self.cells].astype(np.int64).T
        uses = np.bincount(positions, minlength=n_cells)
        unknown = np.isnan(self._per_cell).any() or len(uses) > n_cells or not len(positions)
        if unknown or uses.max() > 1 or (complete and len(positions) < n_cells):
            raise ValueError(
                f"The tree in adata.uns[{self.key!r}] no longer matches the cells: it was built on "
                f"{n_cells:,}, and cells have been added or removed since. "
                "Run sc_sproga.tl.sproga again."
            )
        ranks = np.full(n_cells, -1)
        ranks[positions] = rank_after
        ranks[stored["split_gaps"].astype(np.int64)] = np.arange(len(stored["split_gaps"]))
        ranks = ranks[:-1]
        if (lost := ranks < 0).any():  # these lie below the leaves, where any order will do
            ranks[lost] = np.setdiff1d(np.arange(len(ranks)), ranks[~lost])
        arrays = {name: np.asarray(stored[name]) for name in _TREE_ARRAYS}
        return Tree(positions, ranks, anchors, n_distinct=int(stored["n_distinct"]), **arrays)

    @property
    def positions(self) -> np.ndarray:
        """The place in the tree of each of `cells`."""
        return self._per_cell[self.cells, 0]

    @property
    def leaves(self) -> np.ndarray:
        """The leaf of each of `cells`."""
        return np.asarray(
            np.searchsorted(np.sort(self.record["tree"]["split_gaps"]), self.positions)
        )

    @cached_property
    def clusters(self) -> Clusters:
        tree = self.tree(complete=False)
        labels = pd.Categorical(self.slot("obs"))[self.cells].remove_unused_categories()
        if labels.isna().any():
            raise ValueError(
                f"adata.obs[{self.key!r}] has missing labels. Restore them with tl.cut."
            )
        codes = labels.codes.astype(np.int64)
        return Clusters([str(name) for name in labels.categories], codes, outline(tree, codes))

    @cached_property
    def expression(self) -> Expression:
        """The genes that the run chose from, as far as they are still there."""
        expression = Expression.of(self.adata, self.params.get("layer"), self.cells)
        return expression.masked(self.adata, self.slot("var", "_candidate"), 0)

    @cached_property
    def sums(self) -> GeneSums:
        return self.expression.sums(self.clusters.labels)

    def gene_names(self, column: str | None) -> np.ndarray:
        """The names of `expression.genes`, from `var_names` or a column of `var`."""
        adata = self.adata
        names = adata.var_names if column is None else lookup(adata, "var", column, "gene_symbols")
        return np.asarray(names, dtype=object)[self.expression.genes]

    @property
    def genes(self) -> GeneSelection:
        """The stored selection, over `expression.genes`."""
        selected, scores = (self.slot("var", end).to_numpy() for end in ("_selected", "_score"))
        columns = self.expression.genes
        return GeneSelection(selected[columns], scores[columns], float(self.record["gamma"]))

    @property
    def gene_rule(self) -> GeneRule:
        params = self.params
        return GeneRule.checked(params["gamma"], params.get("n_genes"), params["gene_weights"])

    @property
    def restriction(self) -> Restriction | None:
        if "prefix" not in self.params:
            return None
        return Restriction(self.cells, str(self.params["prefix"]), pd.Categorical(self.slot("obs")))

    def record_for(self, request: Request) -> dict[str, Any]:
        """The record of another cut of the same tree."""
        params = {**self.params, **{name: getattr(request, name) for name in _CUT_PARAMS}}
        return {**self.record, "params": without_none(params)}
