"""Numbers in a table, with a decimal point or a decimal comma."""

import re

import numpy as np

from ..._adata.wording import option

_NUMBER = re.compile(r"[-+−]?(\d[\d.,\xa0\u202f]*|[.,]\d+)([eE][-+]?\d+)?")
# Could be one thousand and more, or one and a bit.
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}


def is_number(field: str) -> bool:
    return _NUMBER.fullmatch(field) is not None


class NumberReader:
    """Converts rows, and gathers the evidence on what "." and "," mean in the file."""

    def __init__(self, decimal: str | None, delimiter: str) -> None:
        self._decimal = decimal
        self._decimal_marks: set[str] = set()
        # Where points group thousands, commas are decimal marks and do not separate fields.
        self._trusted = "." if delimiter == "," else ""
        self._examples: dict[str, str] = {}

    @property
    def settled_mark(self) -> str | None:
        """The decimal mark, once further numbers that have it can teach nothing new."""
        return self._decimal or next(iter(self._decimal_marks), None)

    def convert(self, fields: list[str], line: int) -> np.ndarray:
        text = "\t".join(fields).replace("−", "-").replace("\xa0", "").replace("\u202f", "")
        if self._decimal is None:
            self._note_marks(text, fields, line)
        elif (grouping := ",."[self._decimal == ","]) in text:
            for field in fields:
                if grouping in field and not _GROUPED[grouping].fullmatch(
                    field.split(self._decimal)[0]
                ):
                    raise ValueError(
                        f"line {line} has {field!r}, against {option('decimal', self._decimal)}"
                    )
            text = text.replace(grouping, "")
        parts = text.replace(",", ".").split("\t")
        try:
            values = np.array(parts, np.float64)
            if len(parts) == len(fields) and np.isfinite(values).all() and "_" not in text:
                return values
        except ValueError:
            pass
        raise ValueError(_complaint(fields, line))

    def _note_marks(self, text: str, fields: list[str], line: int) -> None:
        for mark in ".,":
            if mark in text and mark not in self._decimal_marks:
                marked = [field for field in fields if mark in field]
                self._examples.setdefault(mark, f"{marked[0]!r} on line {line}")
                if mark == self._trusted or not all(map(_GROUPED[mark].fullmatch, marked)):
                    self._decimal_marks.add(mark)

    def check_unambiguous(self) -> None:
        """Call after the last row."""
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


def _complaint(fields: list[str], line: int) -> str:
    for place, field in enumerate(fields, 1):
        if not is_number(field):
            found = repr(field[:40]) if field else "nothing"
            return f"line {line} has {found} as its value {place}, where a number must be"
    field = max(fields, key=lambda field: field.count(",") + field.count("."))
    return f"line {line} has numbers such as {field!r} that cannot be read. Try {option('decimal')}"
