import os
from pathlib import Path

import anndata as ad
import matplotlib.pyplot as plt
import pytest
import scanpy as sc

import sc_sproga
from helpers import make_cells

plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def _scratch_folders(tmp_path):
    sc.settings.figdir, sc.settings.datasetdir = tmp_path / "figures", tmp_path / "cache"
    yield
    plt.close("all")


@pytest.fixture
def cells():
    return make_cells()


@pytest.fixture(scope="session")
def _clustered():
    adata = make_cells()
    sc_sproga.tl.sproga(adata)
    return adata


@pytest.fixture
def clustered(_clustered):
    return _clustered.copy()


@pytest.fixture(scope="session")
def _pbmc():
    adata = sc.datasets.pbmc68k_reduced()
    return ad.AnnData(
        adata.X,
        adata.obs[["bulk_labels"]],
        adata.var[[]],
        obsm={key: adata.obsm[key] for key in ("X_pca", "X_umap")},
    )


@pytest.fixture
def pbmc(_pbmc):
    """Real cells, whose clusters touch, without a graph."""
    return _pbmc.copy()


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("SC_SPROGA_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SC_SPROGA_DATA does not name the folder of real data sets")
    return Path(folder)


@pytest.fixture
def with_index(monkeypatch):
    """The exact search builds its index, as on large data. Small data is searched without one."""
    monkeypatch.setattr("sc_sproga.core.neighbors.exact._MOST_WORK_WITHOUT_INDEX", 0)
