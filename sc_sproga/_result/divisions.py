"""The lineages that `tl.subcluster` has divided, each with the embedding that found its parts.

Labels can be renamed, merged or copied to another column afterwards. So nothing here goes by
names: a group is a subtype of a division if it is made of some of that division's parts.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.slots import Changes, as_labels, loaded, without_unused
from ..core import thresholds
from ..core.cuts.pruning import Outline, outline
from ..core.cuts.separation import Cloud
from ..core.evidence.verdicts import Judge
from ..core.fusion import cloud_of_cells
from ..core.genes.lineage import N_PCS
from ..core.genes.presence import count_pairs
from ..core.graph.adjacency import Adjacency
from ..core.graph.weights import DEFAULT_N_NEIGHBORS, NeighborGraph
from ..core.layout import lay_out
from ..core.neighbors.search import Search, find_neighbors
from ..core.tree.ranked import Tree

SLOTS = (("obs", "_parent"), ("obsm", "_sub_pcs"), ("obsm", "_sub_parts"), ("var", "_sub_genes"))
"""Beside the record, by what follows the result's key."""
# `obsm[key + "_sub_parts"]` has so many columns for each level: the number of the division, and the
# cell's part, piece and place in its tree.
_N_COLUMNS = 4


@dataclass(frozen=True)
class Division:
    record: Mapping[str, Any]
    cells: np.ndarray
    """A mask over all cells. The other arrays are over these."""
    parts: np.ndarray
    pieces: np.ndarray
    positions: np.ndarray
    embedding: np.ndarray
    parents: pd.Categorical | None
    """Each cell's cluster from before, where that is still known."""
    graph: Adjacency | None = None
    """The affinities, unless they are those of a new search."""
    least_dip: float = thresholds.LEAST_DIP_IN_LINEAGE
    populations: np.ndarray | None = None
    """Those of the automatic cut of its tree, where they are known."""

    @property
    def name(self) -> str:
        return " + ".join(map(str, self.record["clusters"]))

    @property
    def present_name(self) -> str:
        """That of its parents, which may have been named since, if it divided them whole."""
        if self.parents is None or self.record.get("level", 0):
            return self.name
        return " + ".join(without_unused(self.parents).categories) or self.name

    @property
    def resolution(self) -> float | None:
        given = self.record.get("resolution", "auto")
        return None if given == "auto" else float(given)

    def among(self, cells: np.ndarray) -> Self:
        """With only those of its cells that are in a mask."""
        if (kept := cells[self.cells]).all():
            return self
        names = ("parts", "pieces", "positions", "embedding")
        arrays = {name: getattr(self, name)[kept] for name in names}
        parents = None if self.parents is None else self.parents[kept]
        if self.populations is not None:
            arrays["populations"] = self.populations[kept]
        return replace(self, cells=self.cells & cells, parents=parents, graph=None, **arrays)

    @cached_property
    def affinity(self) -> Adjacency:
        if self.graph is not None:
            return self.graph
        lists = find_neighbors(self.embedding, DEFAULT_N_NEIGHBORS - 1, Search()).lists
        return NeighborGraph(lists).affinity()

    @cached_property
    def cloud(self) -> Cloud:
        return cloud_of_cells(self.embedding, self.affinity)._replace(least_dip=self.least_dip)

    def map(self) -> np.ndarray:
        return lay_out(self.embedding, self.affinity)

    def judge(self, labels: np.ndarray) -> Judge:
        return Judge(self.cloud, self.positions, self.pieces, labels, self.populations)

    def subtypes(self, codes: np.ndarray) -> np.ndarray:
        """Which of the groups in `codes`, which are over all cells, it has set apart."""
        sizes, own = np.bincount(codes[codes >= 0]), codes[self.cells]
        counts = count_pairs(self.parts[own >= 0], own[own >= 0], len(sizes))
        is_inside = counts.sum(axis=0) == sizes
        shares_a_part = ((counts > 0) & (counts < counts.sum(axis=1, keepdims=True))).any(axis=0)
        return np.flatnonzero(is_inside & ~shares_a_part & (sizes > 0) & (sizes < counts.sum()))


