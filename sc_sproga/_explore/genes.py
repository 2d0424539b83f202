"""Expression as the page holds it: all genes by leaf, and the telling ones cell by cell."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._adata.features import every_name
from .._adata.matrix import storage
from .._adata.matrix.expression import Expression
from .._groups.markers import Markers
from ..core.genes.lineage import sparse_rows
from .cells import first_of_each_leaf
from .packing import in_steps, number, pack

# Shares are stored in per cent, and means in as many steps of their gene's range. A range of
# logarithms below 1 counts as 1, so that the many genes that are hardly expressed take little room.
_STEPS_BY_LEAF, _LEAST_RANGE = 100, 1.0
# Where many leaves have many genes, only every second, fifth or tenth step is used.
_STRIDES, _MOST_CHARACTERS_BY_LEAF = (1, 2, 5, 10), 4_500_000
_STEPS_BY_CELL = 15
# The page unpacks one such block when a gene is first shown.
_GENES_PER_BLOCK = 32
_CELLS_IN_TRIAL = 500


def by_leaf(markers: Markers, order: np.ndarray) -> dict[str, Any]:
    """Each gene's names, and its mean and share of cells in the groups of `markers`, in `order`."""
    sums, names = markers.sums, list(map(str, markers.gene_names))
    means, shares = sums.group_means[order], (sums.n_positive / sums.sizes[:, None])[order]
    low, high = np.minimum(means.min(axis=0), 0), means.max(axis=0)
    high = np.maximum(high, low + _LEAST_RANGE * (markers.contents.base is not None))
    aliases = every_name(markers.var)
    aliases = aliases[aliases.to_numpy() != np.array(names, object)[aliases.index]]
    steps = [in_steps(means, low, high, _STEPS_BY_LEAF), in_steps(shares, 0, 1, _STEPS_BY_LEAF)]
    for stride in _STRIDES:
        packed = [pack(np.rint(table.T / stride) * stride, "u1") for table in steps]
        if sum(map(len, packed)) <= _MOST_CHARACTERS_BY_LEAF:
            break
    return {
        "names": names,
        "aliases": [aliases.tolist(), aliases.index.tolist()],
        "lows": list(map(number, low.tolist())),
        "highs": list(map(number, high.tolist())),
        "means": packed[0],
        "shares": packed[1],
    }


def by_cell(
    expression: Expression, genes: np.ndarray, drawn: np.ndarray, leaves: np.ndarray, room: int
) -> dict[str, Any]:
    """The sorted `genes` in as many of the `drawn` cells as fit into `room` characters.

    `drawn` are rows of the matrix in random order, and `leaves` the leaf of each.
    """
    trial = drawn[:_CELLS_IN_TRIAL]
    length = sum(len(block) for block, *_ in _blocks(_values(expression, genes, trial)))
    has_genes = first_of_each_leaf(leaves, max(room, 0) * len(trial) // length)
    blocks, lows, highs = zip(*_blocks(_values(expression, genes, drawn[has_genes])), strict=True)
    return {
        "genes": genes.tolist(),
        "hasGenes": pack(has_genes, "u1"),
        "genesPerBlock": _GENES_PER_BLOCK,
        "blocks": blocks,
        "lows": list(map(number, np.concatenate(lows).tolist())),
        "highs": list(map(number, np.concatenate(highs).tolist())),
    }


def _values(expression: Expression, genes: np.ndarray, rows: np.ndarray) -> sparse.csr_matrix:
    """Genes × cells, with the cells in the order of `rows`."""
    mask = np.zeros(len(expression.cells), bool)
    mask[rows] = True
    expression = replace(expression, cells=mask, genes=genes)
    values = storage.fold(expression.matrix, expression.name, mask, genes, sparse_rows, _stack)
    return values[np.argsort(np.argsort(rows))].T.tocsr()


def _stack(upper: sparse.csr_matrix, lower: sparse.csr_matrix) -> sparse.csr_matrix:
    return sparse.vstack([upper, lower], "csr")


def _blocks(values: sparse.csr_matrix) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """For a few genes at a time: their packed values, and the lowest and highest of each."""
    for first in range(0, values.shape[0], _GENES_PER_BLOCK):
        block = values[first : first + _GENES_PER_BLOCK].toarray()
        low, high = np.minimum(block.min(axis=1), 0), block.max(axis=1)
        steps = in_steps(block, low[:, None], high[:, None], _STEPS_BY_CELL).astype(np.uint8)
        # A cell that has a little of a gene must not look like one that has none.
        yield pack(np.maximum(steps, block > low[:, None]), "u1"), low, high
