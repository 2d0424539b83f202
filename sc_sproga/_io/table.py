"""Delimited text as people save it."""

import csv
import warnings
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from . import limits
from .numbers import NumberReader, is_number
from .orientation import has_genes_in_rows, heads_names
from .text import read_text

_DELIMITERS = "\t;,| "
_SAMPLED_LINES = 60
_LONGEST_LINE = 2**28
_TOTALS = ("total", "totals", "grand total", "sum")
_MISSING = ("", "na", "n/a", "nan", "inf", "-inf", "null")


class Row(NamedTuple):
    line: int
    fields: list[str]


class Table(NamedTuple):
    values: sparse.csr_matrix
    corner: str
    rows: list[str]
    columns: list[str]


def read_table(path: Path, genes_in_rows: bool | None, decimal: str | None) -> tuple[AnnData, bool]:
    """The table as cells × genes, and whether its rows were genes."""
    values, corner, rows, columns = read_text(path, lambda text: _parse(text, decimal))
    if genes_in_rows is None:
        genes_in_rows = has_genes_in_rows(corner, rows, columns)
    if genes_in_rows:
        values, rows, columns = values.T.tocsr(), columns, rows
    limits.check_size(len(rows), len(columns), values.nnz)
    return AnnData(values, pd.DataFrame(index=rows), pd.DataFrame(index=columns)), genes_in_rows


def _lines(text: TextIO) -> Iterator[str]:
    while line := text.readline(_LONGEST_LINE):
        if len(line) == _LONGEST_LINE:
            raise ValueError(f"a line is longer than the limit of {_LONGEST_LINE:,} characters")
        yield line


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """Trimmed fields, without blank rows or the empty cells that spreadsheets add on the right."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for raw in reader:
        fields = [field.strip() for field in raw]
        while fields and not fields[-1]:
            fields.pop()
        if fields:
            yield Row(reader.line_num, fields)


def _share_of_numbers(fields: list[str]) -> float:
    return sum(map(is_number, fields[1:200])) / max(len(fields[1:200]), 1)


def _choose_delimiter(sample: list[str]) -> str:
    """The one that turns the most of the sample into numbers."""

    def score(delimiter: str) -> float:
        try:
            return sum(_share_of_numbers(row.fields) for row in _rows(sample, delimiter))
        except csv.Error:  # a whole line as one field
            return 0.0

    best = max(_DELIMITERS, key=score)
    if not score(best):
        raise ValueError("it holds no table of numbers, separated by commas, tabs or semicolons")
    return best


def _find_header(rows: list[Row]) -> tuple[int, int]:
    """The index of the header, below any title, and the number of fields in a row of values."""
    widths = [len(row.fields) for row in rows if _share_of_numbers(row.fields) > 0.5] or [2]
    width = max(widths, key=widths.count)
    start = next((i for i, row in enumerate(rows) if len(row.fields) >= max(width - 1, 2)), 0)
    while start + 2 < len(rows) and _is_title(rows[start].fields, rows[start + 1].fields, width):
        start += 1
    line, header = rows[start]
    numbered = all(field.isdigit() for field in header[1:]) and len(set(header)) == len(header)
    if _share_of_numbers(header) > 0.5 and not (
        heads_names(header[0]) or (numbered and len(header) < width)
    ):
        raise ValueError(f"line {line} holds values, but a header of names must come first")
    return start, width


def _is_title(fields: list[str], following: list[str], width: int) -> bool:
    sparse_row = sum(map(bool, fields)) < max(width - 1, 2)
    return sparse_row or (len(fields) < len(following) and not _share_of_numbers(following))


def _sort_columns(header: list[str], sample: list[list[str]]) -> tuple[int | None, list[int]]:
    """The column of row names, if any, and those of values. Further text columns are left out."""
    whole = [fields for fields in sample if len(fields) == len(header)] or [["0"] * len(header)]
    text = [
        i
        for i in range(len(header))
        if not any(is_number(fields[i]) for fields in whole)
        and any(fields[i].lower() not in _MISSING for fields in whole)
    ]
    if 0 not in text and (
        heads_names(header[0]) or not (text or all(is_number(f[0]) for f in whole))
    ):
        text.insert(0, 0)
    if len(text) == len(header):
        raise ValueError("it has no column of numbers")
    if len(text) > 1:
        left_out = ", ".join(repr(header[i]) for i in text[1:6])
        warnings.warn(f"Left out {len(text) - 1} column(s) of text: {left_out}.", stacklevel=2)
    return next(iter(text), None), sorted(set(range(len(header))) - set(text))


def _parse(text: TextIO, decimal: str | None) -> Table:
    lines = _lines(text)
    sample = list(islice(lines, _SAMPLED_LINES))
    if not "".join(sample).strip():
        raise ValueError("it is empty")
    delimiter = _choose_delimiter(sample)
    rows = _rows(chain(sample, lines), delimiter)
    leading = list(islice(rows, _SAMPLED_LINES))
    start, width = _find_header(leading)
    header, body = leading[start].fields, leading[start + 1 :]
    if not body:
        raise ValueError("it has a header but no rows, so it may be cut off")
    # Spreadsheets can leave empty columns on the left.
    margin = min(next(i for i, field in enumerate(row.fields) if field) for row in leading[start:])
    header, width = header[margin:], width - margin
    if len(header) == width - 1:  # R writes no header above the row names
        header = ["", *header]
    name_column, value_columns = _sort_columns(header, [row.fields[margin:] for row in body])
    columns = [header[i] for i in value_columns]

    numbers = NumberReader(decimal, delimiter)
    names: list[str] = []
    indices, data = [], []
    for line, whole_row in chain(body, rows):
        fields = whole_row[margin:]
        if len(fields) != len(header):
            short = len(fields) < len(header)
            cause = "values are missing, or it is cut off" if short else "a name may need quotes"
            raise ValueError(f"line {line} has {len(fields)} fields, not {len(header)}; {cause}")
        values = numbers.convert([fields[i] for i in value_columns], line)
        names.append(str(len(names)) if name_column is None else fields[name_column])
        indices.append(np.flatnonzero(values).astype(np.int32))
        data.append(values[indices[-1]].astype(np.float32))
    for kind, name in (("row", names[-1]), ("column", columns[-1])):
        if name.lower().rstrip(":") in _TOTALS:
            raise ValueError(f"its last {kind}, {name!r}, is no cell or gene. Remove it")
    numbers.check_unambiguous()
    indptr = np.cumsum([0, *map(len, data)])
    entries = np.concatenate(data), np.concatenate(indices), indptr
    return Table(
        sparse.csr_matrix(entries, (len(names), len(columns))),
        header[name_column or 0],
        names,
        columns,
    )
