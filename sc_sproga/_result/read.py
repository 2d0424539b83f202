"""A stored result as it stands now: perhaps saved, reordered, subsetted or renamed since."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from hashlib import sha256
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.batches import Batches
from .._adata.matrix.expression import Expression, chosen_genes, gene_mask, gene_names
from .._adata.slots import Changes, as_labels, loaded, spread, without_unused
from ..core.cuts.pruning import Outline
from ..core.genes.selection import GeneSelection
from ..core.genes.sums import GeneSums
from ..core.graph.nodes import LEAST_DISTINCT
from ..core.tree.building import default_min_size
from ..core.tree.ranked import Tree
from .geometry import Geometry
from .hierarchy import Level, outline_with_subtypes, read_divisions
from .schema import DEFAULT_KEY, Edit, Params, Record, is_result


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
    record: Record
    column: str | None
    """The column of `obs` with the clusters. Cells without a label there count as dropped."""
    pending: Changes = field(default_factory=dict)
    """Slots that are yet to be written, by what follows the key. They hide those in `adata`."""
    restricted_levels: tuple[Level, ...] = ()
    """The levels that runs with `restrict_to` add. They are stored under those runs' keys."""

    @classmethod
    def open(cls, adata: AnnData, key: str) -> Self:
        return cls(adata, key, Record.load(adata, key), column=key)

    def changed(self, slots: Changes | None = None, **record: Any) -> Self:
        """The result as it will be with other `slots`, and other fields of its record."""
        pending = self.pending | (slots or {})
        return replace(self, record=replace(self.record, **record), pending=pending)

    def find(self, attribute: str, suffix: str = "") -> Any:
        stored = getattr(self.adata, attribute).get(self.key + suffix)
        return loaded(self.pending.get((attribute, suffix), stored))

    def slot(self, attribute: str, suffix: str = "") -> Any:
        if (values := self.find(attribute, suffix)) is None:
            raise KeyError(
                f"adata.{attribute}[{self.key + suffix!r}] is missing. Run sc_sproga.tl.sproga "
                "again."
            )
        return values

    @property
    def params(self) -> Params:
        return self.record.params

    @property
    def is_restricted(self) -> bool:
        return self.params.prefix is not None

    @property
    def input_summary(self) -> str:
        """What was clustered on, as the run logged it. The first releases did not keep that."""
        if self.record.input is not None:
            return self.record.input.summary
        dimensions = f" ({self.params.n_pcs:,} dimensions)" if self.params.n_pcs else ""
        return f"Fused on {self.params.use_rep or 'principal components'}{dimensions}"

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
        places, n_cells = self._per_cell[self.cells], self.record.tree.n_cells
        uses = np.bincount(places[:, 0].astype(np.int64), minlength=n_cells)
        is_foreign = np.isnan(self._per_cell).any() or len(uses) > n_cells or uses.max() > 1
        if is_foreign or not len(places):
            raise ValueError(
                f"The tree in adata.uns[{self.key!r}] no longer matches the cells: it was built on "
                f"{n_cells:,}, and cells have been added since, or none of them is left. "
                "Run sc_sproga.tl.sproga again."
            )
        return self.record.tree.with_cells(places, float(self.record.path.lams[-1]))

    @property
    def n_dropped_before(self) -> int:
        """The cells that the user had dropped before the run, beyond those of the filters."""
        record, filters = self.record, self.record.preparation.get("filters", {}).values()
        n_known = record.tree.n_cells + sum(int(applied["n_cells"]) for applied in filters)
        return 0 if self.is_restricted else max((record.n_cells_at_first or 0) - n_known, 0)

    @property
    def is_subset(self) -> bool:
        return len(self.tree.positions) <= len(self.tree.ranks)

    @property
    def min_size(self) -> int:
        n_cells = len(self.tree.positions)
        if self.tree.by_modularity and self.tree.n_distinct >= LEAST_DISTINCT:
            n_cells = min(n_cells, self.tree.n_distinct)
        return self.params.min_cluster_size or default_min_size(n_cells)

    @cached_property
    def divisions(self) -> list[Level]:
        """The levels below the run, in the order in which they were made."""
        return [*read_divisions(self), *self.restricted_levels]

    @cached_property
    def clusters(self) -> Clusters:
        labels = without_unused(self.labels[self.cells])
        codes = labels.codes.astype(np.int64)
        shape = outline_with_subtypes(self.tree, spread(codes, self.cells, -1), self.divisions)
        return Clusters(labels.categories.tolist(), codes, shape)

    @property
    def edits(self) -> tuple[Edit, ...]:
        """The log since the cut, and then any change that the user has made by other means."""
        edits, n_cells = self.record.edits, int(self.cells.sum())
        n_clusters = len(without_unused(self.labels[self.cells]).categories)
        last = edits[-1] if edits else self.record.cut
        if last is None or (n_clusters, n_cells) == (last.n_clusters, last.n_cells):
            return edits
        return (*edits, Edit("subset" if n_cells < last.n_cells else "hand", n_clusters, n_cells))

    @cached_property
    def identity(self) -> str:
        """A short text that differs for another tree, other cells or other labels.

        The order of the cells does not matter. The first letter keeps it text in a spreadsheet.
        """
        order = self.tree.cells_in_order()
        codes, names = pd.factorize(self.labels[self.cells][order])
        digest = sha256("\n".join(names).encode(errors="replace"))
        for numbers in (self.tree.ranks, self.tree.positions[order], codes):
            digest.update(numbers.astype("<i8").tobytes())
        return f"r{digest.hexdigest()[:12]}"

    @cached_property
    def candidates(self) -> Expression:
        """The genes that the run chose from, as far as they are still there."""
        expression = Expression.of(self.adata, self.params.layer, self.cells)
        return expression.only(chosen_genes(self.adata, self.slot("var", "_candidate")))

    @cached_property
    def expression(self) -> Expression:
        """The candidates and the genes that set subtypes apart, with the run's batches."""
        genes, added = self.candidates.genes, self.find("var", "_sub_genes")
        if self.record.divisions and added is not None:
            genes = np.union1d(genes, np.flatnonzero(gene_mask(self.adata, added)))
        return replace(self.candidates, genes=genes, batches=self.batches_of(self.cells))

    @property
    def batch_columns(self) -> list[str]:
        return self.params.batch_key or []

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
        selected, scores = (np.asarray(self.slot("var", end)) for end in ("_selected", "_score"))
        columns = self.expression.genes
        return GeneSelection(selected[columns], scores[columns], self.record.gamma)

    def whole_study(self) -> "StoredResult":
        """For a result of `restrict_to`, the run on all cells with this one as a level below it.

        Where that run is gone, this result stands in for it. Any other result stays as it is.
        """
        if not self.is_restricted:
            return self
        source = self._source()
        whole = self.changed(divisions=()) if source is None else source.whole_study()
        own = [Geometry(self), *self.divisions] if self.cells.any() else []
        return replace(whole, restricted_levels=(*whole.restricted_levels, *own))

    def _source(self) -> "StoredResult | None":
        """The result that this one divided, or else the default result, with this one's labels."""
        for key in (self.params.restricted_from or DEFAULT_KEY, DEFAULT_KEY):
            if key != self.key and is_result(self.adata, key) and key in self.adata.obs:
                found = replace(StoredResult.open(self.adata, key), column=self.column)
                is_wider = not found.is_restricted or found.cells.sum() > self.cells.sum()
                if is_wider and found.cells[self.cells].all():
                    return found
        return None


def gene_slots(expression: Expression, genes: GeneSelection) -> Changes:
    """The reverse of `StoredResult.genes`."""
    is_candidate = np.isin(np.arange(expression.matrix.shape[1]), expression.genes)
    return {
        ("var", "_selected"): spread(genes.selected, is_candidate),
        ("var", "_score"): spread(genes.scores, is_candidate),
    }
