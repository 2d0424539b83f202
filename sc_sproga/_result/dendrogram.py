"""The tree above a cut, in the form that Scanpy's dendrograms and dot plots read."""

from typing import Any

import numpy as np

from ..core.cuts.pruning import Outline
from ..core.genes.sums import GeneSums
from ..core.tree.row import brackets

_MOST_CORRELATED = 1000


def dendrogram_entry(key: str, names: list[str], shape: Outline, sums: GeneSums) -> dict[str, Any]:
    # λ spans orders of magnitude, and these plots have a linear axis.
    lowest = shape.heights[shape.heights > 0].min(initial=np.inf)
    heights = np.log1p(shape.heights / lowest)
    # The splits between subtypes have no λ, and are spread out below the others.
    unknown = np.flatnonzero(np.isnan(heights))
    steps = np.argsort(np.argsort(-shape.ranks[unknown])) + 1
    heights[unknown] = np.log(2) * steps / (len(unknown) + 1)
    linkage = shape.linkage(heights)
    places, heights = brackets(linkage, shape.order)
    ordered = [names[cluster] for cluster in shape.order]
    entry = {
        "groupby": [key],
        "linkage": linkage,
        "categories_ordered": ordered,
        "categories_idx_ordered": shape.order.tolist(),
        "dendrogram_info": {
            "ivl": ordered,
            "leaves": shape.order.tolist(),
            "icoord": 5 + 10 * places,  # SciPy's spacing of leaves
            "dcoord": heights,
        },
    }
    if len(names) <= _MOST_CORRELATED:  # for sc.pl.correlation_matrix
        profiles = sums.group_means - sums.mean
        profiles -= profiles.mean(axis=1, keepdims=True)
        lengths = np.linalg.norm(profiles, axis=1, keepdims=True)
        profiles /= np.where(lengths > 0, lengths, 1)
        entry["correlation_matrix"] = np.clip(profiles @ profiles.T, -1, 1)
    return entry
