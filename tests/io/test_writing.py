"""The command's file, on other systems and when it is stopped."""

import signal
import stat
import sys
from contextlib import suppress

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from helpers import make_counts
from sc_sproga import pp
from sc_sproga._io import atomic


def elements(path):
    found = {}
    with h5py.File(path) as file:
        file.visititems(lambda name, item: found.update({name: item.attrs.get("encoding-type")}))
    return found


def test_a_file_that_r_can_read(tmp_path):
    adata = pp.prepare(make_counts(), copy=True)
    adata.uns["mine"] = {"nothing": None}
    adata.obs_names = adata.obs_names.astype("string")
    adata.obs["type"] = adata.obs["type"].astype("string").astype("category")
    adata.obs["barcode"] = adata.obs_names
    notes = pd.array([None, *adata.obs_names[1:]], "string")
    adata.obsm["table"] = pd.DataFrame({"note": notes}, adata.obs_names)
    atomic.write_h5ad(adata, tmp_path / "a.h5ad")
    assert not {"null", "nullable-string-array"} & set(elements(tmp_path / "a.h5ad").values())
    again = ad.read_h5ad(tmp_path / "a.h5ad")
    assert again.obs.to_csv() == adata.obs.to_csv()
    assert again.obsm["table"].to_csv() == adata.obsm["table"].to_csv()
    pp.prepare(again)
    np.testing.assert_array_equal(again.X, adata.X)


def test_a_disk_that_fills_at_any_point(tmp_path):
    """A limit on the size of files stands in for the disk. `raw` is most of this file."""
    resource = pytest.importorskip("resource")
    adata = make_counts(n_genes=2000)
    adata.X = sparse.csr_matrix(adata.X)
    adata.raw = adata
    adata = adata[:, :20].copy()
    atomic.write_h5ad(adata, path := tmp_path / "a.h5ad")
    whole, usual = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    for limit in np.geomspace(10, len(whole) - 1, 12).astype(int):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, usual[1]))
        try:
            with pytest.raises(OSError, match=r"left as it was: .*too large"):
                atomic.write_h5ad(adata, path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)
        assert (path.read_bytes(), list(tmp_path.iterdir())) == (whole, [path])


@pytest.mark.skipif(sys.platform == "win32", reason="imitates Windows by POSIX modes")
def test_the_temporary_folder_has_the_access_of_any_new_one(tmp_path):
    (tmp_path / "plain").mkdir()
    with atomic.replacing(tmp_path / "a") as temporary:
        temporary.touch()
        modes = {stat.S_IMODE(f.stat().st_mode) for f in (temporary.parent, tmp_path / "plain")}
    assert len(modes) == 1


@pytest.mark.parametrize(
    ("number", "error"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)]
)
@pytest.mark.parametrize("is_swallowed", [False, True])
def test_a_signal_stops_the_writing_and_leaves_nothing(tmp_path, number, error, is_swallowed):
    def write():
        with atomic.replacing(tmp_path / "a") as temporary:
            temporary.touch()
            with suppress(*[error] * is_swallowed):  # as a callback of h5py does
                signal.raise_signal(number)

    usual = signal.default_int_handler if number == signal.SIGINT else signal.SIG_DFL
    former = signal.signal(number, usual)
    try:
        with pytest.raises(error):
            write()
        assert signal.getsignal(number) == usual
    finally:
        signal.signal(number, former)
    assert not list(tmp_path.iterdir())
