"""Reading any supported input, recognised by its content."""

import warnings
from pathlib import Path
from typing import Any

import anndata as ad
import h5py
import scanpy as sc
import zarr

from . import limits
from .matrix_market import read_folder
from .table import read_table


def read_input(
    path: Path, *, genes_in_rows: bool | None, decimal: str | None, genome: str | None
) -> tuple[ad.AnnData, str]:
    """The data, and a few words on what the file was."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*names are not unique")
            adata, kind = _read(path, genes_in_rows, decimal, genome)
    except MemoryError:
        raise
    except Exception as error:  # each library has its own ways of reporting a damaged file
        reason = str(error).rstrip(".")
        if type(error) not in (ValueError, PermissionError):
            reason = f"it is cut off or damaged ({type(error).__name__}: {reason})"
        raise ValueError(f"Cannot read {path}: {reason}.") from error
    if not kind.startswith("table") and (genes_in_rows is not None or decimal is not None):
        raise ValueError(
            f"--genes-in-rows, --cells-in-rows and --decimal are for tables, not {kind}."
        )
    if genome is not None and kind != "10x HDF5":
        raise ValueError(f"--genome is for 10x HDF5, not {kind}.")
    adata.var_names_make_unique()
    return adata, kind


def _read(
    path: Path, genes_in_rows: bool | None, decimal: str | None, genome: str | None
) -> tuple[ad.AnnData, str]:
    if path.name.removesuffix(".gz").endswith("matrix.mtx"):
        path = path.parent
    if path.is_dir():
        if not ((path / "zarr.json").exists() or (path / ".zgroup").exists()):
            return read_folder(path), "10x Matrix Market"
        store = zarr.open_group(path, mode="r")
        _check_anndata(store)
        _check_chunks(store["X"])
        return ad.read_zarr(path), "Zarr"
    if not h5py.is_hdf5(path):
        if path.suffix in (".h5", ".h5ad"):
            raise ValueError("it is not an HDF5 file, or is cut off")
        adata, transposed = read_table(path, genes_in_rows, decimal)
        return adata, f"table with {'genes' if transposed else 'cells'} in rows"
    with h5py.File(path) as file:
        if is_anndata := "obs" in file:
            _check_anndata(file)
        else:
            _check_10x(file, genome)
    return (
        (ad.read_h5ad(path), "h5ad")
        if is_anndata
        else (sc.read_10x_h5(path, genome=genome), "10x HDF5")
    )


def _check_anndata(store: Any) -> None:
    if "X" not in store:
        raise ValueError("it has no matrix X")
    X = store["X"]
    if hasattr(X, "shape"):
        n_cells, n_genes = X.shape
        limits.check_size(n_cells, n_genes, n_cells * n_genes, X.dtype.itemsize)
    else:
        shape = X.attrs.get("shape", X.attrs.get("h5sparse_shape"))
        limits.check_size(int(shape[0]), int(shape[1]), X["data"].shape[0])


def _check_chunks(X: Any) -> None:
    """Zarr reads a missing chunk as zeros, which the non-zeros of a sparse matrix cannot be."""
    if not hasattr(X, "shape") and X["data"].shape[0]:
        for name in ("data", "indices", "indptr"):
            if X[name].nchunks_initialized < X[name].nchunks:
                raise ValueError(f"chunks of X/{name} are missing, so it may be a partial copy")


def _check_10x(file: h5py.File, genome: str | None) -> None:
    groups = {
        name: group
        for name, group in file.items()
        if isinstance(group, h5py.Group) and "shape" in group
    }
    if not groups:
        raise ValueError("it is HDF5, but neither AnnData nor a 10x count matrix")
    if len(groups) > 1 and genome is None:
        raise ValueError(f"it holds several genomes ({', '.join(groups)}). Pick one with --genome")
    for group in groups.values():
        n_genes, n_cells = group["shape"][:2]
        limits.check_size(int(n_cells), int(n_genes), group["data"].shape[0])
