"""Delimited text as people save it."""

from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._adata.headers import names_places
from ..._adata.slots import free_name
from ..._adata.wording import listing
from ...core import checks
from ...core.machine import memory
from .. import limits
from ..annotations import typed
from ..reading import Format, Options, Reading
from ..text import read_text
from .long_table import find_long_layout, read_long_table
from .names import has_genes_in_rows, heads_names, is_not_expression
from .numbers import NumberReader, is_number
from .plain_rows import PlainRows
from .table_layout import Layout, choose_delimiter, find_layout, split_rows

_SAMPLED_LINES = 60
_TOTALS = ("total", "totals", "grand total", "sum")
_VALUES_BETWEEN_CHECKS = 2**25


class _Table(NamedTuple):
    layout: Layout
    values: sparse.csr_matrix
    texts: dict[int, list[str]]
    """The columns that hold no values, by their place."""


def read_table(path: Path, options: Options) -> Reading:
    notes: list[str] = []
    parsed = read_text(path, lambda text: _parse(text, options.decimal), options.encoding, notes)
    if isinstance(parsed, Reading):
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
    if not genes_in_rows and not rows.index.is_unique:
        rows = _with_unique_names(rows, corner, notes)
    frames = [rows, pd.DataFrame(index=columns)][:: -1 if genes_in_rows else 1]
    limits.check_size(len(frames[0]), len(frames[1]), values.nnz)
    adata = AnnData(values.T.tocsr() if genes_in_rows else values, *frames)
    return Reading(adata, Format.TABLE_OF_GENES if genes_in_rows else Format.TABLE_OF_CELLS, notes)


def _with_unique_names(cells: pd.DataFrame, corner: str, notes: list[str]) -> pd.DataFrame:
    """Imaging tools number the cells anew in each field of view, and others in each sample."""
    for column in filter(names_places, cells):
        pairs = zip(cells[column], cells.index, strict=True)
        names = pd.Index([f"{place}_{name}" for place, name in pairs])
        if names.is_unique:
            own = free_name(corner or "barcode", cells)
            notes.append(f"The names in {own!r} repeat, so each got its {column!r} before it.")
            return cells.assign(**{own: typed(list(cells.index), own)}).set_axis(names)
    return cells


def _sample(lines: Iterator[str]) -> list[str]:
    """The first lines. Comments before the last one are blanked, since that may be the header."""
    sample: list[str] = []
    for line in lines:
        if line.startswith("#") and sample:
            sample[-1] = "\n"
        sample.append(line)
        if not line.startswith("#"):
            break
    return [*sample, *islice(lines, _SAMPLED_LINES - 1)]


def _parse(text: TextIO, decimal: str | None) -> _Table | Reading:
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
        return Reading(adata, Format.LONG_TABLE, [note])
    is_value = np.zeros(len(layout.header), bool)
    is_value[layout.value_columns] = True

    texts: dict[int, list[str]] = {place: [] for place in np.flatnonzero(~is_value).tolist()}
    indices, data, indptr = [], [], [0]
    numbered = enumerate(body, layout.header_line + 1)
    for others, places, values in _read_rows(numbered, is_value, delimiter, decimal):
        for column, field in zip(texts.values(), others, strict=True):
            column.append(field)
        indices.append(places)
        data.append(values)
        indptr.append(indptr[-1] + len(values))
        if indptr[-1] // _VALUES_BETWEEN_CHECKS > indptr[-2] // _VALUES_BETWEEN_CHECKS:
            memory.require(8 * indptr[-1], "Reading this table", limits.REMEDY)  # to join the rows
    joined = np.concatenate(data)
    del data
    shape = len(indptr) - 1, len(layout.value_columns)
    return _Table(
        layout, sparse.csr_matrix((joined, np.concatenate(indices), indptr), shape), texts
    )


def _read_rows(
    lines: Iterator[tuple[int, str]], is_value: np.ndarray, delimiter: str, decimal: str | None
) -> Iterator[tuple[list[str], np.ndarray, np.ndarray]]:
    """For each row: its other fields, and the places and values of its non-zeros."""
    plain, numbers = PlainRows(is_value, delimiter), NumberReader(decimal, delimiter)
    width, least_width = len(is_value), np.flatnonzero(is_value)[-1] + 1
    for number, line in lines:
        if row := plain.read(line, numbers.settled_mark):
            yield row
            continue
        # A quoted field may go on in the next lines.
        more = (later for _, later in lines) if line.count('"') % 2 else ()
        for _, fields in islice(split_rows(chain([line], more), delimiter), 1):
            if not least_width <= len(fields) <= width:
                short = len(fields) < width
                cause = (
                    "values are missing, or it is cut off" if short else "a name may need quotes"
                )
                raise ValueError(f"line {number} has {len(fields)} fields, not {width}; {cause}")
            cells = np.array(fields + [""] * (width - len(fields)), object)
            values = numbers.convert(cells[is_value].tolist(), number)
            places = np.flatnonzero(values).astype(np.int32)
            yield cells[~is_value].tolist(), places, values[places].astype(np.float32)
    numbers.check_unambiguous()
