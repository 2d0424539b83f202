"""Opening text however it was saved."""

import codecs
import gzip
import io
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO, TextIO, TypeVar, cast

T = TypeVar("T")


def open_bytes(path: Path) -> BinaryIO:
    """Decompressed if the content is gzip, whatever the name says."""
    with path.open("rb") as file:
        is_gzip = file.read(2) == b"\x1f\x8b"
    return cast(BinaryIO, gzip.open(path)) if is_gzip else path.open("rb")


def read_text(path: Path, parse: Callable[[TextIO], T]) -> T:
    """`parse` the file as UTF-8, UTF-16 or UTF-32, or failing those as Windows-1252."""
    with open_bytes(path) as file:
        head = file.read(4096)

    def parse_as(encoding: str) -> T:
        with io.TextIOWrapper(open_bytes(path), encoding, newline="") as text:
            return parse(text)

    if encoding := _wide_encoding(head):
        return parse_as(encoding)
    if b"\0" in head:
        raise ValueError(
            "it is not text, HDF5 or Zarr. Save a workbook as CSV, and unpack an archive"
        )
    try:
        return parse_as("utf-8-sig")
    except UnicodeDecodeError:
        return parse_as("cp1252")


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
