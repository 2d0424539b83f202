"""The lists of barcodes and features beside a Matrix Market file."""

import csv
from collections.abc import Iterator
from itertools import chain, compress, repeat
from typing import NamedTuple, TextIO

import numpy as np
import pandas as pd

from ..._adata.features import symbol_column
from ..annotations import are_feature_types, typed
from ..tables.names import heads_names
from ..tables.numbers import is_number

_MISSING = ("", "NA", "nan")


class NameList(NamedTuple):
    """A list of barcodes or features: the columns of the rows that were kept, and its length."""

    columns: dict[str, list[str]]
    has_header: bool
    length: int


def read_list(text: TextIO, wanted: np.ndarray | None = None) -> NameList:
    """Read the rows in the mask `wanted`, or all rows. The other rows are counted, but not kept."""
    lines = filter(str.strip, text)
    first = next(lines, "")
    sample = first + (after := next(lines, ""))
    delimiter = next(
        (mark for mark in ("\t", ",", ";") if mark in sample), " " if '" "' in sample else "\t"
    )
    rows: Iterator[list[str]] = csv.reader(
        chain(filter(None, [first, after]), lines), delimiter=delimiter
    )
    header = [field.strip() for field in next(rows, [])]
    second = next(rows, [])
    rows = chain([second] if second else [], rows)
    is_from_pandas = header == ["0"] and bool(second) and not is_number(second[0])
    # R writes "x" or "V1" above a lone column, and pandas "0".
    has_header = bool(header) and (
        heads_names(header[0])
        or header[0] in ("x", "V1")
        or is_from_pandas
        or bool(symbol_column(header))
    )
    if not has_header and header:
        rows, header = chain([header], rows), []

    length = 0

    def counted() -> Iterator[tuple[str, ...]]:
        nonlocal length
        for row in rows:
            length += 1
            yield tuple(row)  # the garbage collector would scan millions of lists

    kept = list(counted() if wanted is None else compress(counted(), chain(wanted, repeat(False))))
    width = max(map(len, kept), default=len(header))
    header = [""] * (has_header and len(header) == width - 1) + header  # R leaves out the first
    names = [
        header[i] if i < len(header) and header[i] else f"column_{i + 1}" for i in range(width)
    ]
    columns = {
        name: [row[i].strip() if i < len(row) else "" for row in kept]
        for i, name in enumerate(names)
    }
    return NameList(
        {name: column for name, column in columns.items() if any(column)}, has_header, length
    )


def cell_table(barcodes: NameList) -> pd.DataFrame:
    columns = _without_running_numbers(barcodes.columns)
    announced = [
        name for name in columns if heads_names(name) and not name.lower().startswith("sample")
    ]
    index = columns.pop(next(iter([*announced, *columns]), ""), [])
    return pd.DataFrame({name: typed(column, name) for name, column in columns.items()}, index)


def feature_table(features: NameList, symbols: list[str] | None = None) -> pd.DataFrame:
    """Build `var`, indexed by symbol, with `gene_ids`, any `feature_types` and other columns."""
    columns = _without_running_numbers(features.columns)
    types = next((name for name in list(columns)[1:] if are_feature_types(columns[name])), None)
    extra = {} if types is None else {"feature_types": columns.pop(types)}
    first, *later = columns
    identifiers = columns[first]
    if _are_regions(columns):
        identifiers = [
            f"{chromosome}:{start}-{end}"
            for chromosome, start, end, *_ in zip(*columns.values(), strict=True)
        ]
    else:
        second = later[0] if later and _can_be_symbols(columns[later[0]]) else None
        chosen = symbol_column(columns) or (
            second if not features.has_header or heads_names(second or "?") else None
        )
        symbols = symbols or columns.pop(chosen or "", None)
        columns.pop(first, None)
    names = [
        name if name not in _MISSING else identifier
        for name, identifier in zip(symbols or identifiers, identifiers, strict=True)
    ]
    others = {name: typed(column, name) for name, column in columns.items()}
    return pd.DataFrame(others | {"gene_ids": identifiers} | extra, names)


def _without_running_numbers(columns: dict[str, list[str]]) -> dict[str, list[str]]:
    """Drop a first column of row numbers, which R and pandas write without a header."""
    items = list(columns.items())
    if len(items) > 1 and items[0][0] == "column_1" and all(map(str.isdecimal, items[0][1])):
        numbers = np.array(items[0][1], np.float64)
        if (np.diff(numbers) > 0).all() and not all(map(is_number, items[1][1])):
            return dict(items[1:])
    return dict(items)


def _are_regions(columns: dict[str, list[str]]) -> bool:
    """Whether the list is a BED file: chromosome, start and end."""
    first = list(columns.values())[:3]
    return (
        len(first) == 3
        and all(map(str.isdecimal, first[1] + first[2]))
        and len(set(first[0])) < len(first[0])
    )


def _can_be_symbols(column: list[str]) -> bool:
    known = [name for name in column if name not in _MISSING]
    return not all(map(is_number, known)) and 2 * len(set(known)) > len(known)
