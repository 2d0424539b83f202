"""How near the main kernel comes to what the memory system can deliver."""

import timeit
from collections.abc import Callable, Iterator

import numba
import numpy as np
from scipy import sparse

from sc_sproga.core.graph.adjacency import Adjacency, inverse_permutation
from sc_sproga.core.graph.memory_order import compact_order
from sc_sproga.core.machine.threads import over_rows
from sc_sproga.core.machine.vectors import LANES, load, padded, splat, store, width_tag
from sc_sproga.core.solve.pull import sweep


@numba.njit(nogil=True)
def _gather(
    start: int, stop: int, indptr: np.ndarray, indices: np.ndarray, V: np.ndarray, out: np.ndarray
) -> None:
    """Read the rows that a sweep reads, and do nothing but add them."""
    for i in range(start, stop):
        for e in range(indptr[i], indptr[i + 1]):
            j, total = indices[np.uint64(e)], splat(V, 0.0)
            for k in range(0, V.shape[1], LANES):
                total = total + load(V, j, k)
            store(out, i, 0, load(out, i, 0) + total)


@numba.njit(nogil=True)
def _stream(start: int, stop: int, V: np.ndarray, out: np.ndarray) -> None:
    total = splat(V, 0.0)
    for i in range(start, stop):
        row = splat(V, 0.0)
        for k in range(0, V.shape[1], LANES):
            row = row + load(V, i, k)
        total = total + row
    store(out, start % len(out), 0, total)


def kernel_rows(X: np.ndarray, weights: sparse.csr_matrix) -> Iterator[list[str]]:
    order = compact_order(X, np.arange(len(X)), lambda: Adjacency.of(weights))
    graph = Adjacency.of(weights).renumber(inverse_permutation(order))
    data, V, U, out = (padded(X[order], np.float32) for _ in range(4))
    state = np.ones(len(X)), 0.1, 0.01, V, U, out, np.zeros(len(X)), np.empty((4, len(X)))
    large = padded(np.ones((len(graph.indices), V.shape[1]), np.float32))
    passes: dict[str, tuple[Callable[..., None], np.ndarray, tuple[object, ...]]] = {
        "One full iteration": (sweep, graph.indptr, (*graph, data, *state, width_tag(V))),
        "Only reading the same neighbours' rows": (_gather, graph.indptr, (*graph[:2], V, out)),
        "Streaming as many rows from main memory": (
            _stream,
            np.arange(len(large) + 1),
            (large, out),
        ),
    }
    for name, (function, indptr, arguments) in passes.items():

        def one_pass(call: tuple = (function, indptr, V.shape[1], *arguments)) -> None:
            over_rows(*call)

        time = np.median(timeit.repeat(one_pass, number=1, repeat=21))
        yield [name, f"{1e3 * time:.1f} ms", f"{large.nbytes / time / 1e9:.1f} GB/s"]
