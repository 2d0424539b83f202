"""A stored result as it stands now: perhaps saved, reordered, subsetted or renamed since."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.batches import Batches
from .._adata.inputs.options import Restriction
from .._adata.matrix.expression import Expression, chosen_genes, gene_mask, gene_names
from .._adata.slots import Changes, as_labels, loaded, without_none, without_unused
from ..core.cuts.pruning import Outline, outline
from ..core.genes.selection import GeneRule, GeneSelection, select_for_clusters
from ..core.genes.sums import GeneSums
from ..core.graph.nodes import LEAST_DISTINCT
from ..core.tree.building import default_min_size
from ..core.tree.ranked import Tree
from .divisions import SLOTS, Division, outline_with_subtypes, read_divisions
from .write import FORMAT_VERSION, TREE_ARRAYS

DEFAULT_KEY = "sproga"


class Clusters(NamedTuple):
    """The clusters now in `obs`, perhaps renamed or subsetted, over the cells in the tree."""

    names: list[str]
    labels: np.ndarray
    outline: Outline

    def name_of(self, side: np.ndarray) -> str:
        """Some of the clusters, as in "0 + 3"."""
        return " + ".join(self.names[cluster] for cluster in np.sort(side))


@dataclass(frozen=True)
class StoredResult:
    """A result of `tl.sproga` or `tl.cut`, as it stands in `adata` now."""

    adata: AnnData
    key: str
    record: Mapping[str, Any]
    column: str | None
    """The column of `obs` with the clusters. Cells without a label there count as dropped."""
    given_divisions: Sequence[Division] | None = None
    """In place of the stored ones."""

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
        return cls(adata, key, loaded(record), column=key)

    def slot(self, attribute: str, suffix: str = "") -> Any:
        mapping, name = getattr(self.adata, attribute), self.key + suffix
        if name not in mapping:
            raise KeyError(
                f"adata.{attribute}[{name!r}] is missing. Run sc_sproga.tl.sproga again."
            )
        return loaded(mapping[name])

    @property
    def params(self) -> Mapping[str, Any]:
        return self.record["params"]  # type: ignore[no-any-return]

    @property
    def preparation(self) -> Mapping[str, Any]:
        """The parts of the record of `pp.prepare` that the run rested on."""
        return self.record.get("preparation", {})  # type: ignore[no-any-return]

    @property
    def input_summary(self) -> str:
        """What was clustered on, as the run logged it. The first releases did not keep that."""
        if "input" in self.record:
            return str(self.record["input"]["summary"])
        dimensions = (
            f" ({int(self.params['n_pcs']):,} dimensions)" if "n_pcs" in self.params else ""
        )
        return f"Fused on {self.params.get('use_rep', 'principal components')}{dimensions}"

    @cached_property
    def _per_cell(self) -> np.ndarray:
        return np.asarray(self.slot("obsm", "_tree"))

    @cached_property
    def labels(self) -> pd.Categorical:
        """The column of clusters, over all cells, with its values as text."""
        return as_labels(
            self.slot("obs") if self.column == self.key else loaded(self.adata.obs[self.column])
        )

    @cached_property
    def cells(self) -> np.ndarray:
        """A mask of the cells that are in the tree."""
        in_tree = np.asarray(self._per_cell[:, 0] >= 0)
        if self.column is None:
            return in_tree
        labelled = in_tree & (self.labels.codes >= 0)
        if in_tree.any() and not labelled.any():
            raise ValueError(f"adata.obs[{self.column!r}] has no labels. tl.cut gives new ones.")
        return labelled

    @cached_property
    def tree(self) -> Tree:
        """The tree as it was built, with empty places where cells have been dropped since."""
        stored, n_cells = self.record["tree"], int(self.record["tree"]["n_cells"])
        positions, rank_after, anchors = self._per_cell[self.cells].T.astype(np.int64, order="C")
        uses = np.bincount(positions, minlength=n_cells)
        is_foreign = np.isnan(self._per_cell).any() or len(uses) > n_cells or uses.max() > 1
        if is_foreign or not len(positions):
            raise ValueError(
                f"The tree in adata.uns[{self.key!r}] no longer matches the cells: it was built on "
                f"{n_cells:,}, and cells have been added since, or none of them is left. "
                "Run sc_sproga.tl.sproga again."
            )
        if "ranks" in stored:
            ranks = np.asarray(stored["ranks"], np.int64)
        else:  # only the cells know the splits below the leaves; those that are lost come last
            ranks = n_cells + np.arange(n_cells)
            ranks[positions] = rank_after
            ranks[stored["split_gaps"].astype(np.int64)] = np.arange(len(stored["split_gaps"]))
            ranks = ranks[:-1]
        return Tree(
            positions,
            ranks,
            anchors,
            n_distinct=int(stored["n_distinct"]),
            n_large=int(stored.get("n_large", len(stored["parents"]) + 1)),
            lone_leaves=np.asarray(stored.get("lone_leaves", ()), np.int64),
            n_populations=int(stored.get("n_populations", 0)),
            last_lam=float(self.record["path"]["lams"][-1]),
            by_modularity=bool(stored.get("by_modularity", False)),
            **{name: np.asarray(stored[name]) for name in TREE_ARRAYS},
        )

    @property
    def is_subset(self) -> bool:
        return len(self.tree.positions) <= len(self.tree.ranks)

    @property
    def given_min_size(self) -> int | None:
        """`min_cluster_size`, if the run was given one."""
        size = self.params.get("min_cluster_size")
        return None if size is None else int(size)

    @property
    def min_size(self) -> int:
        n_cells = len(self.tree.positions)
        if self.tree.by_modularity and self.tree.n_distinct >= LEAST_DISTINCT:
            n_cells = min(n_cells, self.tree.n_distinct)
        return self.given_min_size or default_min_size(n_cells)

    def clusters_of(self, labels: pd.Categorical) -> Clusters:
        """The categories of `labels`, which must be set for all of `cells`, along the tree."""
        labels = without_unused(labels[self.cells])
        codes = labels.codes.astype(np.int64)
        if not self.divisions:
            return Clusters(labels.categories.tolist(), codes, outline(self.tree, codes))
        of_all = np.full(len(self.cells), -1)
        of_all[self.cells] = codes
        shape = outline_with_subtypes(self.tree, of_all, self.cells, self.divisions)
        return Clusters(labels.categories.tolist(), codes, shape)

    @cached_property
    def divisions(self) -> list[Division]:
        """Those of `tl.subcluster`."""
        found = self.given_divisions or read_divisions(self.adata, self.key, self.record)
        among = (division.among(self.cells) for division in found)
        return [division for division in among if len(division.parts) > 1]

    def with_divisions(
        self, divisions: list[Division], record: Mapping[str, Any], genes: np.ndarray
    ) -> Self:
        """As it will be once `tl.subcluster` has stored these, and its mask of `genes`."""
        record = {**self.record, "divisions": record}
        divided = replace(self, record=record, given_divisions=divisions)
        genes = np.union1d(self.candidates.genes, np.flatnonzero(genes))
        vars(divided)["expression"] = replace(self.expression, genes=genes)
        return divided

    def undivided(self) -> Self:
        record = {name: value for name, value in self.record.items() if name != "divisions"}
        return replace(self, record=record, given_divisions=None)

    @cached_property
    def clusters(self) -> Clusters:
        return self.clusters_of(self.labels)

    def part_names(self, name: str, count: int, freed: Collection[str] = ()) -> list[str]:
        """Such as "3,0" and "3,1" for cluster "3", passing over names that are in use."""
        taken = set(self.labels.categories) - set(freed)
        candidates = (f"{name},{number}" for number in range(count + len(taken)))
        return [candidate for candidate in candidates if candidate not in taken][:count]

    @cached_property
    def candidates(self) -> Expression:
        """The genes that the run chose from, as far as they are still there."""
        expression = Expression.of(self.adata, self.params.get("layer"), self.cells)
        return expression.only(chosen_genes(self.adata, self.slot("var", "_candidate")))

    @cached_property
    def expression(self) -> Expression:
        """Those and the genes that set subtypes apart, to be compared within the run's batches."""
        genes, added = self.candidates.genes, f"{self.key}_sub_genes"
        if "divisions" in self.record and added in self.adata.var:
            genes = np.union1d(genes, np.flatnonzero(gene_mask(self.adata, added)))
        return replace(self.candidates, genes=genes, batches=self.batches_of(self.cells))

    @property
    def batch_columns(self) -> list[str]:
        return [str(column) for column in self.params.get("batch_key", [])]

    def batches_of(self, cells: np.ndarray) -> np.ndarray | None:
        """A number for the batch of each cell in the mask `cells`, if the run had `batch_key`."""
        if not self.batch_columns:
            return None
        named_by = (
            f"The result adata.uns[{self.key!r}] compares genes within batches, but batch_key"
        )
        return Batches.of(self.adata, self.batch_columns, cells, named_by).codes

    @cached_property
    def sums(self) -> GeneSums:
        return self.expression.sums(self.clusters.labels)

    def gene_names(self, column: str | None) -> np.ndarray:
        """The names of `expression.genes`, from `var_names` or a column of `var`."""
        return np.asarray(gene_names(self.adata, column)[self.expression.genes])

    @property
    def genes(self) -> GeneSelection:
        """The stored selection, over `expression.genes`."""
        selected, scores = (self.slot("var", end).to_numpy() for end in ("_selected", "_score"))
        columns = self.expression.genes
        return GeneSelection(selected[columns], scores[columns], float(self.record["gamma"]))

    def select_genes(self, sums: GeneSums) -> GeneSelection:
        """The genes for other clusters, by the rule of the run. A joint problem's stay."""
        params = self.params
        if params.get("use_rep") == "X":
            return self.genes
        rule = GeneRule.checked(params["gamma"], params.get("n_genes"), params["gene_weights"])
        return select_for_clusters(sums, rule)

    @property
    def source(self) -> "StoredResult | None":
        """For a result of `restrict_to`: the one that it divided, else the default one."""
        if "prefix" not in self.params:
            return None
        for key in (str(self.params.get("restricted_from", DEFAULT_KEY)), DEFAULT_KEY):
            if key != self.key and is_result(self.adata, key) and key in self.adata.obs:
                found = StoredResult.open(self.adata, key)
                # A restricted result with no more cells than this one cannot be its source.
                if "prefix" not in found.params or found.cells.sum() > self.cells.sum():
                    return found
        return None

    @property
    def restriction(self) -> Restriction | None:
        if "prefix" not in self.params:
            return None
        labels, column = pd.Categorical(self.slot("obs")), self.params.get("restricted_from")
        return Restriction(self.cells, str(self.params["prefix"]), labels, column)

    def record_with(self, **params: Any) -> dict[str, Any]:
        """The record with other parameters. `None` removes one."""
        kept = {name: value for name, value in self.record.items() if not name.startswith("merged")}
        return {**kept, "params": without_none({**self.params, **params})}

    def tree_changes(self, key: str) -> Changes:
        """What gives a result under `key` the same tree and divisions as this one."""
        if key == self.key:
            return {}
        changes: Changes = {}
        for attribute, end in SLOTS if "divisions" in self.record else ():
            values = getattr(self.adata, attribute).get(self.key + end)
            changes[attribute, key + end] = None if values is None else loaded(values).copy()
        found = {
            end: self.adata.obsm.get(self.key + end) for end in ("_tree", "_pcs", "_corrected")
        }
        return changes | {
            ("obsm", key + end): None if values is None else np.array(values)
            for end, values in found.items()
        }


def is_result(adata: AnnData, key: Any) -> bool:
    record = adata.uns.get(key)
    return (
        isinstance(record, Mapping) and "format_version" in record and f"{key}_tree" in adata.obsm
    )