def read_divisions(adata: AnnData, key: str, record: Mapping[str, Any]) -> list[Division]:
    """In the order in which they were made. One that has lost all but a cell is left out."""
    if "divisions" not in record or not all(key + end in adata.obsm for _, end in SLOTS[1:3]):
        return []
    pcs, table = (np.asarray(loaded(adata.obsm[key + end])) for _, end in SLOTS[1:3])
    pcs, table = pcs.reshape(len(pcs), -1, N_PCS), table.reshape(len(table), -1, _N_COLUMNS)
    column, found = f"{key}_parent", []
    parents = as_labels(loaded(adata.obs[column])) if column in adata.obs else None
    for number, entry in sorted(record["divisions"].items(), key=lambda item: int(item[0])):
        level = int(entry["level"])
        if (cells := table[:, level, 0] == int(number)).sum() > 1:
            parts, pieces, positions = table[cells, level, 1:].T.astype(np.int64, order="C")
            embedding = np.ascontiguousarray(pcs[cells, level])
            own = None if parents is None else parents[cells]
            known = parts if entry.get("resolution") == "auto" else None
            arrays = cells, parts, pieces, positions, embedding
            found.append(Division(entry, *arrays, own, populations=known))
    return found


def division_changes(key: str, divisions: Sequence[Division]) -> tuple[Changes, dict[str, Any]]:
    """The slots of `obsm`, and the record. A division lies a level above those that it overlaps."""
    n_cells = len(divisions[0].cells)
    depths, records = np.zeros(n_cells, np.int64), {}
    for number, division in enumerate(divisions):
        level = int(depths[division.cells].max())
        records[str(number)], depths[division.cells] = (
            {**division.record, "level": level},
            level + 1,
        )
    pcs = np.zeros((n_cells, depths.max(), N_PCS), np.float32)
    table = np.full((n_cells, depths.max(), _N_COLUMNS), -1, np.int32)
    for (name, entry), division in zip(records.items(), divisions, strict=True):
        cells, level, numbers = division.cells, entry["level"], np.full_like(division.parts, name)
        pcs[cells, level] = division.embedding
        table[cells, level] = np.c_[numbers, division.parts, division.pieces, division.positions]
    arrays = zip(SLOTS[1:3], (pcs, table), strict=True)
    return {(slot, key + end): a.reshape(n_cells, -1) for (slot, end), a in arrays}, records


def innermost(divisions: Sequence[Division], cells: np.ndarray) -> Division | None:
    """The last that holds all the cells of a mask."""
    return next((d for d in reversed(divisions) if d.cells[cells].all()), None)


def outline_with_subtypes(
    tree: Tree, codes: np.ndarray, cells: np.ndarray, divisions: Sequence[Division]
) -> Outline:
    """The run's tree above the lineages, and below each the tree that divided it.

    `codes` are over all cells, of which the mask `cells` is in the `tree`. The splits between
    subtypes have no λ of the run, so their height is NaN.
    """
    n_groups = int(codes.max()) + 1
    # A unit is a row of groups with the ranks of its seams. Divisions join units, innermost first.
    units: dict[int, tuple[list[int], list[int]]] = {g: ([g], []) for g in range(n_groups)}
    unit_of = np.arange(n_groups)
    for depth, division in reversed(list(enumerate(divisions, 1))):
        of_cells = np.where(cells, unit_of[codes], -1)
        own = of_cells[division.cells]
        counts = count_pairs(division.parts[own >= 0], own[own >= 0], n_groups)
        sizes = np.bincount(of_cells[cells], minlength=n_groups)
        inside = np.flatnonzero((counts.sum(axis=0) == sizes) & (sizes > 0))
        if len(inside) < 2:
            continue
        places = np.argsort(division.record["order"])[counts[:, inside].argmax(axis=0)]
        inside, places = inside[np.argsort(places, kind="stable")], np.sort(places)
        own_ranks = np.argsort(np.argsort(division.record["ranks"]))
        row, seams = units[inside[0]]
        for unit, before, place in zip(inside[1:], places, places[1:], strict=False):
            rank = own_ranks[before:place].min(initial=len(own_ranks))
            groups, inner = units.pop(unit)
            row, seams = row + groups, [*seams, depth * (len(codes) + 1) + rank, *inner]
        units[inside[0]], unit_of[row] = (row, seams), inside[0]

    used, top_labels = np.unique(unit_of[codes[cells]], return_inverse=True)
    top = outline(tree, top_labels)
    order, ranks, heights = [], [], []
    for place, unit in enumerate(used[top.order]):
        row, seams = units[unit]
        order += row
        ranks += [len(tree.ranks) + rank for rank in seams] + top.ranks[place : place + 1].tolist()
        heights += [np.nan] * len(seams) + top.heights[place : place + 1].tolist()
    distinct_ranks = np.argsort(np.argsort(np.array(ranks, np.int64), kind="stable"))
    return Outline(np.array(order), distinct_ranks, np.array(heights))
