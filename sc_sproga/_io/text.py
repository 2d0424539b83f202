"""Opening text files: gzipped or not, and in any encoding."""

import codecs
import csv
import gzip
import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO, TextIO, TypeVar, cast

import chardet

from .._adata.wording import listing, option
from ..core import checks
from ..core.machine import memory
from . import limits

T = TypeVar("T")

# Each further code page would take files of a few short names from these.
_ENCODINGS = (
    "utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be",
    "cp1252", "cp1251", "gb18030", "cp932", "cp949", "big5", "euc-jp", "koi8-r",
)  # fmt: skip
_WORD, _TWO_HIGH_BYTES = re.compile(rb"[@-\xff]+"), re.compile(rb"[\x80-\xff]{2}")
_MOST_SAMPLED_WORDS = 2000
_BUFFER, _LETTERS_BETWEEN_CHECKS = 2**20, 2**22
# The memory that text needs once it is split into rows of Python strings.
_BYTES_PER_LETTER, _BYTES_PER_LINE = 30, 300


def open_bytes(path: Path) -> BinaryIO:
    """Open a file, and decompress it if its content is gzip, whatever its name."""
    with path.open("rb") as file:
        is_gzip = file.read(2) == b"\x1f\x8b"
    return cast(BinaryIO, gzip.open(path)) if is_gzip else path.open("rb")


class _LineLengthGuard(io.RawIOBase):
    """Raises at an overlong line before it fills the memory, as one from a small archive can."""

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
    return io.BufferedReader(_LineLengthGuard(open_bytes(path), width), _BUFFER)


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


def check_encoding(name: str | None) -> None:
    if not isinstance(name, str | None):
        raise TypeError(f"encoding takes one name as text, not {name!r}.")
    try:
        "a".encode(name or "utf-8")
    except LookupError:
        raise ValueError(
            f"{name!r} is no known encoding. Try utf-8, cp1251, gbk or cp932."
        ) from None


def read_text(
    path: Path, parse: Callable[[TextIO], T], encoding: str | None, notes: list[str]
) -> T:
    """Open the file as text, and `parse` it. Without `encoding`, a guess is added to `notes`."""
    check_encoding(encoding)
    encoding, errors = (encoding, "strict") if encoding else _guess_encoding(path, notes)
    codec = "utf-8-sig" if codecs.lookup(encoding).name == "utf-8" else encoding
    # A comment can name thousands of files, and a gene's exons can fill a field too.
    usual_limit = csv.field_size_limit(limits.LONGEST_LINE)
    try:
        with io.TextIOWrapper(_open_lines(path, codec), codec, errors, newline="") as text:
            return parse(text)
    except UnicodeError as error:
        place = ""
        if isinstance(error, UnicodeDecodeError):
            place = f", at {error.object[max(error.start - 15, 0) : error.end + 15]!r}"
        raise ValueError(
            f"{path.name} is not in {encoding}{place}. Name its encoding with "
            f"{option('encoding')}, or save all of it as UTF-8"
        ) from error
    finally:
        csv.field_size_limit(usual_limit)


def _guess_encoding(path: Path, notes: list[str]) -> tuple[str, str]:
    """The `encoding` and the `errors` to open the file with."""
    sample, words = _sample_for_chardet(path)
    encoding = chardet.detect(
        sample, include_encodings=_ENCODINGS, empty_input_encoding="cp1252", compat_names=False
    )["encoding"]
    if encoding is None:
        raise ValueError(
            "it is not text, HDF5 or Zarr. Save a workbook as CSV, export an R object as "
            "Matrix Market, and unpack an archive"
        )
    texts = [word.decode(encoding, "replace")[:30] for word in words]
    advice = f"pass {option('encoding')}, or save the file as UTF-8."
    if texts and not encoding.startswith("utf"):
        notes.append(
            f"{path.name} is not valid UTF-8. Guessed {encoding}, which gives {listing(texts, 3)}. "
            f"If that is wrong, {advice}"
        )
    if spoilt := [text for text in texts if "\ufffd" in text]:
        checks.warn(
            f"{path.name} was read as {encoding}, but has stray bytes, as in {listing(spoilt, 3)}. "
            f"If those names matter, correct them, {advice}"
        )
    return encoding, "replace" if spoilt else "strict"


def _sample_for_chardet(path: Path) -> tuple[bytes, list[bytes]]:
    """The bytes to show chardet, and the distinct words that are not ASCII.

    A table is mostly digits, and its first accent may come after gigabytes. So chardet is shown
    only the words that can tell encodings apart.
    """
    words: dict[bytes, None] = {}
    with _open_lines(path) as file:
        if b"\0" in (head := file.peek()[:4096]):  # UTF-16 or 32, in which chardet wants letters
            return re.sub(rb"[ -@]", b"a", head), []
        while len(words) < _MOST_SAMPLED_WORDS and (block := file.read(_BUFFER) + file.readline()):
            if not block.isascii():
                words |= {word: None for word in _WORD.findall(block) if not word.isascii()}
    # A lone accent, such as the ñ of niño, fits every code page. With no other word, it is Western.
    return b"".join(b"\n%b\n" % word for word in words if _TWO_HIGH_BYTES.search(word)), list(words)
