"""Matrix Market, as Cell Ranger, STARsolo, kb and Parse write it: a matrix, and two lists."""

import codecs
import io
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.io import mminfo, mmread
from threadpoolctl import threadpool_limits

from ...core.machine.threads import thread_limit
from .. import limits
from ..annotations import pick_features
from ..reading import Format, ParsedInput, ReadOptions, orientation_options
from ..tables.names import has_genes_in_rows
from ..text import open_bytes, read_text
from .lists import NameList, cell_table, feature_table, read_list
from .matrix_files import BARCODE_WORDS, FEATURE_WORDS, lists_by_axis, lists_of
from .pipelines import kb_symbols, with_kb_samples, without_usa_columns

_LONGEST_HEADER_LINE = 2**16
# Parts of kb's and Parse's file names. They show that a square matrix has cells in rows.
_CELLS_IN_ROWS = ("cells_x_", ".barcodes.txt", "cell_metadata")


class _MarketHeader(NamedTuple):
    shape: tuple[int, int]
    n_values: int
    text: bytes
    """The header in a form that SciPy reads."""


class _HeaderThenBody(io.RawIOBase):
    """A stream of a corrected header, followed by the rest of the file."""

    def __init__(self, header: bytes, rest: BinaryIO) -> None:
        self._header, self._rest = io.BytesIO(header), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._header.readinto(buffer) or self._rest.readinto(buffer)  # type: ignore[attr-defined]


def read_matrix_market(path: Path, options: ReadOptions, notes: list[str]) -> ParsedInput:
    """Read a matrix and its lists. Empty barcodes are skipped, so they take no memory."""

    def read(source: Path, wanted: np.ndarray | None = None) -> NameList:
        return read_text(source, partial(read_list, wanted=wanted), options.encoding, notes)

    def lines_of(source: Path) -> list[str]:
        return read_text(source, lambda text: [*map(str.strip, text)], options.encoding, notes)

    with open_bytes(path) as file:
        header = _read_header(file, path.name)
        limits.check_matrix_market(header.shape, header.n_values)
        barcode_lists, feature_lists, genes_in_rows = _lists_beside(path, options)
        options = options._replace(genes_in_rows=genes_in_rows)
        feature_path, features = _first_that_fits(feature_lists, read, header.shape)
        genes_in_rows = _has_genes_in_rows(
            header.shape, features.length, [path, *barcode_lists], options, notes
        )
        matrix = _read_entries(file, header, path.name)
    matrix = matrix.T if genes_in_rows else matrix

    is_used = np.zeros(matrix.shape[0], bool)
    is_used[matrix.row] = True
    barcode_path, barcodes = _first_that_fits(
        barcode_lists, partial(read, wanted=is_used), matrix.shape[:1]
    )
    if (barcodes.length, features.length) != matrix.shape:
        raise ValueError(
            f"{path.name} has {header.shape[0]:,} rows and {header.shape[1]:,} columns, but "
            f"{feature_path.name} lists {features.length:,} features and {barcode_path.name} "
            f"{barcodes.length:,} barcodes; a file may be cut off, or from another sample"
        )
    rows = (is_used.cumsum(dtype=np.int32) - 1)[matrix.row]
    X = sparse.csr_matrix((matrix.data, (rows, matrix.col)), (is_used.sum(), features.length))
    del matrix, rows

    var = feature_table(features, kb_symbols(feature_path, features.length, lines_of))
    X, var = without_usa_columns(X, var, notes)
    obs = with_kb_samples(cell_table(barcodes), barcode_path, is_used, lines_of, notes)
    picked = pick_features(var.get("feature_types"), options.feature_type, notes)
    if not isinstance(picked, slice):
        X, var = X[:, picked], var[picked]
    notes.append(f"The names are from {barcode_path.name} and {feature_path.name}.")
    kind = Format.MARKET_OF_GENES if genes_in_rows else Format.MARKET_OF_CELLS
    if "cell_metadata" in barcode_path.name:
        kind = Format.PARSE
    return ParsedInput(AnnData(X, obs, var), kind, notes, int((~is_used).sum()))


