"""Reading any supported input, recognised by its content."""

import warnings
from pathlib import Path
from typing import Any

import anndata as ad
import h5py

from .._adata import scanpy_parts
from .._adata.wording import either, listing, option
from . import limits
from .annotations import pick_features, types_by_name
from .containers.anndata_files import read_h5ad, read_zarr, refuse_collection
from .containers.loom import is_loom, read_loom
from .containers.repair import repair
from .market.matrix_files import is_matrix_market, matrices_in, matrix_in
from .market.matrix_market import read_matrix_market
from .reading import MARKET, TABLES, Format, ParsedInput, ReadOptions
from .tables.table import read_table

# The formats that each option is for.
_SUITED = {
    "genes_in_rows": ("tables and Matrix Market", TABLES | MARKET),
    "decimal": ("tables", TABLES),
    "genome": ("10x HDF5", {Format.TENX}),
}


def read_input(path: Path, *, is_one_of_many: bool = False, **flags: Any) -> ParsedInput:
    """Read one file or folder. `flags` are the fields of `ReadOptions`.

    An option that does not apply to the format is an error, unless the input `is_one_of_many`.
    """
    options = ReadOptions(**flags)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*names are not unique")
            for category in (ad.OldFormatWarning, ad.ImplicitModificationWarning):
                warnings.simplefilter("ignore", category)
            reading = _read(path, options)
            repair(reading.adata, reading.notes, is_one_of_many=is_one_of_many)
            if reading.kind not in MARKET:
                reading = reading._replace(adata=_of_one_type(reading, options.feature_type))
    except MemoryError:
        raise
    except Exception as error:  # each library has its own ways of reporting a damaged file
        reason = str(error).rstrip(".")
        if type(error) not in (ValueError, PermissionError):
            reason = f"it is cut off or damaged ({type(error).__name__}: {reason})"
        raise ValueError(f"Cannot read {path}: {reason}.") from error
    if not is_one_of_many:
        given = {name for name, value in flags.items() if value is not None}
        check_flags_used(given & unsuited_flags(reading.kind), reading.kind)
    return reading


def unsuited_flags(kind: Format) -> set[str]:
    return {name for name, (_, kinds) in _SUITED.items() if kind not in kinds}


def check_flags_used(unused: set[str], inputs: str) -> None:
    for name in sorted(unused):
        subject = f"{option(name)} is"
        if name == "genes_in_rows":
            subject = either(subject, "--genes-in-rows and --cells-in-rows are")
        raise ValueError(f"{subject} for {_SUITED[name][0]}, not {inputs}.")


def is_zarr(path: Path) -> bool:
    return (path / "zarr.json").exists() or (path / ".zgroup").exists()


def lone_file_in(path: Path) -> Path:
    """For a folder without Matrix Market files, the one input in it. Otherwise `path` itself."""
    if not path.is_dir() or is_zarr(path) or any(path.glob("*/*.mtx*")) or matrices_in(path):
        return path
    entries = sorted(entry for entry in path.iterdir() if not entry.name.startswith("."))
    found = [entry for entry in entries if is_zarr(entry) or _is_hdf5_matrix(entry)]
    if len(found) > 1:
        raise ValueError(
            f"{path} holds several inputs: {listing(entry.name for entry in found)}. Name the "
            "ones to read."
        )
    return found[0] if found else entries[0] if len(entries) == 1 and entries[0].is_file() else path


def _is_hdf5_matrix(path: Path) -> bool:
    if not path.is_file() or not h5py.is_hdf5(path.resolve()):
        return False
    try:
        with h5py.File(path) as file:
            return "obs" in file or is_loom(file) or bool(_10x_matrices(file))
    except OSError:  # a damaged file counts, so that its reader can say what is wrong
        return True


def _read(path: Path, options: ReadOptions) -> ParsedInput:
    notes: list[str] = []
    if (path := lone_file_in(path)).is_dir():
        if is_zarr(path):
            return ParsedInput(read_zarr(path, notes), Format.ZARR, notes)
        return read_matrix_market(matrix_in(path, notes), options, notes)
    if is_matrix_market(path) or path.name.removesuffix(".gz").endswith("matrix.mtx"):
        return read_matrix_market(path, options, notes)
    if not h5py.is_hdf5(path.resolve()):
        if path.suffix in (".h5", ".h5ad", ".loom"):
            raise ValueError("it is not an HDF5 file, or is cut off")
        return read_table(path, options)
    with h5py.File(path) as file:
        refuse_collection(file)
        if "obs" in file:
            return ParsedInput(read_h5ad(path, file, notes), Format.H5AD, notes)
        if is_loom(file):
            return ParsedInput(read_loom(file), Format.LOOM, notes)
        _check_10x(file, options.genome)
    adata = scanpy_parts.readers().read_10x_h5(path, genome=options.genome, gex_only=False)
    return ParsedInput(adata, Format.TENX, notes)


def _of_one_type(reading: ParsedInput, wanted: str | None) -> ad.AnnData:
    """Keep one type of feature. AnnData and loom keep all types, unless one is `wanted`."""
    adata = reading.adata
    types = adata.var.get("feature_types")
    if types is None and reading.kind in TABLES:
        types = types_by_name(adata.var_names)
        if types is not None:
            adata.var["feature_types"] = types
    if wanted is None and reading.kind not in {Format.TENX, *TABLES}:
        if types is not None and types.nunique() > 1:
            reading.notes.append(
                f"It mixes features of the types {listing(types.unique())}. "
                f"{option('feature_type')} picks one."
            )
        return adata
    picked = pick_features(types, wanted, reading.notes)
    return adata if isinstance(picked, slice) else adata[:, picked].copy()


def _10x_matrices(file: h5py.File) -> dict[str, h5py.Group]:
    return {
        name: group
        for name, group in file.items()
        if isinstance(group, h5py.Group) and "shape" in group
    }


def _check_10x(file: h5py.File, genome: str | None) -> None:
    if not (groups := _10x_matrices(file)):
        raise ValueError(
            "it is HDF5, but not AnnData, loom or a 10x count matrix. Convert it to .h5ad"
        )
    if len(groups) > 1 and genome is None:
        raise ValueError(
            f"it holds several genomes ({', '.join(groups)}). Pick one with {option('genome')}"
        )
    for group in groups.values():
        n_genes, n_cells = group["shape"][:2]
        limits.check_size(int(n_cells), int(n_genes), group["data"].shape[0])
