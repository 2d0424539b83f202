"""The maps that the command stores in its output."""

import numpy as np
from threadpoolctl import threadpool_limits

from .. import tl
from .._adata.slots import free_name
from .._result.geometry import Geometry
from .._result.maps import USUAL_MAPS, best_map
from .._result.read import StoredResult
from ..core.genes.pca import leading_components
from ..core.machine.blas import single_threaded_blas
from ..core.machine.threads import thread_limit
from .journal import Journal
from .result import Result

_LEAST_FOR_TSNE, _MOST_FOR_TSNE = 10, 20_000


def add_maps(result: Result, journal: Journal, *, is_asked_for: bool, with_tsne: bool) -> None:
    """Run `tl.umap` if it is asked for or no stored map fits. The input's maps are all kept."""
    adata, key = result.adata, result.key
    had_none = not any(name in adata.obsm for name in USUAL_MAPS)
    geometry = Geometry(StoredResult.open(adata, key))
    if is_asked_for or best_map(geometry, must_fit=True) is None:
        name = "X_umap"
        is_the_inputs = name in adata.obsm and "probe" not in adata.uns.get("umap", {})
        if is_the_inputs and is_asked_for:
            adata.obsm[aside := free_name("X_umap_input", adata.obsm)] = adata.obsm[name]
            journal.say(f"Moved the input's obsm[{name!r}] to {aside!r}.")
        elif is_the_inputs:
            name = f"X_{key}_umap"
        tl.umap(adata, key, key_added=name)
        journal.say(f"Stored a map of the cells in obsm[{name!r}].")
    if with_tsne and had_none and adata.n_obs <= _MOST_FOR_TSNE:
        adata.obsm["X_tsne"] = _tsne(geometry.embedding)


@single_threaded_blas
def _tsne(X: np.ndarray) -> np.ndarray:
    if X.shape[1] <= 2 or len(X) < _LEAST_FOR_TSNE or not np.ptp(X, axis=0).any():
        plane = leading_components(X, 2)
        return np.pad(plane, ((0, 0), (0, 2 - plane.shape[1])))
    from sklearn.manifold import TSNE

    tsne = TSNE(perplexity=min(30, (len(X) - 1) / 3), max_iter=500, angle=0.7, random_state=0)
    with threadpool_limits(thread_limit(), "openmp"):
        return np.asarray(tsne.fit_transform(leading_components(X, 50)))
