"""How a table is laid out, judged by its first lines: delimiter, header, names and values."""

import csv
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .names import heads_names, is_cell_or_gene, is_not_expression
from .numbers import Row, is_number

_DELIMITERS = "\t;,| "
_SAMPLED_CHARACTERS = 4000
_MISSING = ("", "na", "n/a", "nan", "inf", "-inf", "null")
# With fewer rows, a column of counts could rise by chance, and pass for the rows' numbers.
_LEAST_ROWS_FOR_NUMBERED_NAMES = 10


class TableLayout(NamedTuple):
    header_line: int
    """The number of the line on which the header ends."""
    header: list[str]
    name_column: int | None
    value_columns: list[int]
    annotation_columns: list[int]


def split_rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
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


def choose_delimiter(sample: list[str]) -> str:
    """The delimiter that gives the most rows of equal length, with the most numbers in them."""

    def score(delimiter: str) -> float:
        by_length: dict[int, float] = defaultdict(float)
        worded: set[int] = set()
        for line in sample:
            with suppress(csv.Error):
                for _, fields in split_rows([line[:_SAMPLED_CHARACTERS]], delimiter):
                    length = (
                        len(fields) if len(line) <= _SAMPLED_CHARACTERS else line.count(delimiter)
                    )
                    by_length[length] += (share := _share_of_numbers(fields))
                    worded |= set() if share else {length, length + 1}
        # Lists of exons look like numbers between semicolons, but no header of words fits them.
        return max(
            (total * (1 if length in worded else 0.1) for length, total in by_length.items()),
            default=0,
        )

    best = max(_DELIMITERS, key=score)
    if not score(best):
        raise ValueError("it holds no table of numbers, separated by commas, tabs or semicolons")
    return best


def find_layout(rows: list[Row]) -> TableLayout:
    start, width = _find_header(rows)
    header, body = rows[start].fields, [row.fields for row in rows[start + 1 :]]
    header = _without_comment_mark(header, width)
    if not body:
        raise ValueError("it has a header but no rows, so it may be cut off")
    # Spreadsheets can leave empty columns on the left.
    margin = min(next(i for i, field in enumerate(row.fields) if field) for row in rows[start:])
    if len(header) == width - 1:  # R writes no header above the row names
        header = ["", *header]
    full_rows = [fields[margin:] for fields in body if len(fields) == len(header)]
    name, others = _classify_columns(header[margin:], full_rows or [["0"] * (len(header) - margin)])
    values = [margin + i for i in range(len(header) - margin) if i not in others]
    if not values:
        raise ValueError("it has no column of numbers")
    annotations = [margin + i for i in sorted(others) if i != name]
    name_column = None if name is None else margin + name
    return TableLayout(rows[start].line, header, name_column, values, annotations)


def _without_comment_mark(header: list[str], width: int) -> list[str]:
    """NumPy puts "# " before the header. A lone "#" can also head a column of numbers."""
    if header[0] == "#":
        return header[1:] if len(header) > width else header
    return [header[0].removeprefix("#").lstrip(), *header[1:]]


def _find_header(rows: list[Row]) -> tuple[int, int]:
    """The index of the header, below any title, and the number of fields in a row of values."""
    shares = [_share_of_numbers(row.fields) for row in rows]
    least = 0.5 * max(shares, default=0)
    widths = [
        len(row.fields) for row, share in zip(rows, shares, strict=True) if share > least
    ] or [2]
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
    is_comment = fields[0].startswith("#")
    return sparse_row or (
        (is_comment or len(fields) < len(following)) and not _share_of_numbers(following)
    )


def _classify_columns(header: list[str], rows: list[list[str]]) -> tuple[int | None, set[int]]:
    """The column of row names, if any, and all the columns that hold no expression."""
    columns = list(zip(*rows, strict=True))
    text = [
        i
        for i, column in enumerate(columns)
        if not any(map(is_number, column))
        and any(field.lower() not in _MISSING for field in column)
    ]
    others = {
        *text,
        *(i for i, name in enumerate(header) if heads_names(name) or is_not_expression(name)),
    }
    others -= {i for i in others if i and not header[i] and i not in text}  # a name is missing
    has_words = not all(map(is_number, columns[0]))
    if (has_words and not text) or _is_numbering(header[0], columns[0], rows):
        others.add(0)
    # Words name a row better than a running number does, if they can tell the rows apart.
    distinct = [
        i
        for i in text
        if len(set(columns[i])) > 0.9 * len(rows) and not is_not_expression(header[i])
    ]
    announced = [i for i in sorted(others) if heads_names(header[i]) and (header[i] or i == 0)]
    if 0 in others and has_words:
        return 0, others
    return next(iter([*distinct, *announced, *({0} & others), *text]), None), others


def _is_numbering(name: str, column: tuple[str, ...], rows: list[list[str]]) -> bool:
    """Whether a column holds distinct whole numbers that rise, or that dwarf all other values."""
    is_candidate = all(map(str.isdecimal, column)) and len(set(column)) == len(column)
    if not is_candidate or len(column) < _LEAST_ROWS_FOR_NUMBERED_NAMES or is_cell_or_gene(name):
        return False
    numbers = np.array(column, np.float64)
    rest = (
        float(field)
        for fields in rows
        for field in fields[1:]
        if field.replace(".", "", 1).isdecimal()
    )
    return bool((np.diff(numbers) > 0).all() or np.median(numbers) > 2 * max(rest, default=np.inf))
