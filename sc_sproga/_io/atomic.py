"""Files that appear whole or not at all."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import anndata as ad
import pandas as pd

# What makes a spreadsheet read a cell as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_writable(path: Path) -> None:
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} exists and is not a regular file. Name a file to write.")
    if not (folder := path.resolve().parent).is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(f"Cannot write {path}: the folder {folder} is missing or read-only.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path near `path`, which takes its place if all goes well.

    It has the final name, in a folder of its own, since archives record the name they are given.
    """
    path = path.resolve()
    try:
        with TemporaryDirectory(".partial", ".", path.parent) as folder:
            temporary = Path(folder) / path.name
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            if path.exists():
                shutil.copymode(path, temporary)
            temporary.replace(path)
    except (OSError, RuntimeError) as error:  # HDF5 reports a full disk as either
        raise OSError(f"Could not write {path}, so it was left as it was: {error}") from error


def write_h5ad(adata: ad.AnnData, path: Path) -> None:
    # Files from pandas 3 hold nullable strings, which anndata 0.12 reads but writes only if told.
    with replacing(path) as temporary, ad.settings.override(allow_write_nullable_strings=True):
        adata.write_h5ad(temporary)


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """An apostrophe goes before any text that a spreadsheet would run."""

    def as_text(value: object) -> object:
        is_formula = isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS)
        return f"'{value}" if is_formula else value

    with replacing(path) as temporary:
        table.astype(object).map(as_text).rename(columns=as_text).to_csv(temporary, index=False)
