"""Tables with a row for each cell and gene, as BD Rhapsody and UMI-tools write them."""

import re
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._adata.wording import listing
from .. import limits
from .names import kind_of_names
from .numbers import NumberReader, Row
from .table_layout import TableLayout, split_rows

# Headers of counts, best first. Rhapsody's own matrices hold the RSEC-adjusted molecules.
_COUNTS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        "rsec_adjusted_molecules",
        r"(n_?|umi_?)?(counts?|umis?|molecules)",
        "value|expression",
    )
]
_MOST_VALUE_COLUMNS = 8
_ROWS_AT_ONCE = 2**16


class LongLayout(NamedTuple):
    """The positions of the columns of cells, genes and counts."""

    cell: int
    gene: int
    value: int


def find_long_layout(layout: TableLayout, rows: list[Row]) -> LongLayout | None:
    """`None` unless one column names cells, another names genes, and either repeats a name."""
    header, values = layout.header, layout.value_columns
    if len(values) > _MOST_VALUE_COLUMNS:
        return None
    body = [
        row.fields
        for row in rows
        if row.line > layout.header_line and len(row.fields) == len(header)
    ]
    named = [place for place in range(len(header)) if place not in values]
    kinds = {
        place: kind_of_names(header[place], [fields[place] for fields in body]) for place in named
    }
    places = [next((p for p in named if kinds[p] == kind), None) for kind in ("cells", "genes")]
    cell, gene = places
    if cell is None or gene is None:
        return None
    cells_repeat, genes_repeat = (len({row[p] for row in body}) < len(body) for p in (cell, gene))
    counts = [place for pattern in _COUNTS for place in values if pattern.fullmatch(header[place])]
    if (counts or len(values) == 1) and (cells_repeat or genes_repeat):
        return LongLayout(cell, gene, (counts or values)[0])
    if cells_repeat:
        raise ValueError(
            "it has a row for each cell and gene, but any of "
            f"{listing(header[place] for place in values)} could hold the counts. Call that "
            "column 'count'"
        )
    return None


def read_long_table(
    lines: Iterable[str],
    layout: TableLayout,
    places: LongLayout,
    delimiter: str,
    decimal: str | None,
) -> AnnData:
    """`lines` are those below the header. Cells and genes come in the order of first mention."""
    rows, numbers = split_rows(lines, delimiter), NumberReader(decimal, delimiter)
    cells: dict[str, int] = {}
    genes: dict[str, int] = {}
    parts = []
    while chunk := list(islice(rows, _ROWS_AT_ONCE)):
        for line, fields in chunk:
            if len(fields) != len(layout.header):
                raise ValueError(
                    f"line {layout.header_line + line} has {len(fields)} fields, not "
                    f"{len(layout.header)}; values are missing, or it is cut off"
                )
        entries = [
            np.array([known.setdefault(row.fields[place], len(known)) for row in chunk], np.int32)
            for known, place in ((cells, places.cell), (genes, places.gene))
        ]
        counts = [Row(layout.header_line + line, [fields[places.value]]) for line, fields in chunk]
        parts.append([*entries, numbers.convert(counts).astype(np.float32)])
        limits.check_size(len(cells), len(genes), len(parts) * _ROWS_AT_ONCE)
    numbers.check_unambiguous()
    cell_numbers, gene_numbers, values = map(np.concatenate, zip(*parts, strict=True))
    X = sparse.csr_matrix((values, (cell_numbers, gene_numbers)), (len(cells), len(genes)))
    if X.nnz < len(values):
        raise ValueError(
            "it has several rows for the same cell and gene, as of different samples or reads. "
            "Add them up, or write a file for each sample"
        )
    X.eliminate_zeros()
    return AnnData(X, pd.DataFrame(index=list(cells)), pd.DataFrame(index=list(genes)))
