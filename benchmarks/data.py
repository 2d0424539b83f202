"""The data sets of the benchmarks, prepared alike for every method."""

import os
import sys
import warnings
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse
from sklearn.mixture import GaussianMixture
from sklearn.neighbors import kneighbors_graph

import sc_sproga
from sc_sproga.datasets._pbmc68k import LABELS_URL, coarse_types

FIRST_SIX = ("deng", "pollen", "mixology_celseq2_5cl", "pbmc3k", "zheng_facs10", "cbmc_citeseq")
LABELLED = (
    *FIRST_SIX, "baron_human", "endocrinogenesis", "flowsom_mouse", "hipc_tcells", "jurkat_293t",
    "merfish_poa", "mixology_10x_5cl", "pbmc4k", "pbmc_3chem", "stephenson_pbmc", "xin_pancreas",
    "young_kidney", "zheng_sorted9",
)  # fmt: skip
ONE_CELL_LINE = ("null_293t", "null_jurkat")
_POOLED_NEIGHBORS = 30
# Studies of several samples, which stay out of the means over `LABELLED`.
STUDIES = ("kang_ifnb", "onek1k_40", "zhang_synovium", "mimitou_adt", "nassar_cytof")
WITH_BATCHES = (
    "mixology_celseq2_5cl", "baron_human", "jurkat_293t", "pbmc_3chem", "stephenson_pbmc", *STUDIES,
)  # fmt: skip


def read(name: str) -> ad.AnnData:
    folder = Path(os.environ.get("SC_SPROGA_DATA", "."))
    for below in ("", "panel", "samples", "studies"):
        if (path := folder / below / f"{name}.h5ad").exists():
            return ad.read_h5ad(path)
    sys.exit(f"Set SC_SPROGA_DATA to the folder that holds {name}.h5ad, or has it one level down.")


def prepared(name: str, cells: np.ndarray | None = None) -> ad.AnnData:
    """The standard preparation: log-normalised, 2,000 variable genes, 50 PCs, 15 neighbours.

    A set that was published as logarithms or as an embedding skips the steps before that.
    """
    adata = read(name)
    adata = adata if cells is None else adata[cells].copy()
    kind = adata.uns.get("kind", "log" if name == "pollen" else "counts")
    if kind == "counts":
        sc.pp.filter_genes(adata, min_cells=3)
        sc.pp.normalize_total(adata)
        sc.pp.log1p(adata)
    if kind in ("counts", "log"):
        if adata.n_vars > 2000:
            sc.pp.highly_variable_genes(adata, n_top_genes=2000)
        sc.pp.pca(adata, n_comps=50)
    else:
        adata.obsm["X_pca"] = np.array(adata.X)
    sc.pp.neighbors(adata, n_neighbors=15, use_rep="X_pca")
    return adata


def deng_as_in_the_paper(adata: ad.AnnData | None = None) -> ad.AnnData:
    """All expressed genes, RPKM scaled to 10,000 a cell, and log1p."""
    adata = read("deng") if adata is None else adata
    sc.pp.filter_genes(adata, min_cells=1)
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    return adata


def pbmcs_of_scanpy() -> ad.AnnData:
    """Scanpy's selection of cells and genes from the 68k PBMCs, with the authors' five types."""
    path = Path(os.environ.get("SC_SPROGA_DATA", ".")) / "68k_pbmc_barcodes_annotation.tsv.gz"
    labels = pd.read_csv(path if path.exists() else LABELS_URL, sep="\t", index_col="barcodes")
    cells = sc.datasets.pbmc68k_reduced().raw
    types = coarse_types(labels["celltype"][cells.obs_names])
    adata = ad.AnnData(cells.X, pd.DataFrame({"label": types}, cells.obs_names), cells.var[[]])
    return adata[adata.obs["label"] != "CD34+"].copy()


def simulated_pcs(n_cells: int) -> ad.AnnData:
    """Shuffled draws from a mixture of 25 Gaussians fitted to `cbmc_citeseq`, in X and as PCs."""
    mixture, rng = _mixture(), np.random.default_rng(0)
    components = rng.choice(len(mixture.weights_), n_cells, p=mixture.weights_).astype(np.int8)
    X = np.empty((n_cells, mixture.means_.shape[1]), np.float32)
    for number, (mean, covariance) in enumerate(
        zip(mixture.means_, mixture.covariances_, strict=True)
    ):
        cells = np.flatnonzero(components == number)
        noise = rng.standard_normal((len(cells), X.shape[1]), np.float32)
        X[cells] = noise @ np.linalg.cholesky(covariance).T.astype(np.float32) + mean.astype(
            np.float32
        )
    return ad.AnnData(X, {"component": components}, obsm={"X_pca": X})


@cache
def _mixture() -> GaussianMixture:
    adata = read("cbmc_citeseq")
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    return GaussianMixture(25, random_state=0).fit(
        sc.pp.pca(adata.X, n_comps=50).astype(np.float64)
    )


