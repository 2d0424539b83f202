"""The levels of a result. Each has its cells, and the embedding and the tree that divided them.

The run is the first level. `tl.subcluster` adds one for each lineage, and so does `restrict_to`.

Labels can be renamed, merged or copied to another column afterwards. So nothing here goes by
names: a group is a subtype of a level if it is made of some of that level's parts.
"""

# The subclasses of `Level` compute its attributes when they are first read.
# mypy: disable-error-code="override"

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .._adata.matrix.expression import gene_mask
from .._adata.slots import Changes, as_labels
from ..core import thresholds
from ..core.cuts.pruning import Outline, outline
from ..core.cuts.separation import EmbeddedGraph
from ..core.evidence.verdicts import Judge
from ..core.fusion import cloud_of_cells
from ..core.genes.lineage import N_PCS
from ..core.genes.presence import count_pairs
from ..core.graph.adjacency import Adjacency
from ..core.graph.weights import DEFAULT_N_NEIGHBORS, NeighborGraph
from ..core.layout import lay_out
from ..core.neighbors.metric import METRICS
from ..core.neighbors.search import Search, find_neighbors
from ..core.tree.ranked import Tree
from .schema import GraphNote, LevelRecord

if TYPE_CHECKING:
    from .read import StoredResult

# `obsm[key + "_sub_parts"]` has so many columns for each level: the number of the division, and the
# cell's part, piece and place in its tree.
_N_COLUMNS = 4


