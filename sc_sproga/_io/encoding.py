"""Guessing the encoding of text that is not valid UTF-8, from the names in it.

General detectors want prose, and go wrong on a few short names that repeat. So each likely encoding
is judged by whether the names come out as the common letters of the script that it was made for.
"""

import codecs
import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

from .._adata.wording import option

_STRAY_BYTES = "sc_sproga.stray_bytes"
_FOREIGN = re.compile(r"[^\x00-\x7f]")


class Guess(NamedTuple):
    encoding: str
    errors: str
    report: str


def _read_as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_STRAY_BYTES, _read_as_windows)


def guess_encoding(names: list[bytes]) -> Guess:
    """`names` are the fields that have bytes beyond ASCII."""
    invalid = [name for name in names if not _decoded(name, "utf-8")]
    # Other encodings give valid UTF-8 only by chance, and for far fewer letters than they spoil.
    letters = _FOREIGN.findall(b" ".join(names).decode("utf-8", "surrogateescape"))
    n_stray = sum("\udc80" <= letter <= "\udcff" for letter in letters)
    is_rare = n_stray == 1 or 2 * len(invalid) <= len(names) or 4 * n_stray <= len(letters)
    if is_rare and (n_stray < len(letters) or not letters):
        example = f", as in {invalid[0].decode('utf-8', _STRAY_BYTES)!r}" if invalid else ""
        return Guess("utf-8", _STRAY_BYTES, f"Guessed UTF-8 with stray bytes of cp1252{example}.")

    def plausibility(encoding: str) -> float:
        texts = [_decoded(name, encoding) for name in names]
        return sum(map(_SCRIPTS[encoding], filter(None, texts))) if all(texts) else -1.0

    best = max(_SCRIPTS, key=plausibility)
    if plausibility(best) < 0:
        raise ValueError(
            f"it is not UTF-8, and has names such as {names[0]!r}. Name its encoding with "
            + option("encoding")
        )
    examples = ", ".join(repr(name.decode(best)[:30]) for name in names[:3])
    return Guess(best, "strict", f"Guessed {best}, which gives {examples}.")


def _decoded(name: bytes, encoding: str) -> str | None:
    try:
        return name.decode(encoding)
    except UnicodeDecodeError:
        return None


def _western(name: str) -> float:
    """Accents and signs come singly or in pairs among plain letters."""
    runs = re.findall(r"[^\x00-\x7f]+", name)
    is_accented = all(
        len(run) == 1 or (len(run) == 2 and _is_inside_word(run, name)) for run in runs
    )
    return float(is_accented)


def _is_inside_word(run: str, name: str) -> bool:
    return run.isalpha() and run.islower() and re.search(f"[a-z]{run}|{run}[a-z]", name) is not None


def _cyrillic(name: str) -> float:
    """Words of Russian letters, cased as words are, and not glued to Latin ones."""
    words = re.findall(r"[A-Za-z]*[^\x00-\x7f][^\x00-\x40\[-`{-\x7f]*", name)
    if not all(re.fullmatch("[А-яЁёЄєІіЇї№]+", word) for word in words):
        return 0.0
    # Upper case alone is what the other Cyrillic encoding makes of lower case, so it counts less.
    return 0.9 if all(word.islower() or word.istitle() for word in words) else 0.5 * name.isupper()


def _common_in(encoding: str, *ranges: tuple[int, int]) -> Callable[[str], float]:
    """Each East Asian standard keeps its most common characters in ranges of their own."""

    def share(name: str) -> float:
        letters = _FOREIGN.findall(name)
        codes = [int.from_bytes(letter.encode(encoding, "replace")) for letter in letters]
        common = [any(low <= code <= high for low, high in ranges) for code in codes]
        is_punctuation = [unicodedata.category(letter)[0] == "P" for letter in letters]
        return 0.95 * sum(map(max, common, is_punctuation)) / max(len(letters), 1)

    return share


# Of equally plausible encodings the first is taken. Korean comes before Chinese since its common
# range lies inside the Chinese one.
_SCRIPTS: dict[str, Callable[[str], float]] = {
    "cp1252": _western,
    "cp949": _common_in("euc_kr", (0xB0A1, 0xC8FE)),
    "cp932": _common_in("cp932", (0x8140, 0x8396), (0x889F, 0x9872)),
    "gb18030": _common_in("gb2312", (0xB0A1, 0xD7F9)),
    "euc_jp": _common_in("euc_jp", (0xA1A1, 0xA5F6), (0xB0A1, 0xCFD3)),
    "cp950": _common_in("cp950", (0xA440, 0xC67E)),
    "cp1251": _cyrillic,
    "koi8_r": _cyrillic,
}