def simulated(n_cells: int, folder: Path) -> ad.AnnData:
    """Such draws with Scanpy's graph, kept in `folder`."""
    path = folder / f"simulated_{n_cells}.h5ad"
    if not path.exists():
        adata = simulated_pcs(n_cells)
        sc.pp.neighbors(adata, n_neighbors=15, use_rep="X_pca")
        folder.mkdir(parents=True, exist_ok=True)
        adata.write_h5ad(path)
    return ad.read_h5ad(path)


def simulated_counts(n_cells: int) -> ad.AnnData:
    """Log-normalised Poisson draws on 1,000 variable genes of `zheng_facs10`.

    A cell's rates lie halfway between the counts of a real cell and the mean of that cell's type.
    """
    real, rng = read("zheng_facs10"), np.random.default_rng(0)
    logs = sc.pp.log1p(sc.pp.normalize_total(real, copy=True), copy=True)
    sc.pp.highly_variable_genes(logs, n_top_genes=1000)
    counts, types = (
        real.X[:, logs.var["highly_variable"].to_numpy()].toarray(),
        real.obs["label"].cat.codes.to_numpy(),
    )
    means = np.array([counts[types == number].mean(axis=0) for number in range(types.max() + 1)])
    cells = rng.integers(real.n_obs, size=n_cells)
    adata = ad.AnnData(
        rng.poisson((counts[cells] + means[types[cells]]) / 2).astype(np.float32),
        {"label": types[cells]},
    )
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    return adata


def mixed_counts(n_cells: int, folder: Path) -> Path:
    """An `.h5ad` of counts, kept in `folder`: a stand-in for the 68k PBMCs, with all genes.

    Each cell has half the molecules of each of two neighbouring cells of `zheng_facs10`.
    """
    path = folder / f"counts_{n_cells}.h5ad"
    if not path.exists():
        real, rng = read("zheng_facs10"), np.random.default_rng(0)
        lists = prepared("zheng_facs10").obsp["distances"]
        first = rng.integers(real.n_obs, size=n_cells)
        second = lists.indices[lists.indptr[first] + rng.integers(14, size=n_cells)]
        X = sparse.csr_matrix(real.X[first] + real.X[second])
        X.data = rng.binomial(X.data.astype(np.int64), 0.5).astype(np.float32)
        X.eliminate_zeros()
        folder.mkdir(parents=True, exist_ok=True)
        with ad.settings.override(allow_write_nullable_strings=True):
            ad.AnnData(X, var=real.var[[]]).write_h5ad(path)
    return path


def fusion_problem(adata: ad.AnnData) -> tuple[np.ndarray, sparse.csr_matrix]:
    """The PCs, and the filtered graph that `tl.sproga` would fuse them on."""
    sc_sproga.pp.neighbors(adata)
    weights = adata.obsp["sproga_neighbors_connectivities"]
    return adata.obsm["X_pca"].astype(np.float64), weights.astype(np.float64)


def harmony(adata: ad.AnnData) -> np.ndarray:
    """`X_pca` as `harmonypy` integrates it over `obs["batch"]`."""
    import harmonypy

    found = harmonypy.run_harmony(adata.obsm["X_pca"], adata.obs, "batch", verbose=False)
    corrected = np.asarray(found.Z_corr, np.float32)
    return np.ascontiguousarray(corrected if len(corrected) == adata.n_obs else corrected.T)


def leiden(adata: ad.AnnData, **options: object) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sc.tl.leiden(adata, flavor="igraph", n_iterations=2, **options)
    return np.asarray(adata.obs["leiden"].cat.codes)


def outnumbered(name: str, types: Sequence[str], n_cells: int) -> ad.AnnData:
    """The counts of a real set, with the cells of `types` replaced by `n_cells` made ones.

    Each is a Poisson draw around the mean of a real cell's neighbours of those types, at the depth
    of that cell.
    """
    real, rng = read(name), np.random.default_rng(0)
    is_replaced = real.obs["label"].isin(types).to_numpy()
    counts = sparse.csr_matrix(real.X[is_replaced], dtype=np.float64)
    pcs = prepared(name).obsm["X_pca"][is_replaced]
    pooled = kneighbors_graph(pcs, _POOLED_NEIGHBORS, include_self=True) @ counts
    models = np.sort(rng.integers(len(pcs), size=n_cells))
    made, depths = [], np.asarray(counts.sum(axis=1)).ravel()
    for model, count in zip(*np.unique(models, return_counts=True), strict=True):
        shares = pooled[model]
        rates = shares.data * depths[model] / shares.data.sum()
        draws = sparse.csr_matrix(rng.poisson(rates, (count, len(rates))).astype(np.float32))
        parts = draws.data, shares.indices[draws.indices], draws.indptr
        made.append(sparse.csr_matrix(parts, (count, real.n_vars)).sorted_indices())
    labels = real.obs["label"].to_numpy()
    labels = np.concatenate([labels[~is_replaced], labels[is_replaced][models]])
    X = sparse.vstack([sparse.csr_matrix(real.X[~is_replaced], dtype=np.float32), *made], "csr")
    return ad.AnnData(X, {"label": labels}, real.var[[]])
