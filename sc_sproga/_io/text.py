"""Opening text however it was saved."""

import codecs
import gzip
import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO, TextIO, TypeVar, cast

from .encoding import guess_encoding

T = TypeVar("T")

_FIELD_ENDS = re.compile(rb"[,;\t\r\n\"]+")
_MOST_SAMPLED_NAMES = 2000


def open_bytes(path: Path) -> BinaryIO:
    """Decompressed if the content is gzip, whatever the name says."""
    with path.open("rb") as file:
        is_gzip = file.read(2) == b"\x1f\x8b"
    return cast(BinaryIO, gzip.open(path)) if is_gzip else path.open("rb")


def read_text(
    path: Path, parse: Callable[[TextIO], T], encoding: str | None, notes: list[str]
) -> T:
    """`parse` the file in `encoding`, or else in the one it is found to have.

    If that takes a guess, a sentence on it is added to `notes`.
    """

    def parse_as(codec: str, errors: str = "strict") -> T:
        with io.TextIOWrapper(open_bytes(path), codec, errors, newline="") as text:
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
            f"{path.name} is not valid UTF-8. {guess.report} If that is wrong, pass --encoding."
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
            f"{path.name} is not in {encoding}. Name its encoding with --encoding"
        ) from error


def _foreign_names(path: Path) -> list[bytes]:
    """The distinct fields that have bytes beyond ASCII."""
    names: dict[bytes, None] = {}
    with open_bytes(path) as file:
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
