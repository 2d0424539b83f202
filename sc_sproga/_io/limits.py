"""The largest input that is read. A header that claims more is refused before any of its data."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from ..core.machine import memory

MAX_CELLS = 200_000_000
MAX_GENES = 10_000_000
MAX_VALUES = 200_000_000_000
LONGEST_LINE = 2**28
REMEDY = "In Python, sc_sproga.pp.prepare and tl.sproga also take a Dask X."

_BYTES_PER_NAME = 100
_read_before: ContextVar[tuple[int, int]] = ContextVar("read_before", default=(0, 0))


@contextmanager
def after(n_cells: int, n_values: int) -> Iterator[None]:
    """Count the cells and values of a study's earlier inputs towards the limits."""
    token = _read_before.set((n_cells, n_values))
    try:
        yield
    finally:
        _read_before.reset(token)


def check_size(n_cells: int, n_genes: int, n_values: int, n_bytes: int | None = None) -> None:
    """Raise if an input exceeds the limits or the free memory.

    `n_values` counts the non-zeros of a sparse matrix, or all entries of a dense one. `n_bytes` is
    the size of everything that will be read; by default, of the values and the names.
    """
    cells_before, values_before = _read_before.get()
    _check_count(n_cells, MAX_CELLS, "cells", cells_before)
    _check_count(n_genes, MAX_GENES, "genes")
    _check_count(n_values, MAX_VALUES, "values", values_before)
    if n_bytes is None:
        n_bytes = 8 * n_values + _BYTES_PER_NAME * (n_cells + n_genes)
    memory.require(n_bytes, f"Reading {n_cells:,} cells × {n_genes:,} genes", REMEDY)


def check_matrix_market(shape: tuple[int, int], n_values: int) -> None:
    """Either axis may be the cells. Names need little memory, as empty barcodes get none."""
    check_size(max(shape), min(shape), n_values, 32 * n_values + 8 * sum(shape))


def stored_bytes(element: Any) -> int:
    """The bytes that an HDF5 or Zarr array, or a whole group, will take in memory."""
    if hasattr(element, "shape"):
        size = element.dtype.itemsize if element.dtype.kind in "biufc" else _BYTES_PER_NAME
        return int(size * math.prod(element.shape or ()))
    return sum(stored_bytes(element[name]) for name in element)


def _check_count(count: int, limit: int, noun: str, before: int = 0) -> None:
    if not 0 <= count <= limit - before:
        others = f" beside the {before:,} of earlier inputs" * bool(before)
        raise ValueError(f"its header claims {count:,} {noun}{others}, and the limit is {limit:,}")
