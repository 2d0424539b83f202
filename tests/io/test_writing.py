"""The command's file, on other systems and when it is stopped."""

import os
import signal
import stat
import sys
from contextlib import suppress

import anndata as ad
import h5py
import numpy as np
import pytest

from helpers import make_counts
from sc_sproga import pp, tl
from sc_sproga._io import atomic


def elements(path):
    found = {}
    with h5py.File(path) as file:
        file.visititems(lambda name, item: found.update({name: item.attrs.get("encoding-type")}))
    return found


def test_the_same_file_on_any_system_with_nothing_null(tmp_path, monkeypatch):
    adata = pp.prepare(make_counts(), copy=True)
    tl.sproga(adata)
    atomic.write_h5ad(adata, tmp_path / "here.h5ad")
    monkeypatch.delattr(os, "posix_fallocate", raising=False)
    atomic.write_h5ad(adata, tmp_path / "there.h5ad")
    found = elements(tmp_path / "here.h5ad")
    assert found == elements(tmp_path / "there.h5ad")
    assert "null" not in found.values()
    again = ad.read_h5ad(tmp_path / "there.h5ad")
    pp.prepare(again)
    np.testing.assert_array_equal(again.X, adata.X)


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
