"""What the panel says of each node. The figures come from the code behind the tables of `get`."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._groups.flags import Flags
from .._groups.grouping import Grouping
from .._groups.health import Health
from .._groups.markers import Markers
from .._groups.parents import Parents
from .._result.evidence import weigh_splits
from .._result.geometry import Geometry
from .._result.labelling import Labelling
from ..core import checks
from ..core.genes.presence import count_pairs
from ..core.genes.sums import GeneSums
from ..get._abundance import Shares
from .cells import Column
from .nodes import Node, NodeTree
from .packing import number

N_MARKERS = 9
# A gene sets two parts apart if their shares of cells with it differ by 0.3 beyond three standard
# errors. One or two such genes can be a donor's or a clone's, and a type has more. Chosen on five
# data sets, so that subtypes of T and NK cells pass, and the cycle of a cell line does not.
_LEAST_DIFFERENCE, _STANDARD_ERRORS, _LEAST_OWN_GENES = 0.3, 3, 3
_QUALITY = {
    "median_counts": "Counts in a cell",
    "median_genes": "Genes in a cell",
    "median_pct_mito": "Mitochondrial %",
}


class Facts:
    """`of[node]` has the fields of `PackedNode` in `scripts/study.js`."""

    def __init__(self, tree: NodeTree, grouping: Grouping) -> None:
        self._tree, self._grouping = tree, grouping
        self.of: dict[Node, dict[str, Any]] = defaultdict(dict)
        self.not_checked = ""
        self.test_notes: list[str] = []
        self._parents = Labelling.of(grouping.adata, grouping.key).parents
        self._add_parents()

    def _add_parents(self) -> None:
        """The stored parents. One that holds exactly the cells of a union is that union's label."""
        tree, parents = self._tree, self._parents
        leaves_of: dict[str, list[int]] = defaultdict(list)
        for cluster in tree.clusters:
            leaves_of[parent := parents.get(cluster.label, cluster.label)] += cluster.leaves
            if parent != cluster.label:
                self.of[cluster]["storedParent"] = parent
        unions = {tuple(node.leaves): node for node in tree.nodes if node.round < 0}
        for parent, leaves in leaves_of.items():
            union = unions.get(tuple(sorted(leaves)))
            if union is not None and parent not in self._grouping.names:
                union.label = parent
                for node in union.walk():
                    self.of[node].pop("storedParent", None)
        for union in reversed(unions.values()):  # clusters that are folded keep a common parent
            left, right = (self.of[child].get("storedParent") for child in union.children)
            if left is not None and left == right:
                self.of[union]["storedParent"] = left

    def add_borders(self, geometry: Geometry) -> None:
        nodes = self._tree.splits
        sides = [(np.array(n.children[0].leaves), np.array(n.children[1].leaves)) for n in nodes]
        splits = weigh_splits(geometry, self._tree.leaf_of_cell, sides, {})
        for node, split in zip(nodes, splits, strict=True):
            self.of[node]["isDistinct"] = split.verdict.is_distinct
            self.of[node]["separation"] = number(split.verdict.separation)

    def add_markers_and_flags(self, symbols: str | None) -> tuple[Markers, np.ndarray]:
        """A part gets what the tables give once all clusters have been halved as often.

        Returns the markers of the last cut, and the place of each leaf among its groups.
        """
        tree, grouping = self._tree, self._grouping
        for round_number, cut in enumerate(tree.cuts()):
            with warnings.catch_warnings():
                if round_number:  # the warnings would repeat, with labels that the user lacks
                    warnings.simplefilter("ignore")
                    grouping = replace(grouping, labels=tree.labels(cut, grouping.cells))
                markers = Markers.of(grouping, symbols)
                flags = Flags(markers, parents=self._parents_of(cut) if round_number else None)
            self.not_checked = self.not_checked or flags.not_made_text
            for place, node in enumerate(cut):
                if node.round == round_number:
                    self.of[node]["markers"] = markers.best(place, N_MARKERS).tolist()
                    self.of[node]["flags"] = [list(flag) for flag in flags.of_groups[place]]
            if not round_number:
                self._add_markers_of_unions(markers)
            self._add_markers_of_siblings(markers, cut, round_number)
        return markers, np.argsort([node.leaves.start for node in cut])

    def _parents_of(self, cut: list[Node]) -> Parents:
        """As `tl.split` records them, so that parts are judged beside their siblings."""
        of_leaves = {
            leaf: self._parents.get(cluster.label, cluster.label)
            for cluster in self._tree.clusters
            for leaf in cluster.leaves
        }
        parents = pd.Categorical([of_leaves[node.leaves.start] for node in cut])
        return Parents(f"{self._grouping.key}_parent", parents)

    def _add_markers_of_unions(self, markers: Markers) -> None:
        clusters = self._tree.clusters
        for node in self._tree.nodes[1:]:
            if node.round < 0:
                inside = _places_below(node, clusters)
                outside = np.setdiff1d(np.arange(len(clusters)), inside)
                best = markers.best_of_sides(inside, outside, N_MARKERS)
                self.of[node]["markers"] = best[0].tolist()

    def _add_markers_of_siblings(
        self, markers: Markers, cut: list[Node], round_number: int
    ) -> None:
        for node in self._tree.splits:
            if node.round != round_number - 1:
                continue
            sides = [_places_below(child, cut) for child in node.children]
            best = markers.best_of_sides(sides[0], sides[1], N_MARKERS)
            for child, genes in zip(node.children, best, strict=True):
                self.of[child]["againstSibling"] = genes.tolist()
            self.of[node]["hasOwnGenes"] = _has_own_genes(markers.sums, sides, np.concatenate(best))

    def add_medians(self, columns: Sequence[Column]) -> list[str]:
        """Of the cells' quality, and of numeric columns. Returns the titles."""
        health = Health.of(self._grouping)
        measures = {title: health.measures[name] for name, title in _QUALITY.items()}
        table = pd.DataFrame(measures | {column.name: column.values for column in columns})
        table = table.dropna(axis=1, how="all")
        for layer in self._tree.layers():
            medians = table.groupby(self._tree.codes(layer)).median().loc[0:]
            for node, row in zip(layer, medians.to_numpy(), strict=True):
                self.of[node]["medians"] = list(map(number, row))
        return list(table)

    def add_tests(self, condition: str, sample: str | None) -> str | None:
        """`get.abundance` for the stored clusters. Returns the column that it took as samples.

        Parts get no test, since a reader who picks a split by its shares has used the data already.
        """
        try:
            with checks.noting_warnings() as noted:
                shares = Shares.of(self._grouping, condition, sample)
                table = shares.table() if len(self._tree.clusters) > 1 else None
        except ValueError as error:  # the shares can be shown all the same
            checks.warn(f"The page has no p-values. {error}")
            self.test_notes = ["The samples allow no test between the conditions."]
            return sample
        by_label = {cluster.label: cluster for cluster in self._tree.clusters}
        for row in () if table is None else table.dropna(subset="pval_adj").itertuples():
            test = [str(row.condition), str(row.reference), number(row.pval_adj)]
            self.of[by_label[row.cluster]].setdefault("tests", []).append(test)
        self.test_notes = noted
        return shares.design.sample_column


