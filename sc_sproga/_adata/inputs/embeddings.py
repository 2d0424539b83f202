"""What the matrices in `obsm` are: plain PCs, layouts, or integrated embeddings."""

import re
from typing import Any

import numpy as np
from anndata import AnnData

PLAIN_PCS = ("X_pca", "pca")
"""Where Scanpy 1 and Scanpy 2 keep PCs, in the order in which Scanpy looks."""

# Layouts, and other things that users keep in `obsm`. The word "pca" counts only where nothing says
# that the PCs were integrated, as in "X_pca_harmony".
_OTHER_CONTENTS = re.compile(
    r"umap|t.?sne|spatial|coord|centroid|draw_graph|diffmap|phate|[a-z]map|_mde|_fle|velocity|"
    r"count|expr|protein|adt|norm|scale|score|resid|estimate|noise|"
    r"^(?!.*(harmony|mnn|rpca|integrat|correct|align|combat)).*(pca|pcs|svd|lsi|ica\b)"
)
# Layouts have two or three dimensions, and models have ten or more.
_LEAST_WIDTH = 4
_SAMPLED_ROWS = 100


def plain_pcs(adata: AnnData) -> str | None:
    return next((key for key in PLAIN_PCS if key in adata.obsm), None)


def width_of(adata: AnnData, key: str | None) -> int | None:
    return int(np.prod(np.shape(adata.obsm[key])[1:])) if key and key in adata.obsm else None


def result_behind(adata: AnnData, key: str | None) -> str | None:
    """The key of the result that wrote `obsm[key]`, or `None`."""
    result = (key or "").rpartition("_")[0]
    return result if f"{result}_tree" in adata.obsm else None


def integrated_embeddings(adata: AnnData) -> list[str]:
    """The keys that look like the output of an integration or a model, ours aside."""
    return [
        key
        for key, values in adata.obsm.items()
        if (width_of(adata, key) or 0) >= _LEAST_WIDTH
        and not result_behind(adata, key)
        and not _OTHER_CONTENTS.search(key.lower())
        and _are_coordinates(values)
    ]


def _are_coordinates(values: Any) -> bool:
    """Coordinates have negative values, which counts, shares and probabilities do not."""
    if isinstance(values, np.ndarray):
        return values.dtype.kind == "f" and bool((values[:_SAMPLED_ROWS] < 0).any())
    return hasattr(values, "to_delayed") and values.dtype.kind == "f"  # not worth computing
