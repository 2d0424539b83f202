"""Delimited text as people save it."""

import csv
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._adata.features import LEAST_GENES
from ..._adata.headers import names_places
from ..._adata.slots import free_name
from ..._adata.wording import listing
from ...core import checks
from ...core.machine import memory
from .. import limits
from ..annotations import typed
from ..reading import Format, ParsedInput, ReadOptions, orientation_options
from ..text import read_text
from .long_table import find_long_layout, read_long_table
from .names import has_genes_in_rows, heads_names, is_not_expression
from .numbers import NumberReader, Row, is_number
from .table_layout import TableLayout, choose_delimiter, find_layout, split_rows

_SAMPLED_LINES = 60
_TOTALS = ("total", "totals", "grand total", "sum")
_VALUES_PER_BLOCK = 2**18
# Of the coefficients of variation of the genes' totals and of the cells' totals.
_LEAST_RATIO_OF_SPREADS = 2


class _ParsedTable(NamedTuple):
    layout: TableLayout
    values: sparse.csr_matrix
    texts: dict[int, list[str]]
    """The columns of names and annotations, by their position."""


def read_table(path: Path, options: ReadOptions) -> ParsedInput:
    notes: list[str] = []
    parsed = read_text(path, lambda text: _parse(text, options.decimal), options.encoding, notes)
    if isinstance(parsed, ParsedInput):
        return parsed._replace(notes=notes + parsed.notes)
    layout, values, texts = parsed
    header, name_column = layout.header, layout.name_column
    columns = [header[i] for i in layout.value_columns]
    names = [str(i) for i in range(values.shape[0])] if name_column is None else texts[name_column]
    for kind, name in (("row", names[-1]), ("column", header[-1])):
        if name.lower().rstrip(":") in _TOTALS:
            raise ValueError(f"its last {kind}, {name!r}, is no cell or gene. Remove it")
    corner = "" if name_column is None else header[name_column]
    if name_column is not None and is_number(names[0]) and not heads_names(corner):
        notes.append(f"Took the numbers in column {corner!r} as the names of the rows.")

    annotations = {
        header[i] or f"column_{i + 1}": typed(texts[i], header[i])
        for i in layout.annotation_columns
    }
    if annotations:
        checks.warn(
            f"Left out {len(annotations)} column(s) that hold no expression, and kept them as "
            f"annotations: {listing(annotations)}.",
        )
    rows = pd.DataFrame(annotations, names)
    if (is_summary := np.array([is_not_expression(name) for name in names])).any():
        left_out = rows.index[is_summary]
        notes.append(
            f"Left out {len(left_out)} row(s) that are no cells or genes: {listing(left_out)}."
        )
        values, rows = values[~is_summary], rows[~is_summary]

    genes_in_rows = options.genes_in_rows
    if genes_in_rows is None:
        genes_in_rows = has_genes_in_rows(corner, rows.index, columns, list(annotations))
    if genes_in_rows is None and name_column is not None:
        _warn_unless_rows_vary_like_cells(values, names[0], columns[0])
    if not genes_in_rows and not rows.index.is_unique:
        rows = _with_unique_names(rows, corner, notes)
    frames = [rows, pd.DataFrame(index=columns)][:: -1 if genes_in_rows else 1]
    limits.check_size(len(frames[0]), len(frames[1]), values.nnz)
    adata = AnnData(values.T.tocsr() if genes_in_rows else values, *frames)
    return ParsedInput(
        adata, Format.TABLE_OF_GENES if genes_in_rows else Format.TABLE_OF_CELLS, notes
    )


def _warn_unless_rows_vary_like_cells(values: sparse.csr_matrix, row: str, column: str) -> None:
    """Rows are taken as cells. The totals of genes differ far more than the totals of cells."""
    if max(values.shape) < LEAST_GENES:  # too small for the totals to say anything
        return
    of_columns, of_rows = (np.asarray(abs(values).sum(axis, np.float64)) for axis in (0, 1))
    if (
        of_columns.std() * of_rows.mean()
        < _LEAST_RATIO_OF_SPREADS * of_rows.std() * of_columns.mean()
    ):
        checks.warn(
            f"Took the rows, such as {row!r}, as cells, and the columns, such as {column!r}, as "
            f"genes, but neither the names nor the values show that. Pass {orientation_options()}."
        )