class Level:
    """What a run's `Geometry` and a `Division` have in common."""

    record: LevelRecord
    cells: np.ndarray
    """A mask over all cells. The other arrays are over the cells in this mask."""
    parts: np.ndarray
    pieces: np.ndarray
    """The compact clusters from which the automatic cut starts."""
    populations: np.ndarray | None = None
    """The clusters of the automatic cut, where they are known."""
    positions: np.ndarray
    embedding: np.ndarray
    cell_affinity: Adjacency
    cloud: EmbeddedGraph
    map: np.ndarray
    graph_note: GraphNote
    parent_name: str | None = None

    @property
    def name(self) -> str:
        """The present name of the cells' parent, or else their labels from before the division."""
        return self.parent_name or " + ".join(map(str, self.record.clusters))

    @property
    def search(self) -> tuple[int, Search]:
        """How many other cells a neighbourhood has, and how to find them."""
        count, metric = self.graph_note.n_neighbors or DEFAULT_N_NEIGHBORS, self.graph_note.metric
        return max(count - 1, 1), Search(str(metric) if metric in METRICS else "euclidean")

    def judge(self, labels: np.ndarray) -> Judge:
        """For sets of the groups in `labels`."""
        return Judge(self.cloud, self.positions, self.pieces, labels, self.populations)

    def subtypes(self, codes: np.ndarray) -> np.ndarray:
        """Which of the groups in `codes`, which are over all cells, this level has set apart."""
        counts, is_inside = self.counts_by_part(codes)
        shares_a_part = ((counts > 0) & (counts < counts.sum(axis=1, keepdims=True))).any(axis=0)
        return np.flatnonzero(is_inside & ~shares_a_part & (counts.sum(axis=0) < counts.sum()))

    def counts_by_part(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells of each part in each group, and which groups lie wholly within this level."""
        sizes, own = np.bincount(codes[codes >= 0]), codes[self.cells]
        counts = count_pairs(self.parts[own >= 0], own[own >= 0], len(sizes))
        return counts, (counts.sum(axis=0) == sizes) & (sizes > 0)


@dataclass
class Division(Level):
    """A level that is given as arrays, as a lineage of `tl.subcluster` is."""

    record: LevelRecord
    cells: np.ndarray
    parts: np.ndarray
    pieces: np.ndarray
    positions: np.ndarray
    embedding: np.ndarray
    parent_name: str | None = None
    populations: np.ndarray | None = None
    graph: Adjacency | None = None
    """The affinities, unless they are those of a new search."""
    graph_note: GraphNote = GraphNote()  # noqa: RUF009
    least_dip: float = thresholds.LEAST_DIP_IN_LINEAGE

    @cached_property
    def cell_affinity(self) -> Adjacency:
        if self.graph is not None:
            return self.graph
        return NeighborGraph(find_neighbors(self.embedding, *self.search).lists).affinity()

    @cached_property
    def cloud(self) -> EmbeddedGraph:
        return cloud_of_cells(self.embedding, self.cell_affinity)._replace(least_dip=self.least_dip)

    @cached_property
    def map(self) -> np.ndarray:
        return lay_out(self.embedding, self.cell_affinity)


def read_divisions(stored: "StoredResult") -> Iterator[Division]:
    """Those of `tl.subcluster`. A division that has lost all its cells but one is left out."""
    pcs, table, parents = (
        stored.find(*slot)
        for slot in (("obsm", "_sub_pcs"), ("obsm", "_sub_parts"), ("obs", "_parent"))
    )
    if not stored.record.divisions or pcs is None or table is None:
        return
    pcs = np.reshape(pcs, (len(pcs), -1, N_PCS))
    table = np.reshape(table, (len(table), -1, _N_COLUMNS))
    for number, record in enumerate(stored.record.divisions):
        if (cells := stored.cells & (table[:, record.level, 0] == number)).sum() > 1:
            parts, pieces, positions = table[cells, record.level, 1:].T.astype(np.int64, order="C")
            embedding, name = np.ascontiguousarray(pcs[cells, record.level]), None
            if parents is not None:
                parents = as_labels(parents)
                first = parents[cells.argmax()]
                name = first if ((parents == first) == cells)[stored.cells].all() else None
            known = parts if record.resolution == "auto" else None
            yield Division(record, cells, parts, pieces, positions, embedding, name, known)


def with_divisions(
    stored: "StoredResult", new: Sequence[Division], genes: np.ndarray
) -> "StoredResult":
    """With `new` levels in place of any that they cover, and the `genes` that set them apart."""
    levels = [old for old in stored.divisions if not any(n.cells[old.cells].all() for n in new)]
    records, depths = [level.record for level in levels], np.zeros(len(stored.cells), np.int64)
    records += [replace(division.record, edit=len(stored.edits)) for division in new]
    levels += new
    for number, level in enumerate(levels):  # each lies one deeper than those that it overlaps
        records[number] = replace(records[number], level=int(depths[level.cells].max()))
        depths[level.cells] = records[number].level + 1
    pcs = np.zeros((len(depths), depths.max(), N_PCS), np.float32)
    table = np.full((len(depths), depths.max(), _N_COLUMNS), -1, np.int32)
    for number, (record, level) in enumerate(zip(records, levels, strict=True)):
        columns = np.full_like(level.parts, number), level.parts, level.pieces, level.positions
        pcs[level.cells, record.level] = level.embedding
        table[level.cells, record.level] = np.column_stack(columns)
    if stored.record.divisions and (earlier := stored.find("var", "_sub_genes")) is not None:
        genes = genes | gene_mask(stored.adata, earlier)
    slots: Changes = {
        ("obsm", "_sub_pcs"): pcs.reshape(len(depths), -1),
        ("obsm", "_sub_parts"): table.reshape(len(depths), -1),
        ("var", "_sub_genes"): genes,
    }
    return stored.changed(slots, divisions=tuple(records))


def outline_with_subtypes(tree: Tree, codes: np.ndarray, levels: Sequence[Level]) -> Outline:
    """The run's tree above the lineages, and below each lineage the tree that divided it.

    `codes` are over all cells, with −1 for those outside the `tree`. The splits between subtypes
    have no λ of the run, so their height is NaN.
    """
    if not levels:
        return outline(tree, codes[codes >= 0])
    n_groups = int(codes.max()) + 1
    # A branch is a row of groups with the ranks of its seams. Levels join them, innermost first.
    branches: dict[int, tuple[list[int], list[int]]] = {g: ([g], []) for g in range(n_groups)}
    branch_of = np.append(np.arange(n_groups), -1)
    for depth, level in reversed(list(enumerate(levels, 1))):
        counts, is_inside = level.counts_by_part(branch_of[codes])
        if len(inside := np.flatnonzero(is_inside)) < 2:
            continue
        places = np.argsort(level.record.order)[counts[:, inside].argmax(axis=0)]
        inside, places = inside[np.argsort(places, kind="stable")], np.sort(places)
        own_ranks = np.argsort(np.argsort(level.record.ranks))
        row, seams = branches[inside[0]]
        for branch, before, place in zip(inside[1:], places, places[1:], strict=False):
            rank = own_ranks[before:place].min(initial=len(own_ranks))
            groups, inner = branches.pop(branch)
            row, seams = row + groups, [*seams, depth * (len(codes) + 1) + rank, *inner]
        branches[inside[0]], branch_of[row] = (row, seams), inside[0]

    used, top_labels = np.unique(branch_of[codes[codes >= 0]], return_inverse=True)
    top = outline(tree, top_labels)
    order, ranks, heights = [], [], []
    for place, branch in enumerate(used[top.order]):
        row, seams = branches[branch]
        order += row
        ranks += [len(tree.ranks) + rank for rank in seams] + top.ranks[place : place + 1].tolist()
        heights += [np.nan] * len(seams) + top.heights[place : place + 1].tolist()
    distinct_ranks = np.argsort(np.argsort(np.array(ranks, np.int64), kind="stable"))
    return Outline(np.array(order), distinct_ranks, np.array(heights))
