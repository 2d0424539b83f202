"""AnnData in `.h5ad` files and Zarr stores."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import anndata as ad
import numpy as np
import zarr

from ..._adata.matrix.expression import way_without_x
from ..._adata.wording import listing
from ...core import checks
from .. import limits


def read_h5ad(path: Path, file: Any, notes: list[str]) -> ad.AnnData:
    _check_size(file)
    return _with_x(ad.read_h5ad(path), notes)


def read_zarr(path: Path, notes: list[str]) -> ad.AnnData:
    store = zarr.open(path, mode="r")
    if isinstance(store, zarr.Group):
        refuse_collection(store)
    if not isinstance(store, zarr.Group) or "obs" not in store:
        raise ValueError("it is Zarr, but not AnnData, or a part of it is missing")
    _check_size(store)
    for name, matrix in _sparse_matrices(store):
        _check_chunks(name, matrix)
    return _with_x(ad.read_zarr(path), notes)


def refuse_collection(store: Any) -> None:
    """MuData and SpatialData keep their AnnData objects two levels down, in HDF5 or Zarr."""
    for folder, kind, parts in (
        ("mod", "MuData", "modalities"),
        ("tables", "SpatialData", "tables"),
    ):
        if folder in store:
            names = sorted(store[folder])
            remedy = "as .h5ad"
            if names and isinstance(store, zarr.Group):
                remedy += f", or name its folder in the store, as {folder}/{names[0]}"
            raise ValueError(f"it is {kind}. Write one of its {parts} ({listing(names)}) {remedy}")


def _check_size(store: Any) -> None:
    X, n_values, shape = store.get("X"), 0, (0, 0)
    if hasattr(X, "shape") and len(X.shape or ()) == 2:
        shape, n_values = X.shape, X.shape[0] * X.shape[1]
    elif X is not None and not hasattr(X, "shape"):
        shape, n_values = X.attrs.get("shape", X.attrs.get("h5sparse_shape")), X["data"].shape[0]
    limits.check_size(int(shape[0]), int(shape[1]), n_values, limits.stored_bytes(store))


def _with_x(adata: ad.AnnData, notes: list[str]) -> ad.AnnData:
    """Fill a missing `X` from a layer, where exports from R can have their only matrix."""
    if adata.X is None:
        names = [name for name in adata.layers if name is not None]
        usual = [name for name in ("logcounts", "counts") if name in names]
        if not usual and len(names) != 1:
            raise ValueError(f"it has no matrix X. {way_without_x(adata)}")
        name = (usual or names)[0]
        adata.X = adata.layers[name].copy()
        notes.append(f"It has no X, so layers[{name!r}] was taken.")
    return adata


def _sparse_matrices(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, member in group.groups():
        if "indptr" in member:
            yield prefix + name, member
        else:
            yield from _sparse_matrices(member, f"{prefix}{name}/")


def _check_chunks(name: str, matrix: Any) -> None:
    """Raise if a sparse matrix has lost chunks. Zarr also omits chunks of zeros, which is fine."""
    missing = [
        part
        for part in ("indptr", "indices", "data")
        if matrix[part].size and matrix[part].nchunks_initialized < matrix[part].nchunks
    ]
    if not missing:
        return
    indptr = matrix["indptr"][:].astype(np.int64)
    is_whole = indptr[-1] == matrix["data"].size and (np.diff(indptr) >= 0).all()
    if is_whole and "indptr" in missing:  # a lost first chunk piles many rows into one
        is_whole = np.diff(indptr).max() <= max(matrix.attrs["shape"])
    if is_whole and missing != ["data"]:  # no row can hold index 0 twice
        rows = np.searchsorted(indptr, np.flatnonzero(matrix["indices"][:] == 0), "right")
        is_whole = (np.diff(rows) > 0).all()
    if not is_whole or (
        name == "X" and "data" in missing and not matrix["data"].nchunks_initialized
    ):
        raise ValueError(f"chunks of {name}/{missing[0]} are missing, so it may be a partial copy")
    if "data" in missing:
        checks.warn(
            f"Chunks of {name}/data are not in the store, and were read as zeros. Zarr leaves out "
            "such chunks, but a partial copy looks the same: check the store if cells are empty.",
        )