def _with_unique_names(cells: pd.DataFrame, corner: str, notes: list[str]) -> pd.DataFrame:
    """Put the field of view or the sample before cells' names, if the names repeat without it."""
    for column in filter(names_places, cells):
        pairs = zip(cells[column], cells.index, strict=True)
        names = pd.Index([f"{place}_{name}" for place, name in pairs])
        if names.is_unique:
            own = free_name(corner or "barcode", cells)
            notes.append(f"The names in {own!r} repeat, so each got its {column!r} before it.")
            return cells.assign(**{own: typed(list(cells.index), own)}).set_axis(names)
    return cells


def _sample(lines: Iterator[str]) -> list[str]:
    """The first lines. Of the leading comments only the last is kept, as it may be the header."""
    sample: list[str] = []
    for line in lines:
        if line.startswith("#") and sample:
            sample[-1] = "\n"
        sample.append(line)
        if not line.startswith("#"):
            break
    return [*sample, *islice(lines, _SAMPLED_LINES - 1)]


def _parse(text: TextIO, decimal: str | None) -> _ParsedTable | ParsedInput:
    lines = iter(text)
    sample = _sample(lines)
    if not "".join(sample).strip():
        raise ValueError("it is empty")
    delimiter = choose_delimiter(sample)
    layout = find_layout(first_rows := list(split_rows(sample, delimiter)))
    body = chain(sample[layout.header_line :], lines)
    if long := find_long_layout(layout, first_rows):
        note = f"Took the values from the column {layout.header[long.value]!r}."
        adata = read_long_table(body, layout, long, delimiter, decimal)
        return ParsedInput(adata, Format.LONG_TABLE, [note])
    return _read_body(body, layout, delimiter, NumberReader(decimal, delimiter))


def _read_body(
    lines: Iterator[str], layout: TableLayout, delimiter: str, numbers: NumberReader
) -> _ParsedTable:
    """Read the rows below the header in blocks, so that the table is never dense in memory."""
    n_columns = len(layout.value_columns)
    text_columns = set(range(len(layout.header))) - set(layout.value_columns)
    texts: dict[int, list[str]] = {place: [] for place in sorted(text_columns, reverse=True)}
    rows, blocks, n_values = _full_rows(lines, layout, delimiter), [], 0
    while block := list(islice(rows, _VALUES_PER_BLOCK // n_columns + 1)):
        for place, column in texts.items():  # from the right, so that no place shifts
            column += [row.fields.pop(place).strip() for row in block]
        values = numbers.convert(block).astype(np.float32)
        blocks.append(sparse.csr_matrix(values.reshape(-1, n_columns)))
        n_values += blocks[-1].nnz
        memory.require(8 * n_values, "Reading this table", limits.REMEDY)  # to join the blocks
    numbers.check_unambiguous()
    return _ParsedTable(layout, sparse.vstack(blocks, "csr"), texts)


def _full_rows(lines: Iterator[str], layout: TableLayout, delimiter: str) -> Iterator[Row]:
    """Rows as wide as the header. Unlike `split_rows` it trims no field, which would take long."""
    width, least_width = len(layout.header), layout.value_columns[-1] + 1
    reader, n_read = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    for fields in reader:
        line, n_read = layout.header_line + n_read + 1, reader.line_num
        while fields and not fields[-1].strip():
            fields.pop()
        if not fields:
            continue
        if not least_width <= len(fields) <= width:
            is_short = len(fields) < width
            cause = "values are missing, or it is cut off" if is_short else "a name may need quotes"
            raise ValueError(f"line {line} has {len(fields)} fields, not {width}; {cause}")
        fields += [""] * (width - len(fields))
        yield Row(line, fields)
