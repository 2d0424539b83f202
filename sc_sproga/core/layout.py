"""A map of the cells in a plane: UMAP's forces with a = b = 1 and a stronger push, without a seed.

All cells move at once, from one array into another, so no thread writes another's rows. In place
of random partners, each cell is pushed by the next few in one fixed shuffle of the cells.
"""

from functools import partial, reduce

import numpy as np

from .genes.blocks import csr_of
from .graph.adjacency import Adjacency
from .graph.nodes import graph_of_nodes, number_cells, projections
from .groups import stable_order, take_rows
from .machine.compiled import kernel
from .machine.progress import track
from .machine.threads import map_blocks, over_rows
from .machine.vectors import LANES, gather_points, lane, larger, load, smaller, splat, totals

_N_PARTNERS = 64
# As in UMAP, which draws five partners for each pull.
_PULL, _PUSHES_PER_PULL = np.float32(4), 5
_MOST_PUSH, _SOFTENING = 4.0, 0.01
# Over the first half the push grows, so that islands form and then open up. Meanwhile each edge is
# also a spring, which slackens: UMAP's own pull fades with distance, and lets a trajectory tear.
_LAST_STRENGTH, _FIRST_SPRING = 10.0, 0.3
_DECAY, _DECAY_OF_SQUARES, _TINY = np.float32(0.7), np.float32(0.9), np.float32(1e-12)
# Few cells can afford more epochs, which keep a few more neighbours.
_LEAST_EPOCHS, _MOST_EPOCHS, _CELLS_TIMES_EPOCHS = 120, 500, 5_000_000
# A narrower start loses the order of the islands.
_HALF_WIDTH, _SMOOTHING_STEPS = 30.0, 7
_CELLS_FOR_AXES, _STEPS_FOR_AXES = 3000, 40
# Up to this many dimensions, the steps are faster on the scatter matrix than on the cells.
_MOST_FOR_SCATTER = 300
# The partners of one epoch are few enough to stay in the cache.
_MOST_PARTNERS = 2**15
# The last bits of an embedding depend on the order of its sums, and would grow into another map.
# So the start and the weights are rounded to multiples of these.
_GRID_OF_START, _GRID_OF_WEIGHTS = 2.0**-7, 2.0**-10
# On a map, a cell is near to the nearest tenth of the others.
_CELLS_FOR_JUDGING, _NEAR = 1000, 0.1


def lay_out(X: np.ndarray, affinity: Adjacency) -> np.ndarray:
    """Cells × 2, for any order of the cells the same. Copies of a cell share a place."""
    nodes = number_cells(X, lambda: affinity)
    graph = graph_of_nodes(affinity, nodes.of_cell)
    # A whole vector is read past the end of a row.
    size, heaviest = len(graph.indices), graph.weights.max(initial=1e-30)
    indices, weights = np.zeros(size + LANES, np.int32), np.zeros(size + LANES, np.float32)

    def copy_rounded(edges: slice) -> None:
        steps = np.rint(graph.weights[edges] / heaviest / np.float32(_GRID_OF_WEIGHTS))
        indices[edges], weights[edges] = (
            graph.indices[edges],
            np.maximum(steps, 1) * _GRID_OF_WEIGHTS,
        )

    map_blocks(copy_rounded, size)
    graph = Adjacency(graph.indptr, indices, weights)
    return take_rows(_descend(_start(X, nodes.cell, graph), graph), nodes.of_cell)


