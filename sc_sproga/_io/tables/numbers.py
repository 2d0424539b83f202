"""Numbers in a table, with a decimal point or a decimal comma."""

import io
import re
from collections.abc import Sequence
from csv import QUOTE_NONE
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._adata.wording import option

_NUMBER = re.compile(r"[-+−]?(\d[\d.,\xa0\u202f]*|[.,]\d+)([eE][-+]?\d+)?")
# A number such as 1.200, whose mark could be a decimal mark or separate the thousands.
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}


class Row(NamedTuple):
    line: int
    fields: list[str]


def is_number(field: str) -> bool:
    return _NUMBER.fullmatch(field) is not None


class NumberReader:
    """Converts rows of text, and gathers the evidence on what "." and "," mean in the file."""

    def __init__(self, decimal: str | None, delimiter: str) -> None:
        self._decimal = decimal
        self._decimal_marks: set[str] = set()
        # Where points group thousands, commas are decimal marks and do not separate fields.
        self._trusted = "." if delimiter == "," else ""
        self._examples: dict[str, str] = {}

    def convert(self, rows: Sequence[Row]) -> np.ndarray:
        """The numbers of all rows, one after the other. An error names the first faulty line."""
        text = "\n".join([self._with_decimal_points(row) for row in rows])
        if (values := _parse(text, sum(len(row.fields) for row in rows))) is not None:
            return values
        if len(rows) == 1:
            raise ValueError(_complaint(rows[0]))
        halves = rows[: len(rows) // 2], rows[len(rows) // 2 :]
        return np.concatenate([self.convert(half) for half in halves])

    def _with_decimal_points(self, row: Row) -> str:
        """The row's fields, one to a line, without marks between thousands."""
        text = "\n".join(row.fields).replace("−", "-").replace("\xa0", "").replace("\u202f", "")
        if self._decimal is None:
            self._note_marks(text, row)
        elif (grouping := ",."[self._decimal == ","]) in text:
            for field in map(str.strip, row.fields):
                whole_part = field.split(self._decimal)[0]
                if grouping in field and not _GROUPED[grouping].fullmatch(whole_part):
                    raise ValueError(
                        f"line {row.line} has {field!r}, against {option('decimal', self._decimal)}"
                    )
            text = text.replace(grouping, "")
        return text.replace(",", ".")

    def _note_marks(self, text: str, row: Row) -> None:
        for mark in ".,":
            if mark not in self._decimal_marks and mark in text:
                marked = [field.strip() for field in row.fields if mark in field]
                self._examples.setdefault(mark, f"{marked[0]!r} on line {row.line}")
                if mark == self._trusted or not all(map(_GROUPED[mark].fullmatch, marked)):
                    self._decimal_marks.add(mark)

    def check_unambiguous(self) -> None:
        """After the last row: raise unless the file has shown which mark is the decimal one."""
        examples = " and ".join(self._examples.values())
        if len(self._examples) > 1:
            raise ValueError(
                f"it has both {examples}. Name the decimal mark with {option('decimal')}"
            )
        if self._examples and not self._decimal_marks:
            raise ValueError(
                f"{examples} could be a decimal or in the thousands. "
                f"Name the decimal mark with {option('decimal')}"
            )


def _parse(text: str, count: int) -> np.ndarray | None:
    """`count` finite numbers, one to a line; else `None`.

    They go to pandas as one column, since pandas spends long on each column of a wide table.
    Most counts are a plain 0, and those lines are skipped.
    """
    letters = np.frombuffer(text.encode() + b"\n", np.uint8)
    ends = np.flatnonzero(letters == ord("\n"))
    lengths = np.diff(ends, prepend=-1)
    is_parsed = (lengths != 2) | (letters[ends - 1] != ord("0"))
    if len(ends) != count or "\0" in text:  # pandas would end a number at a zero byte
        return None
    # The first number keeps pandas from reading a column of True as 1.
    column = io.BytesIO(b"0\n" + letters[np.repeat(is_parsed, lengths)].tobytes())
    values = np.zeros(count)
    try:
        table = pd.read_csv(
            column,
            header=None,
            dtype=float,
            na_filter=False,
            quoting=QUOTE_NONE,
            skip_blank_lines=False,
            low_memory=False,
        )
        values[is_parsed] = table[0].to_numpy()[1:]
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def _complaint(row: Row) -> str:
    line, fields = row.line, [field.strip() for field in row.fields]
    for place, field in enumerate(fields, 1):
        if not is_number(field):
            found = repr(field[:40]) if field else "nothing"
            return f"line {line} has {found} as its value {place}, where a number must be"
    field = max(fields, key=lambda field: field.count(",") + field.count("."))
    return f"line {line} has numbers such as {field!r} that cannot be read. Try {option('decimal')}"
