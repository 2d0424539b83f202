"""The largest input that is read. A header that claims more is refused before any of its data."""

from ..core.machine import memory

MAX_CELLS = 200_000_000
MAX_GENES = 10_000_000
MAX_VALUES = 200_000_000_000


def check_size(n_cells: int, n_genes: int, n_values: int, bytes_per_value: int = 8) -> None:
    """`n_values` counts what is stored: the non-zeros of a sparse matrix, or all of a dense one."""
    for count, limit, noun in (
        (n_cells, MAX_CELLS, "cells"),
        (n_genes, MAX_GENES, "genes"),
        (n_values, MAX_VALUES, "values"),
    ):
        if not 0 <= count <= limit:
            raise ValueError(f"its header claims {count:,} {noun}, and the limit is {limit:,}")
    memory.require(
        bytes_per_value * n_values + 100 * (n_cells + n_genes),
        f"Reading {n_cells:,} cells × {n_genes:,} genes",
        "From Python, sc_sproga.tl.sproga also takes a backed or Dask X.",
    )
