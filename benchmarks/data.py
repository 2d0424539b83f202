"""The data sets of the benchmarks, prepared alike for every method."""

import os
import sys
import warnings
from pathlib import Path

import anndata as ad
import numpy as np
import scanpy as sc
from scipy import sparse
from sklearn.mixture import GaussianMixture

import sc_sproga

LABELLED = ("deng", "pollen", "mixology_celseq2_5cl", "pbmc3k", "zheng_facs10", "cbmc_citeseq")


def read(name: str) -> ad.AnnData:
    folder = os.environ.get("SC_SPROGA_DATA")
    if not folder or not (path := Path(folder) / f"{name}.h5ad").exists():
        sys.exit(f"Set SC_SPROGA_DATA to the folder that holds {name}.h5ad.")
    return ad.read_h5ad(path)


def prepared(name: str) -> ad.AnnData:
    """The standard preparation: log-normalised, 2,000 variable genes, 50 PCs, 15 neighbours."""
    adata = read(name)
    if name != "pollen":  # published as logarithms already
        sc.pp.filter_genes(adata, min_cells=3)
        sc.pp.normalize_total(adata)
        sc.pp.log1p(adata)
    if adata.n_vars > 2000:
        sc.pp.highly_variable_genes(adata, n_top_genes=2000)
    sc.pp.pca(adata, n_comps=50)
    sc.pp.neighbors(adata, n_neighbors=15)
    return adata


def deng_as_in_the_paper(adata: ad.AnnData | None = None) -> ad.AnnData:
    """All expressed genes, RPKM scaled to 10,000 a cell, and log1p."""
    adata = read("deng") if adata is None else adata
    sc.pp.filter_genes(adata, min_cells=1)
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    return adata


def simulated(n_cells: int, cache: Path) -> ad.AnnData:
    """Shuffled draws from a mixture of 25 Gaussians fitted to `cbmc_citeseq`, with their graph."""
    path = cache / f"simulated_{n_cells}.h5ad"
    if not path.exists():
        pcs = prepared("cbmc_citeseq").obsm["X_pca"].astype(np.float64)
        draws = GaussianMixture(25, random_state=0).fit(pcs).sample(n_cells)[0]
        adata = ad.AnnData(np.random.default_rng(0).permutation(draws).astype(np.float32))
        adata.obsm["X_pca"] = adata.X.copy()
        sc.pp.neighbors(adata, n_neighbors=15, use_rep="X_pca")
        cache.mkdir(parents=True, exist_ok=True)
        adata.write_h5ad(path)
    return ad.read_h5ad(path)


def fusion_problem(adata: ad.AnnData) -> tuple[np.ndarray, sparse.csr_matrix]:
    """The PCs, and the filtered graph that `tl.sproga` would fuse them on."""
    sc_sproga.pp.neighbors(adata)
    weights = adata.obsp["sproga_neighbors_connectivities"]
    return adata.obsm["X_pca"].astype(np.float64), weights.astype(np.float64)


def leiden(adata: ad.AnnData, **options: object) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sc.tl.leiden(adata, flavor="igraph", n_iterations=2, **options)
    return np.asarray(adata.obs["leiden"].cat.codes)
