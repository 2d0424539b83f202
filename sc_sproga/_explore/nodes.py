"""Every cluster that the page can show: the stored ones, their unions, and their parts."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from matplotlib.colors import hsv_to_rgb, to_hex, to_rgb, to_rgba_array
from scipy.spatial.distance import cdist

from .._result.colors import colors_of
from .._result.labelling import part_names
from .._result.read import StoredResult
from ..core.cuts.division import Divider
from ..core.groups import Groups

# The page holds each gene's mean in each leaf, so the leaves decide the size of the file.
_LEAST_LEAVES, _MOST_LEAVES = 64, 320
# Each round halves the clusters of the round before, and costs a few passes over the matrix.
_LEAST_ROUNDS, _MOST_ROUNDS = 2, 6
_LEAST_TO_DIVIDE_AGAIN = 40
# The saturation and brightness of parts. Paler colours are lost on white, and darker look alike.
_N_HUES, _SHADES = 60, ((0.8, 0.85), (0.5, 0.88), (0.8, 0.58), (0.45, 0.65), (0.9, 0.72))


@dataclass(eq=False)
class Node:
    label: str
    """Its label in `obs`, or the one that `tl.split` would give it. A union has none."""
    size: int
    round: int
    """0 for a stored cluster, 1 for its halves, and so on; −1 for a union of stored clusters."""
    color: str = ""
    children: list["Node"] = field(default_factory=list)
    turn: tuple[int, int] = (0, 0)
    """Splits with a lower turn are opened first by the slider."""
    leaves: range = range(0)
    """The numbers of the leaves below it."""

    def walk(self) -> Iterator["Node"]:
        """This node and all below it, each before its children, from left to right."""
        waiting = [self]
        while waiting:
            yield (node := waiting.pop())
            waiting += reversed(node.children)


@dataclass(frozen=True)
class NodeTree:
    root: Node
    leaf_of_cell: np.ndarray
    """For each cell of the result."""
    clusters: list[Node]
    """The stored clusters, in the order of their categories."""

    @classmethod
    def of(cls, stored: StoredResult, divider: Divider) -> "NodeTree":
        names, labels, outline = stored.clusters
        groups, colors = Groups.of(labels), colors_of(stored.adata, stored.key)
        cells_of = {
            Node(name, len(cells), 0, colors[name]): cells
            for name, cells in zip(
                names, np.split(groups.members, groups.starts[1:-1]), strict=True
            )
        }
        clusters = list(cells_of)
        _divide(cells_of, stored, divider)

        tops = list(clusters)  # for each cluster, the highest node so far that holds it
        for turn, (_, left, right) in reversed(list(enumerate(outline.splits()))):
            sides = sorted([tops[left[0]], tops[right[0]]], key=lambda side: -side.size)
            union = Node("", sides[0].size + sides[1].size, -1, sides[0].color, sides, (-1, turn))
            for cluster in (*left, *right):
                tops[cluster] = union

        nodes, leaf_of_cell = list(tops[0].walk()), np.empty(len(labels), np.int64)
        for number, leaf in enumerate(node for node in nodes if not node.children):
            leaf.leaves, leaf_of_cell[cells_of[leaf]] = range(number, number + 1), number
        for node in reversed(nodes):
            if node.children:
                node.leaves = range(node.children[0].leaves.start, node.children[1].leaves.stop)
        tree = cls(tops[0], leaf_of_cell, clusters)
        tree._color_parts(list(colors.values()))
        return tree

    @cached_property
    def nodes(self) -> list[Node]:
        return list(self.root.walk())

    @cached_property
    def splits(self) -> list[Node]:
        """The nodes that have children, in the order in which the slider opens them."""
        places = {node: place for place, node in enumerate(self.nodes)}
        waiting, opened = [(self.root.turn, 0)], []
        while waiting:
            if (node := self.nodes[heapq.heappop(waiting)[1]]).children:
                opened.append(node)
                for child in node.children:
                    heapq.heappush(waiting, (child.turn, places[child]))
        return opened

    def cuts(self) -> Iterator[list[Node]]:
        """The stored clusters, then the clusters after each round, and so at last the leaves."""
        yield (cut := self.clusters)
        while any(node.children for node in cut):
            yield (cut := [part for node in cut for part in node.children or [node]])

    def layers(self) -> Iterator[list[Node]]:
        """The root, its children, their children, and so on."""
        layer = [self.root]
        while layer:
            yield layer
            layer = [child for node in layer for child in node.children]

    def codes(self, nodes: list[Node]) -> np.ndarray:
        """Each cell's place among `nodes`, which do not overlap; −1 if it is in none."""
        of_leaves = np.full(len(self.root.leaves), -1)
        for code, node in enumerate(nodes):
            of_leaves[node.leaves] = code
        return np.asarray(of_leaves[self.leaf_of_cell])

    def labels(self, cut: list[Node], cells: np.ndarray) -> pd.Categorical:
        """The labels of a cut over all cells, of which the mask `cells` is in the result."""
        codes = np.full(len(cells), -1)
        codes[cells] = self.codes(cut)
        return pd.Categorical.from_codes(codes, [node.label for node in cut])

    def _color_parts(self, used: list[str]) -> None:
        """As in `tl.split`, the larger part keeps the colour, and the smaller gets a new one."""
        hues = np.arange(_N_HUES) / _N_HUES
        spare = hsv_to_rgb([(hue, *shade) for shade in _SHADES for hue in hues])
        nearest = cdist(spare, to_rgba_array(used)[:, :3]).min(axis=1)
        for node in self.splits:
            if node.round >= 0:
                # The colour least like those in use, and above all unlike the sibling's.
                from_sibling = np.linalg.norm(spare - to_rgb(node.color), axis=1)
                color = spare[np.argmax((nearest + 0.01) * from_sibling**0.5)]
                node.children[0].color, node.children[1].color = node.color, to_hex(color)
                nearest = np.minimum(nearest, np.linalg.norm(spare - color, axis=1))


