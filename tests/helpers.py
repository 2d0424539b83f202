"""Small inputs, independent answers and comparisons that several test modules use."""

import gzip
import io
import warnings
from collections.abc import Mapping
from contextlib import contextmanager
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse
from scipy.io import mmwrite
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score as ari

from sc_sproga._io.read import read_input

FORMAT_1 = Path(__file__).parent / "fixtures" / "format_1.h5ad"


def make_counts(sizes=(90, 70, 50, 30), n_genes=120, seed=0):
    """Poisson counts in which type t has its own ten marker genes, 10t to 10t + 9."""
    rng = np.random.default_rng(seed)
    types = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    rates = np.where(np.arange(n_genes) // 10 == types[:, None], 8.0, 1.0)
    return ad.AnnData(
        rng.poisson(rates).astype(np.float32),
        pd.DataFrame(
            {"type": pd.Categorical(types.astype(str))}, [f"c{i}" for i in range(len(types))]
        ),
        pd.DataFrame(index=[f"g{k}" for k in range(n_genes)]),
    )


def make_cells(*arguments, **options):
    adata = make_counts(*arguments, **options)
    adata.X = np.log1p(adata.X)
    return adata


def embedded(X, truth=None):
    """Cells whose embedding is `X`."""
    adata = ad.AnnData(X.astype(np.float32), obsm={"X_pca": X.astype(np.float32)})
    if truth is not None:
        adata.obs["type"] = pd.Categorical(truth.astype(str))
    return adata


def reloaded(adata, path):
    """After a round trip through `path`, an `.h5ad` file or a Zarr store."""
    with quiet(), ad.settings.override(allow_write_nullable_strings=True):
        getattr(adata.copy(), f"write_{path.suffix[1:]}")(path)
        return getattr(ad, f"read_{path.suffix[1:]}")(path)


def random_problem(seed, n=30, p=4):
    """Three blobs, and a random weighted graph that ignores them."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p)) + 3 * rng.normal(size=(3, p))[rng.integers(3, size=n)]
    upper = np.triu(rng.uniform(0.1, 2, (n, n)) * (rng.random((n, n)) < 0.2), 1)
    return X, sparse.csr_matrix(upper + upper.T)


def objective(X, weights, U, lam, shrinkage=0.0, norm=2):
    edges = sparse.triu(weights, 1).tocoo()
    fusion = edges.data @ np.linalg.norm(U[edges.row] - U[edges.col], norm, axis=1)
    return ((X - U) ** 2).sum() / 2 + lam * fusion + (shrinkage * np.linalg.norm(U, axis=0)).sum()


def cvxpy_solution(X, weights, lam, shrinkage=0.0, norm=2):
    import cvxpy as cp

    edges, U = sparse.triu(weights, 1).tocoo(), cp.Variable(X.shape)
    fusion = edges.data @ cp.norm(U[edges.row] - U[edges.col], norm, axis=1)
    genes = np.broadcast_to(shrinkage, X.shape[1]) @ cp.norm(U, 2, axis=0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - U) / 2 + lam * fusion + genes))
    with quiet():
        problem.solve(solver="CLARABEL")
    return problem.value, U.value


@contextmanager
def quiet():
    """For calls into other libraries, whose warnings are not ours to fix."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def scanpy_neighbors(adata, **options):
    with quiet():
        sc.pp.neighbors(adata, **options)


def balanced_graph(adata, column="batch", per_batch=3):
    """A graph on `X_pca` in the slots and with the notes of the package bbknn."""
    X, batches = adata.obsm["X_pca"], np.asarray(adata.obs[column])
    distances = cdist(X, X)
    nearest = np.hstack(
        [
            np.argsort(np.where(batches == batch, distances, np.inf))[:, :per_batch]
            for batch in np.unique(batches)
        ]
    )
    kept = np.zeros_like(distances)
    np.put_along_axis(kept, nearest, np.take_along_axis(distances, nearest, 1), 1)
    adata.obsp["distances"] = sparse.csr_matrix(kept)
    adata.obsp["connectivities"] = sparse.csr_matrix((kept + kept.T > 0).astype(float))
    params = {"n_neighbors": nearest.shape[1], "use_rep": "X_pca", "bbknn": {"batch_key": column}}
    adata.uns["neighbors"] = {"params": params}


def labels(adata, key="sproga"):
    return np.asarray(adata.obs[key], dtype=str)


def same_partition(a, b):
    return ari(np.asarray(a), np.asarray(b)) == 1


def nests(fine, coarse):
    return len(set(zip(fine, coarse, strict=True))) == len(set(fine))


def _frozen(value):
    if isinstance(value, Mapping):
        return {key: _frozen(item) for key, item in value.items()}
    if isinstance(value, pd.DataFrame):
        return value.to_csv()
    if sparse.issparse(value):
        return [part.tobytes() for part in (value.data, value.indices, value.indptr)]
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return value.tobytes()
    return repr(value)


def snapshot(adata):
    """Something that equals a later snapshot only if nothing in `adata` has changed."""
    slots = ("obs", "var", "uns", "obsm", "varm", "obsp", "layers")
    values = {slot: _frozen(getattr(adata, slot)) for slot in slots}
    return values | {
        "X": _frozen(adata.X)
        if isinstance(adata.X, np.ndarray) or sparse.issparse(adata.X)
        else None
    }


def read(path, content=None, **flags):
    """What the command reads from `path`, after writing `content` there."""
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_input(path, **flags).adata


def write_folder(folder, files):
    folder.mkdir()
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return folder


def tenx_files(adata, new_layout=False):
    """The three files of a 10x folder, by name."""
    matrix = io.BytesIO()
    mmwrite(matrix, sparse.coo_matrix(adata.X.T.astype(int)))
    kind = "\tGene Expression" * new_layout
    genes = "".join(f"ENSG{k:011}\t{name}{kind}\n" for k, name in enumerate(adata.var_names))
    files = {
        "matrix.mtx": matrix.getvalue(),
        "features.tsv" if new_layout else "genes.tsv": genes.encode(),
        "barcodes.tsv": "".join(f"{name}\n" for name in adata.obs_names).encode(),
    }
    return (
        {f"{name}.gz": gzip.compress(data) for name, data in files.items()} if new_layout else files
    )
