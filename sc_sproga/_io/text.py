"""Opening text however it was saved."""

import codecs
import gzip
import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO, TextIO, TypeVar, cast

from .._adata.wording import option
from ..core.machine import memory
from . import limits
from .encoding import guess_encoding

T = TypeVar("T")

_FIELD_ENDS = re.compile(rb"[,;\t\r\n\"]+")
_MOST_SAMPLED_NAMES = 2000
_BUFFER, _LETTERS_BETWEEN_CHECKS = 2**20, 2**22
# What text takes once each of its short fields is a Python string in a row.
_BYTES_PER_LETTER, _BYTES_PER_LINE = 30, 300


def open_bytes(path: Path) -> BinaryIO:
    """Decompressed if the content is gzip, whatever the name says."""
    with path.open("rb") as file:
        is_gzip = file.read(2) == b"\x1f\x8b"
    return cast(BinaryIO, gzip.open(path)) if is_gzip else path.open("rb")


class _ShortLines(io.RawIOBase):
    """Refuses a line beyond the limit before it is held. A small archive can hold a huge one."""

    def __init__(self, file: BinaryIO, bytes_per_letter: int) -> None:
        self._file, self._longest = file, limits.LONGEST_LINE * bytes_per_letter
        self._since_line_end = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        chunk = self._file.read(len(buffer))
        end = max(chunk.rfind(b"\n"), chunk.rfind(b"\r"))
        self._since_line_end = len(chunk) - end - 1 + self._since_line_end * (end < 0)
        if self._since_line_end > self._longest:
            raise ValueError(
                f"a line is longer than the limit of {limits.LONGEST_LINE:,} characters"
            )
        buffer[: len(chunk)] = chunk
        return len(chunk)

    def close(self) -> None:
        self._file.close()
        super().close()


def _open_lines(path: Path, codec: str = "utf-8") -> io.BufferedReader:
    width = {"utf-16": 2, "utf-32": 4}.get(codecs.lookup(codec).name[:6], 1)
    return io.BufferedReader(_ShortLines(open_bytes(path), width), _BUFFER)


def all_lines(text: TextIO) -> list[str]:
    """The lines of a sheet or a list, unless their fields would not fit in memory."""
    lines: list[str] = []
    n_letters = 0
    while some := text.readlines(_LETTERS_BETWEEN_CHECKS):
        lines += some
        n_letters += sum(map(len, some))
        needed = _BYTES_PER_LETTER * n_letters + _BYTES_PER_LINE * len(lines)
        memory.require(needed, "Reading this table", "Check that it is the right file.")
    return lines


def read_text(
    path: Path, parse: Callable[[TextIO], T], encoding: str | None, notes: list[str]
) -> T:
    """`parse` the file in `encoding`, or else in the one it is found to have.

    If that takes a guess, a sentence on it is added to `notes`.
    """

    def parse_as(codec: str, errors: str = "strict") -> T:
        with io.TextIOWrapper(_open_lines(path, codec), codec, errors, newline="") as text:
            return parse(text)

    with open_bytes(path) as file:
        head = file.read(4096)
    if encoding is None and (encoding := _wide_encoding(head)) is None:
        if b"\0" in head:
            raise ValueError(
                "it is not text, HDF5 or Zarr. Save a workbook as CSV, export an R object as "
                "Matrix Market, and unpack an archive"
            )
        try:
            return parse_as("utf-8-sig")
        except UnicodeDecodeError:
            guess = guess_encoding(_foreign_names(path))
        notes.append(
            f"{path.name} is not valid UTF-8. {guess.report} If that is wrong, pass "
            f"{option('encoding')}."
        )
        encoding, errors = guess.encoding, guess.errors
    else:
        errors = "strict"
    try:
        return parse_as(
            "utf-8-sig" if codecs.lookup(encoding).name == "utf-8" else encoding, errors
        )
    except UnicodeError as error:
        raise ValueError(
            f"{path.name} is not in {encoding}. Name its encoding with {option('encoding')}"
        ) from error


def _foreign_names(path: Path) -> list[bytes]:
    """The distinct fields that have bytes beyond ASCII."""
    names: dict[bytes, None] = {}
    with _open_lines(path) as file:
        for line in file:
            if not line.isascii():
                fields = _FIELD_ENDS.split(line.removeprefix(codecs.BOM_UTF8))
                names.update(dict.fromkeys(field for field in fields if not field.isascii()))
            if len(names) >= _MOST_SAMPLED_NAMES:
                break
    return list(names)


def _wide_encoding(head: bytes) -> str | None:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a mark, UTF-16 of mostly ASCII has a zero in every other byte.
    for encoding, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if head[high::2].count(0) > 0.4 * len(head) and 0 not in head[low::2]:
            return encoding
    return None
