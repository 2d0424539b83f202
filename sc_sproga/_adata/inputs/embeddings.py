"""What the matrices in `obsm` are: plain PCs, layouts, or integrated embeddings."""

import re
from typing import Any

import numpy as np
from anndata import AnnData

PLAIN_PCS = ("X_pca", "pca")
"""Where Scanpy 1 and Scanpy 2 keep PCs, in the order in which Scanpy looks."""
LAYOUTS = ("X_tsne", "X_umap", "tsne", "umap")
"""The maps that plots take by default, under the names of both versions."""

_LAYOUT_NAMES = re.compile(
    r"umap|t.?sne|spatial|coord|centroid|draw_graph|diffmap|phate|densmap|pacmap|trimap|_mde|_fle"
)
_INTEGRATIONS = re.compile(
    r"harmony|scanorama|mnn|cca|rpca|integrat|correct|aligned|combat|liger|inmf|symphony|glue|"
    r"(sc|scan|total|multi|mr|peak|sys|dr)_?vi|scpoli|scgen|vae|latent|embed|_emb\b|geneformer|"
    r"scgpt|scimilarity|(\b|_)uce\b"
)
_OTHER_CONTENTS = re.compile(
    r"pca|pcs|svd|lsi|ica\b|velocity|count|expr|protein|adt|norm|scale|score|resid|estimate|noise"
)
# Layouts have two or three dimensions, and models have ten or more.
_LEAST_WIDTH = 4
_SAMPLED_ROWS = 100


def plain_pcs(adata: AnnData) -> str | None:
    return next((key for key in PLAIN_PCS if key in adata.obsm), None)


def widths(adata: AnnData) -> dict[str, int]:
    return {key: int(np.prod(np.shape(values)[1:])) for key, values in adata.obsm.items()}


def integrated_embeddings(adata: AnnData) -> tuple[str, ...]:
    """The keys that look like the output of an integration or a model, ours aside."""
    return tuple(
        key
        for key, width in widths(adata).items()
        if width >= _LEAST_WIDTH
        and f"{key.rpartition('_')[0]}_tree" not in adata.obsm
        and _looks_integrated(key.lower(), adata.obsm[key])
    )


def _looks_integrated(name: str, values: Any) -> bool:
    if _LAYOUT_NAMES.search(name):
        return False
    if _INTEGRATIONS.search(name):
        return True
    # Under an unknown name, signs tell coordinates from counts, shares and probabilities.
    is_floats = isinstance(values, np.ndarray) and values.dtype.kind == "f"
    return is_floats and not _OTHER_CONTENTS.search(name) and (values[:_SAMPLED_ROWS] < 0).any()