def share_of_neighbors_shown(points: np.ndarray, graph: Adjacency, order: np.ndarray) -> float:
    """How much of the graph's weight joins cells that are near on a map, from 0 to 1.

    It looks at an even sample along an `order` of the cells. A cell without a place is near none.
    """
    cells = order[:: -(-len(order) // _CELLS_FOR_JUDGING)]
    edges = graph.matrix()[cells].tocoo()
    # With few cells, a neighbourhood is itself a good part of the map.
    near = min(max(_NEAR, 5 * len(graph.indices) / graph.n_nodes**2), 0.75)
    with np.errstate(invalid="ignore"):
        distances = np.linalg.norm(points[cells, None] - points[cells], axis=2)
        lengths = np.linalg.norm(points[cells][edges.row] - points[edges.col], axis=1)
    radii = np.sort(distances, axis=1)[:, int(near * (len(cells) - 1))]
    is_shown = (lengths <= radii[edges.row]) & (radii[edges.row] > 0)
    return float(np.average(is_shown, weights=edges.data)) if edges.nnz else 1.0


def _start(X: np.ndarray, cells: np.ndarray, graph: Adjacency) -> np.ndarray:
    """The first two principal components, smoothed along the graph."""
    sample = cells[:: -(-len(cells) // _CELLS_FOR_AXES)]
    axes = _leading_axes(take_rows(X, sample).astype(np.float64))
    points = np.column_stack([projections(X, axis)[cells] for axis in axes])
    points -= points.mean(axis=0)
    points = (points / (np.abs(points).max() or 1)).astype(np.float32)
    degrees = graph.degrees()[:, None]
    for _ in range(_SMOOTHING_STEPS):
        step = partial(_smoothed, points, graph, degrees)
        points = np.concatenate(map_blocks(step, len(points), len(graph.indices) // len(points)))
    # A few outliers must not squeeze all others together.
    reach = np.quantile(np.abs(points), 0.999, axis=0).max() or 1
    points = np.clip(points / reach, -2, 2) * _HALF_WIDTH
    return np.asarray(np.rint(points / _GRID_OF_START) * _GRID_OF_START, np.float32, "C")


def _smoothed(points: np.ndarray, graph: Adjacency, degrees: np.ndarray, rows: slice) -> np.ndarray:
    """Some of the points, each moved a third of the way to the mean of its neighbours."""
    indptr, own = graph.indptr[rows.start : rows.stop + 1], points[rows]
    edges = slice(indptr[0], indptr[-1])
    entries = graph.weights[edges], graph.indices[edges], (indptr - indptr[0]).astype(np.int32)
    sums = csr_of(*entries, (len(own), len(points))) @ points
    return (
        np.asarray(2 * own + np.divide(sums, degrees[rows], own.copy(), where=degrees[rows] > 0))
        / 3
    )


def _leading_axes(rows: np.ndarray) -> np.ndarray:
    """Two, by the power method."""
    rows -= rows.mean(axis=0)
    rows /= np.abs(rows).max() or 1
    axes = np.sin(np.arange(1.0, 2 * rows.shape[1] + 1) ** 2).reshape(2, -1)
    factors = [rows.T @ rows] if rows.shape[1] <= _MOST_FOR_SCATTER else [rows.T, rows]
    for _ in range(_STEPS_FOR_AXES):
        axes = reduce(np.matmul, factors, axes)
        axes[0] /= np.sqrt((axes[0] ** 2).sum()) or 1
        axes[1] -= (axes[0] * axes[1]).sum() * axes[0]
        axes[1] /= np.sqrt((axes[1] ** 2).sum()) or 1
    return axes


def _descend(points: np.ndarray, graph: Adjacency) -> np.ndarray:
    n_nodes = len(points)
    n_epochs = int(np.clip(_CELLS_TIMES_EPOCHS // n_nodes, _LEAST_EPOCHS, _MOST_EPOCHS))
    pushes = (graph.degrees() * (2 * _PUSHES_PER_PULL / _N_PARTNERS)).astype(np.float32)
    shuffle = stable_order(_scrambled(np.arange(n_nodes)))
    shifts = (_scrambled(np.arange(n_epochs)) % np.uint64(n_nodes)).astype(np.int64)
    window = min(n_nodes, _MOST_PARTNERS) + _N_PARTNERS
    shuffle = np.resize(shuffle, n_nodes + window)
    moments, moved = np.zeros((n_nodes, 3), np.float32), np.empty_like(points)
    partners = np.empty((2, window), np.float32)
    edges = *graph[:2], graph.weights[None], np.arange(LANES, dtype=np.float32)[None]
    with track("laying out the cells") as report:
        for epoch, shift in enumerate(shifts.tolist()):
            _pick_partners(points, shuffle[shift : shift + window], partners)
            settings = _schedule(epoch, n_epochs)
            over_rows(
                _move, graph.indptr, 16, *edges, pushes, partners, *settings, points, moments, moved
            )
            points, moved = moved, points
            report(epoch / n_epochs)
    return points


def _schedule(epoch: int, n_epochs: int) -> np.ndarray:
    """The spring, the strength of the push, and Adam's rate, for moments that start at zero."""
    done, ramp = epoch / n_epochs, min(2 * epoch / n_epochs, 1)
    first, second = (1 - float(decay) ** (epoch + 1) for decay in (_DECAY, _DECAY_OF_SQUARES))
    spring, strength = _FIRST_SPRING * (1 - ramp), 1 + (_LAST_STRENGTH - 1) * ramp
    return np.array([spring, strength, (1 - done) * second**0.5 / first], np.float32)


def _scrambled(numbers: np.ndarray) -> np.ndarray:
    """A hash of each number, with no two alike."""
    bits = numbers.astype(np.uint64) + np.uint64(1)
    for _ in range(3):
        bits *= np.uint64(0x9E3779B97F4A7C15)
        bits ^= bits >> np.uint64(31)
    return bits


@kernel
def _pick_partners(points: np.ndarray, chosen: np.ndarray, partners: np.ndarray) -> None:
    """Write the `chosen` of `points` (nodes × 2) to `partners` (2 × chosen)."""
    for place in range(len(chosen)):
        node = np.uint64(chosen[place])
        partners[0, place], partners[1, place] = points[node, 0], points[node, 1]


@kernel
def _move(
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    steps: np.ndarray,
    pushes: np.ndarray,
    partners: np.ndarray,
    spring: float,
    strength: float,
    rate: float,
    points: np.ndarray,
    moments: np.ndarray,
    moved: np.ndarray,
) -> None:
    """One step of Adam for each node, from `points` (nodes × 2) into `moved`.

    At the offset Δ and the distance d, an edge pulls with 4·w·Δ·(spring + 1/(1 + d²)), and a
    partner pushes with 2·Δ/((0.01 + d²)(1 + d²)). `partners` (2 × partners) are points, `steps`
    counts the lanes of a vector, and `moments` (nodes × 3) are the running means of the force and
    of its square.
    """
    zero, one, softening = splat(points, 0), splat(points, 1), splat(points, _SOFTENING)
    most, least = splat(points, _MOST_PUSH / 2), splat(points, -_MOST_PUSH / 2)
    lanes, n_firsts = load(steps, 0, 0), partners.shape[1] - _N_PARTNERS
    first, stiffness = start % n_firsts, splat(points, spring)
    for i in range(start, stop):
        x, y = splat(points, points[i, 0]), splat(points, points[i, 1])
        pull_x = pull_y = push_x = push_y = zero
        for e in range(indptr[i], indptr[i + 1], LANES):
            its_x, its_y = gather_points(points, indices, e)
            dx, dy = its_x - x, its_y - y
            is_in_row = larger(smaller(splat(points, indptr[i + 1] - e) - lanes, one), zero)
            pull = is_in_row * load(weights, 0, e) * (stiffness + one / (one + dx * dx + dy * dy))
            pull_x, pull_y = pull_x + pull * dx, pull_y + pull * dy
        for p in range(first, first + _N_PARTNERS, LANES):
            dx, dy = x - load(partners, 0, p), y - load(partners, 1, p)
            squared = dx * dx + dy * dy
            push = one / ((softening + squared) * (one + squared))
            push_x = push_x + larger(smaller(push * dx, most), least)
            push_y = push_y + larger(smaller(push * dy, most), least)
        first = first + 1 if first + 1 < n_firsts else 0
        sums, scale = totals(pull_x, pull_y, push_x, push_y), strength * pushes[i]
        force_x = _PULL * lane(sums, 0) + scale * lane(sums, 2)
        force_y = _PULL * lane(sums, 1) + scale * lane(sums, 3)
        mean_x = force_x + _DECAY * (moments[i, 0] - force_x)
        mean_y = force_y + _DECAY * (moments[i, 1] - force_y)
        square = force_x * force_x + force_y * force_y + _TINY
        square += _DECAY_OF_SQUARES * (moments[i, 2] - square)
        moments[i, 0], moments[i, 1], moments[i, 2] = mean_x, mean_y, square
        length = rate / np.sqrt(square)
        moved[i, 0], moved[i, 1] = points[i, 0] + length * mean_x, points[i, 1] + length * mean_y
