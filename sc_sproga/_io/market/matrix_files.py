"""Which Matrix Market file a path means, and which lists of barcodes and features belong to it."""

import codecs
import re
from collections.abc import Iterator
from hashlib import file_digest
from pathlib import Path

from ..._adata.wording import listing
from ..text import open_bytes

# The words in the names of lists, best first.
BARCODE_WORDS = ("barcodes", "barcode", "cell_metadata", "cells", "cell_names", "cellnames")
FEATURE_WORDS = ("features", "genes", "peaks", "feature", "gene_names", "genenames")

_LIST_NAME = re.compile(
    rf"(?P<before>.*)(?P<word>{'|'.join(BARCODE_WORDS + FEATURE_WORDS)})(?P<after>.*?)"
    r"(\.(tsv|txt|csv|bed))?(\.gz)?"
)
_SAYS_NOTHING = {"all", "list", "matrix", "mtx", "gz"}


def is_matrix_market(path: Path) -> bool:
    try:
        with open_bytes(path) as file:
            return file.read(32).removeprefix(codecs.BOM_UTF8).lower().startswith(b"%%matrixmarket")
    except (OSError, EOFError):
        return False


def _files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.is_file() and path.name[0] != ".")


def matrices_in(folder: Path) -> list[Path]:
    """The Matrix Market files. A damaged one is included, so that reading it reports the fault."""
    return [
        path
        for path in _files(folder)
        if _plain_name(path).endswith(".mtx") or is_matrix_market(path)
    ]


def _plain_name(path: Path) -> str:
    return path.name.lower().removesuffix(".gz")


def matrix_in(folder: Path, notes: list[str]) -> Path:
    """The matrix to read from a folder. Of several, as from STARsolo, `matrix.mtx` is taken."""
    found = matrices_in(folder)
    if not found and (folder / "alevin").is_dir():
        found = matrices_in(folder / "alevin")
    if not found:
        below = sorted(
            {
                str(path.parent.relative_to(folder))
                for depth in (1, 2, 3)
                for path in folder.glob("*/" * depth + "*.mtx*")
            }
        )
        advice = "Name the file to read" + f", or one of the folders {listing(below)}" * bool(below)
        raise ValueError(f"it has no Matrix Market file such as matrix.mtx. {advice}")
    usual = [path for path in found if _plain_name(path).endswith("matrix.mtx")] or found
    is_one_twice = len({_plain_name(path) for path in usual}) == 1
    if len(usual) > 1 and not (is_one_twice and len(set(map(_digest, usual))) == 1):
        raise ValueError(
            f"it holds several samples or matrices ({listing(path.name for path in usual)}). "
            "Name the file to read"
        )
    if others := [path.name for path in found if path not in usual]:
        notes.append(f"Took {usual[0].name}. To read {listing(others)}, name that file.")
    return usual[0]


def _digest(path: Path) -> bytes:
    with open_bytes(path) as file:
        return file_digest(file, "sha256").digest()  # type: ignore[call-overload, no-any-return]


def lists_by_axis(matrix: Path) -> tuple[Path, Path] | None:
    """The lists of rows and of columns, as alevin-fry and the Expression Atlas name them."""
    stem, files = _plain_name(matrix).removesuffix(".mtx"), _files(matrix.parent)
    patterns = (
        rf"{re.escape(stem)}(\.mtx)?[._]{axis}(s|_?names)(\.(txt|tsv|csv))?"
        for axis in ("row", "col(umn)?")
    )
    rows, columns = (
        next((path for path in files if re.fullmatch(pattern, _plain_name(path))), None)
        for pattern in patterns
    )
    return (rows, columns) if rows and columns else None


def lists_of(matrix: Path, words: tuple[str, ...]) -> list[Path]:
    """The lists with one of `words` in their name that can belong to `matrix`, best first.

    The other words in a list's name, such as a sample's prefix, must occur in the matrix's name,
    and the list with most such words wins. If there is none, a lone list is taken, unless it holds
    the barcodes of another matrix.
    """
    matrices = matrices_in(matrix.parent)
    candidates = list(_candidates(matrix.parent, words, {matrix, *matrices}))
    owned = [(path, word, rest) for path, word, rest in candidates if _occurs_in(rest, matrix)]
    if not owned and len({tuple(rest) for _, _, rest in candidates}) == 1:
        is_shared = words is FEATURE_WORDS  # samples on one reference have the same features
        owned = [
            item
            for item in candidates
            if is_shared or not any(_occurs_in(item[2], other) for other in matrices)
        ]
    if not owned:
        example = re.sub(r"(matrix)?\.mtx.*", "", matrix.name) if "matrix" in matrix.name else ""
        raise ValueError(
            f"no list of {words[0]} belongs to {matrix.name}. Put {example}{words[0]}.tsv beside it"
        )
    longest = max(len(rest) for _, _, rest in owned)
    ranked = [
        (words.index(word), path.suffix != matrix.suffix, path)
        for path, word, rest in owned
        if len(rest) == longest
    ]
    return [path for *_, path in sorted(ranked)]


def _candidates(
    folder: Path, words: tuple[str, ...], matrices: set[Path]
) -> Iterator[tuple[Path, str, list[str]]]:
    """Each file with one of `words` in its name, that word, and the name's other words."""
    for path in _files(folder):
        name = path.name.lower()
        is_text = _plain_name(path).endswith(
            (".tsv", ".txt", ".csv", ".bed")
        ) or "." not in _plain_name(path)
        match = _LIST_NAME.fullmatch(name)
        if match and match["word"] in words and is_text and path not in matrices:
            yield path, match["word"], _parts(f"{match['before']} {match['after']}")


def _parts(name: str) -> list[str]:
    return [part for part in re.findall(r"[^\W_]+", name.lower()) if part not in _SAYS_NOTHING]


def _occurs_in(parts: list[str], matrix: Path) -> bool:
    remaining = iter(_parts(matrix.name.lower().replace("matrix", " ")))
    return all(part in remaining for part in parts)
