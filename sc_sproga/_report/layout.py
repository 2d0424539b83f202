"""The map of the report: which cells it shows, and where."""

from typing import NamedTuple

import numpy as np
from anndata import AnnData

from .._adata.inputs.embeddings import LAYOUTS
from .._adata.result.geometry import Geometry
from .._adata.result.read import StoredResult
from .._groups.surroundings import Surroundings
from ..core.genes.pca import leading_components
from ..core.graph.nodes import canonical_order
from ..pl._embedding import axis_names, coordinates

# More points than the first only cover one another. The second take t-SNE a few seconds.
_MOST_DRAWN, _MOST_LAID_OUT = 100_000, 5_000
_LEAST_OF_A_CLUSTER = 20
_LEAST_FOR_TSNE, _MOST_FOR_TSNE = 10, 20_000


class Map(NamedTuple):
    cells: np.ndarray
    """Among those with a label, shuffled so that no sample is drawn over the others."""
    points: np.ndarray
    axis_names: tuple[str, str]
    caption: str


def map_of(surroundings: Surroundings) -> Map:
    """The object's own layout, or else one that is made here and not stored."""
    grouping, X = surroundings.grouping, surroundings.embedding
    has_layout = any(name in grouping.adata.obsm for name in LAYOUTS)
    cells = _sample(X, grouping.codes, _MOST_DRAWN if has_layout else _MOST_LAID_OUT)
    if has_layout:
        basis, points = coordinates(grouping.adata, None)
        points, caption = points[grouping.cells][cells], f"The stored layout {basis}."
    else:
        basis, points = _lay_out(X[cells])
        caption = "A layout of the embedding that was clustered, made for this report."
    if len(cells) < len(X):
        caption += (
            f" It shows {len(cells):,} of the {len(X):,} cells, drawn so that small clusters keep "
            f"{_LEAST_OF_A_CLUSTER} each."
        )
    return Map(cells, points, axis_names(basis), caption)


def add_layout(adata: AnnData, key: str) -> None:
    """Store a t-SNE of all cells, or a UMAP if they are many, unless the object has a layout."""
    if any(name in adata.obsm for name in LAYOUTS):
        return
    X = Geometry(StoredResult.open(adata, key)).embedding
    if len(X) <= _MOST_FOR_TSNE:
        adata.obsm["X_tsne"] = _lay_out(X)[1]
        return
    import scanpy as sc

    points = AnnData(leading_components(X, 50))
    sc.pp.neighbors(points, use_rep="X")
    sc.tl.umap(points)
    adata.obsm.update(points.obsm)


def _sample(X: np.ndarray, labels: np.ndarray, size: int) -> np.ndarray:
    shuffled = np.random.default_rng(0).permutation(canonical_order(X)[0])
    by_cluster, sizes = np.argsort(labels[shuffled], kind="stable"), np.bincount(labels)
    quotas = np.maximum(np.ceil(sizes * (size / len(X))), _LEAST_OF_A_CLUSTER)
    places = np.arange(len(X)) - np.repeat(sizes.cumsum() - sizes, sizes)
    return np.asarray(shuffled[np.sort(by_cluster[places < np.repeat(quotas, sizes)])])


def _lay_out(X: np.ndarray) -> tuple[str, np.ndarray]:
    if X.shape[1] <= 2 or len(X) < _LEAST_FOR_TSNE or not np.ptp(X, axis=0).any():
        plane = leading_components(X, 2)
        return "Dimension", np.pad(plane, ((0, 0), (0, 2 - plane.shape[1])))
    from sklearn.manifold import TSNE

    tsne = TSNE(perplexity=min(30, (len(X) - 1) / 3), max_iter=500, angle=0.7, random_state=0)
    return "tsne", tsne.fit_transform(leading_components(X, 50))
