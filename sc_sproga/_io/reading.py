"""The options that every reader takes, and the result that it returns."""

from enum import StrEnum
from typing import NamedTuple

from anndata import AnnData

from .._adata.wording import either


class Format(StrEnum):
    """The formats of files, as the log names them."""

    H5AD = "h5ad"
    ZARR = "Zarr"
    LOOM = "loom"
    TENX = "10x HDF5"
    MARKET_OF_GENES = "Matrix Market with genes in rows"
    MARKET_OF_CELLS = "Matrix Market with cells in rows"
    PARSE = "Parse's Matrix Market"
    TABLE_OF_GENES = "table with genes in rows"
    TABLE_OF_CELLS = "table with cells in rows"
    LONG_TABLE = "table with a row for each cell and gene"


MARKET = {Format.MARKET_OF_GENES, Format.MARKET_OF_CELLS, Format.PARSE}
TABLES = {Format.TABLE_OF_GENES, Format.TABLE_OF_CELLS, Format.LONG_TABLE}


class ReadOptions(NamedTuple):
    """The arguments of `read` that concern a single file."""

    genes_in_rows: bool | None = None
    decimal: str | None = None
    genome: str | None = None
    feature_type: str | None = None
    encoding: str | None = None


class ParsedInput(NamedTuple):
    adata: AnnData
    kind: Format
    notes: list[str]
    """Sentences for the user on what was guessed, repaired or left out."""
    n_empty: int = 0
    """How many barcodes without any count the reader has left out already."""


def orientation_options() -> str:
    return either("genes_in_rows=True or False", "--cells-in-rows or --genes-in-rows")
