"""Loom: an HDF5 matrix of genes × cells, with layers, attributes and graphs on either axis."""

import html
from typing import Any

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ...core.machine import memory
from .. import limits

_ENTRIES_PER_BLOCK = 2**24
_CELL_NAMES = ("CellID", "obs_names", "cell_names", "cell_id", "barcode", "Barcode")
_GENE_NAMES = ("Gene", "var_names", "gene_names", "gene_name", "Accession", "target_name")


def is_loom(file: h5py.File) -> bool:
    return isinstance(file.get("matrix"), h5py.Dataset) and "row_attrs" in file


def read_loom(file: h5py.File) -> AnnData:
    n_genes, n_cells = file["matrix"].shape
    # The matrices are dense in the file but sparse in memory, and are checked as they grow.
    others = sum(
        limits.stored_bytes(file[name]) for name in file if name not in ("matrix", "layers")
    )
    limits.check_size(n_cells, n_genes, n_cells * n_genes, others)
    obs, obsm = _attributes(file.get("col_attrs", {}), _CELL_NAMES, n_cells)
    var, varm = _attributes(file["row_attrs"], _GENE_NAMES, n_genes)
    return AnnData(
        _matrix(file["matrix"]),
        obs,
        var,
        uns={name: _values(item[()]) for name, item in file.get("attrs", {}).items()}
        | {name: _values(value) for name, value in file.attrs.items()},
        obsm=obsm,
        varm=varm,
        layers={name: _matrix(layer) for name, layer in file.get("layers", {}).items()},
        obsp=_graphs(file.get("col_graphs", {}), n_cells),
        varp=_graphs(file.get("row_graphs", {}), n_genes),
    )


def _matrix(dataset: h5py.Dataset) -> sparse.csr_matrix:
    n_genes, n_cells = dataset.shape
    chunk = (dataset.chunks or (1, 1))[1]
    size = max(1, _ENTRIES_PER_BLOCK // max(n_genes, 1) // chunk) * chunk
    blocks, n_values = [], 0
    for first in range(0, max(n_cells, 1), size):
        block = dataset[:, first : first + size].T
        blocks.append(
            sparse.csr_matrix(block.astype(np.float32) if block.dtype == np.float16 else block)
        )
        n_values += blocks[-1].nnz
        memory.require(
            (4 + dataset.dtype.itemsize) * n_values, f"Reading {dataset.name}", limits.REMEDY
        )
    return sparse.vstack(blocks, "csr")


def _attributes(
    group: Any, name_keys: tuple[str, ...], length: int
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Split one axis's attributes into a table, and the arrays that belong in `obsm` or `varm`.

    The table's index is the first of `name_keys`, or else any column of unique text.
    """
    arrays = {name: dataset[()] for name, dataset in group.items()}
    key = next((key for key in name_keys if key in arrays), None)
    texts = (
        name for name, array in arrays.items() if array.dtype.kind in "SOU" and array.size == length
    )
    key = key or next((name for name in texts if len(set(arrays[name].ravel())) == length), None)
    index = pd.Index(np.arange(length) if key is None else _values(arrays.pop(key)).ravel()).astype(
        str
    )
    columns, wide = {}, {}
    for name, array in arrays.items():
        if array.dtype.names:  # SCope's tables
            wide[name] = pd.DataFrame(
                {field: _values(array[field]) for field in array.dtype.names}, index
            )
        elif array.size == length:
            columns[name] = _values(array).ravel()
        else:
            wide[name] = _values(array)
    return pd.DataFrame(columns, index), wide


def _graphs(group: Any, size: int) -> dict[str, sparse.csr_matrix]:
    return {
        name: sparse.csr_matrix(
            (edges["w"][:], [edges[end][:].astype(np.int64) for end in "ab"]), (size, size)
        )
        for name, edges in group.items()
    }


def _values(stored: Any) -> Any:
    """Text as Python strings. Version 2 keeps it as ASCII with XML entities, version 3 as UTF-8."""
    array = np.asarray(stored)
    if array.dtype.kind not in "SOU":
        return array

    def text(value: Any) -> str:
        decoded = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        return html.unescape(decoded) if array.dtype.kind == "S" else decoded

    return np.frompyfunc(text, 1, 1)(array)
