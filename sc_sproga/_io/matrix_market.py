"""10x Genomics' Matrix Market layout: a matrix of genes × cells, and a list of each."""

from pathlib import Path
from typing import BinaryIO, TextIO

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import io, sparse

from . import limits
from .text import open_bytes, read_text

_LONGEST_HEADER_LINE = 2**16


def read_folder(folder: Path) -> AnnData:
    """The old layout (`genes.tsv`) or the new (`features.tsv.gz`), with any prefix on the names."""
    matrix = _only(folder, "matrix.mtx")
    genes = read_text(_only(folder, "features.tsv", "genes.tsv"), read_fields)
    barcodes = read_text(_only(folder, "barcodes.tsv"), read_fields)
    with open_bytes(matrix) as file:
        return assemble(file, genes, barcodes)


def read_fields(text: TextIO) -> list[list[str]]:
    return [[field.strip() for field in line.split("\t")] for line in text if line.strip()]


def assemble(matrix: BinaryIO, genes: list[list[str]], barcodes: list[list[str]]) -> AnnData:
    """Cells × genes, without antibody counts and other features that are not genes."""
    n_genes, n_cells, n_values = _read_header(matrix)
    limits.check_size(n_cells, n_genes, n_values, bytes_per_value=32)
    if (n_genes, n_cells) != (len(genes), len(barcodes)) or n_values > n_genes * n_cells:
        raise ValueError(
            f"the matrix claims {n_values:,} values in {n_genes:,} genes × {n_cells:,} cells, but "
            f"{len(genes):,} genes and {len(barcodes):,} barcodes are listed; a file may be cut off"
        )
    matrix.seek(0)
    try:
        X = sparse.csr_matrix(io.mmread(matrix, spmatrix=False).T, dtype=np.float32)
    except ValueError as error:
        raise ValueError(f"matrix.mtx is cut off or damaged ({error})") from error
    keep = np.array([len(gene) < 3 or gene[2] == "Gene Expression" for gene in genes], bool)
    kept = [gene for gene, wanted in zip(genes, keep, strict=True) if wanted]
    return AnnData(
        X if keep.all() else X[:, keep],
        pd.DataFrame(index=[barcode[0] for barcode in barcodes]),
        pd.DataFrame({"gene_ids": [gene[0] for gene in kept]}, [gene[:2][-1] for gene in kept]),
    )


def _read_header(file: BinaryIO) -> tuple[int, int, int]:
    line = file.readline(_LONGEST_HEADER_LINE)
    if not line.lower().startswith(b"%%matrixmarket matrix coordinate"):
        raise ValueError("matrix.mtx does not start with a sparse Matrix Market header")
    while line.startswith(b"%") or line.isspace():
        line = file.readline(_LONGEST_HEADER_LINE)
    sizes = line.split()
    if len(sizes) != 3 or not all(size.isdigit() for size in sizes):
        raise ValueError("matrix.mtx has no line of three sizes, so it may be cut off")
    return int(sizes[0]), int(sizes[1]), int(sizes[2])


def _only(folder: Path, *endings: str) -> Path:
    """The one file with such a name. It may be there both plain and gzipped."""
    names = sorted(path.name for path in folder.iterdir() if not path.name.startswith("."))
    for ending in endings:
        found = [name for name in names if name.removesuffix(".gz").endswith(ending)]
        if len({name.removesuffix(".gz") for name in found}) > 1:
            raise ValueError(
                f"it holds several samples ({', '.join(found)}). Give each its own folder"
            )
        if found:
            return folder / found[0]
    raise ValueError(
        f"it is no Zarr store, and has no {' or '.join(endings)} as a 10x folder would"
    )