def composition(tree: NodeTree, column: Column, within: Column | None = None) -> dict[str, Any]:
    """The cells of each leaf in each category of `column`, kept apart by those of `within`."""
    groups = np.zeros_like(column.values) if within is None else within.values
    pairs, units = np.unique(groups * len(column.categories) + column.values, return_inverse=True)
    groups, categories = np.divmod(pairs, len(column.categories))
    return {
        "column": column.name,
        "within": within and within.name,
        "categories": categories.tolist(),
        "groups": groups.tolist(),
        "counts": count_pairs(tree.leaf_of_cell, units, len(pairs)).astype(np.int64).tolist(),
    }


def _has_own_genes(sums: GeneSums, sides: list[np.ndarray], genes: np.ndarray) -> bool:
    """Whether several `genes` are in far more of the cells on one side than on the other."""
    sizes = np.array([[sums.sizes[side].sum()] for side in sides])
    shares = np.array([sums.n_positive[np.ix_(side, genes)].sum(axis=0) for side in sides]) / sizes
    # The genes are the best of thousands, so in a few cells some would differ by chance.
    error = 0.5 * np.sqrt((1 / sizes).sum())
    differs = np.ptp(shares, axis=0) - _STANDARD_ERRORS * error >= _LEAST_DIFFERENCE
    return bool(differs.sum() >= _LEAST_OWN_GENES)


def _places_below(node: Node, cut: list[Node]) -> np.ndarray:
    return np.flatnonzero([other.leaves.start in node.leaves for other in cut])