def _most_leaves(n_clusters: int, n_cells: int) -> int:
    """Enough to halve each cluster three times, and a leaf for every 500 cells of a large study.

    A small study of many clusters gets fewer, since its leaves would hold only a handful of cells.
    """
    wanted = max(8 * n_clusters, n_cells // 500)
    useful = max(3 * n_clusters, n_cells // _LEAST_TO_DIVIDE_AGAIN)
    return min(max(min(wanted, useful), _LEAST_LEAVES), _MOST_LEAVES)


def _divide(cells_of: dict[Node, np.ndarray], stored: StoredResult, divider: Divider) -> None:
    """Give nodes the children that `tl.split` would, largest first. `cells_of` keeps the leaves."""
    waiting = list(cells_of)
    most_leaves = _most_leaves(len(waiting), sum(node.size for node in waiting))
    for round_number in range(1, _MOST_ROUNDS + 1):
        if round_number > _LEAST_ROUNDS and len(cells_of) + len(waiting) / 2 > most_leaves:
            break  # a further round for a few of the nodes is not worth its passes
        parts: list[Node] = []
        for node in sorted(waiting, key=lambda node: -node.size):
            if len(cells_of) < most_leaves and (halves := divider.halve(cells_of[node])):
                del cells_of[node]
                sides = sorted([halves.left, halves.right], key=lambda side: -len(side))
                node.turn = int(halves.is_makeshift), halves.rank
                names = part_names(node.label, 2, stored.labels.categories)
                for name, cells in zip(names, sides, strict=True):
                    node.children.append(part := Node(name, len(cells), round_number))
                    cells_of[part] = cells
                parts += node.children
        waiting = [part for part in parts if part.size >= _LEAST_TO_DIVIDE_AGAIN]