def assemble(matrix: bytes, features: bytes, barcodes: bytes) -> AnnData:
    """All cells × genes of a Cell Ranger folder whose files are in memory."""
    file = io.BytesIO(matrix)
    X = _read_entries(file, _read_header(file, "matrix.mtx"), "matrix.mtx")
    genes, cells = (read_list(io.StringIO(content.decode())) for content in (features, barcodes))
    tables: tuple[pd.DataFrame, ...] = cell_table(cells), feature_table(genes)
    return AnnData(sparse.csr_matrix(X.T), *tables)


def _first_that_fits(
    paths: list[Path], read: Any, lengths: tuple[int, ...]
) -> tuple[Path, NameList]:
    """The first list that has one of `lengths`, or else the first of all."""
    first = read(paths[0])
    if first.length not in lengths:
        for path in paths[1:]:
            if (other := read(path)).length in lengths:
                return path, other
    return paths[0], first


def _has_genes_in_rows(
    shape: tuple[int, int],
    n_features: int,
    files: list[Path],
    options: ReadOptions,
    notes: list[str],
) -> bool:
    if options.genes_in_rows is not None:
        return options.genes_in_rows
    if shape[0] != shape[1]:
        return n_features != shape[1]
    genes_in_rows = not any(sign in path.name.lower() for path in files for sign in _CELLS_IN_ROWS)
    notes.append(
        "The matrix is square, so its orientation was guessed from the names of the files. "
        f"To settle it, pass {orientation_options()}."
    )
    return genes_in_rows


def _lists_beside(path: Path, options: ReadOptions) -> tuple[list[Path], list[Path], bool | None]:
    """The candidate lists of barcodes and of features, and whether genes are in rows, if known."""
    if (by_axis := lists_by_axis(path)) is None:
        return lists_of(path, BARCODE_WORDS), lists_of(path, FEATURE_WORDS), options.genes_in_rows
    genes_in_rows = options.genes_in_rows
    if genes_in_rows is None:
        rows, columns = (
            read_text(source, lambda text: text.read(2**16).split(), options.encoding, [])
            for source in by_axis
        )
        is_alevins = path.name.startswith("quants_mat")
        genes_in_rows = not is_alevins and bool(has_genes_in_rows("gene", rows, columns, []))
    return [by_axis[genes_in_rows]], [by_axis[not genes_in_rows]], genes_in_rows


def _read_header(file: BinaryIO, name: str) -> _MarketHeader:
    words = file.readline(_LONGEST_HEADER_LINE).removeprefix(codecs.BOM_UTF8).lower().split()
    if len(words) < 4 or words[:2] != [b"%%matrixmarket", b"matrix"] or words[3] == b"complex":
        raise ValueError(f"{name} does not start with the Matrix Market header of a real matrix")
    line = b"%"
    while line.startswith(b"%") or line.isspace():
        line = file.readline(_LONGEST_HEADER_LINE)
    sizes = line.split()
    if len(sizes) != (2 if words[2] == b"array" else 3) or not all(
        size.isdigit() for size in sizes
    ):
        raise ValueError(f"{name} has no line of sizes, so it may be cut off")
    n_rows, n_columns, *claimed = map(int, sizes)
    # Tools write "float" or "double", and some write fractions under "integer".
    field = b"pattern" if words[3] == b"pattern" else b"real"
    banner = b" ".join([b"%%MatrixMarket matrix", words[2], field, *(words[4:5] or [b"general"])])
    text = banner + b"\n" + b" ".join(sizes) + b"\n"
    return _MarketHeader((n_rows, n_columns), claimed[0] if claimed else n_rows * n_columns, text)


def _read_entries(file: BinaryIO, header: _MarketHeader, name: str) -> sparse.coo_matrix:
    try:
        mminfo(io.BytesIO(header.text))  # loads SciPy's reader, so that threadpoolctl finds it
        with threadpool_limits(thread_limit(), "scipy"):
            stream = io.BufferedReader(_HeaderThenBody(header.text, file), 2**20)
            entries = mmread(stream, spmatrix=False)
    except ValueError as error:
        raise ValueError(f"{name} is cut off or damaged ({error})") from error
    matrix = sparse.coo_matrix(entries)
    matrix.data = matrix.data.astype(np.float32)
    return matrix
