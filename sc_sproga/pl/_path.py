"""`pl.path`."""

from itertools import pairwise

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from .._adata.accessors import takes_accessors
from .._result.colors import colors_of
from .._result.read import StoredResult
from ..core.genes.presence import count_pairs
from ._colouring import Colouring
from ._style import INK, axes_for, finish, unframe


@takes_accessors
def path(
    adata: AnnData,
    *,
    key: str = "sproga",
    ax: Axes | None = None,
    show: bool | None = None,
    save: bool | str | None = None,
) -> Axes | None:
    """Show centroids leaving their cells and merging as λ grows.

    It follows an even sample of up to 300 cells, in the plane of their first two principal
    components. A trail turns dark where it is shared by several clusters.

    Parameters
    ----------
    adata
        With a result of :func:`sc_sproga.tl.sproga`.
    key, ax, show, save
        As in :func:`embedding`.

    Examples
    --------
    >>> sc_sproga.pl.path(adata)
    """
    stored = StoredResult.open(adata, key)
    names, labels, _ = stored.clusters
    cluster_at = np.full(stored.record.tree.n_cells, -1)
    cluster_at[stored.tree.positions] = labels
    clusters = cluster_at[stored.record.path.trail_positions]
    trails, clusters = stored.record.path.trails[:, clusters >= 0], clusters[clusters >= 0]
    palette = colors_of(adata, key)
    colors = np.array([palette[name] for name in names])[clusters]

    colouring = Colouring(key, clusters, names, [palette[name] for name in names])
    place = colouring.place_for("auto")
    ax = axes_for(ax, 5.2 + colouring.legend_width * (place == "right margin"), 4.8)
    for before, after in pairwise(trails):
        steps, groups, counts = np.unique(
            np.hstack([before, after]), axis=0, return_inverse=True, return_counts=True
        )
        members = count_pairs(groups.ravel(), clusters, len(names))
        mixed = members.max(axis=1) < 0.8 * counts
        lines = LineCollection(
            list(steps.reshape(-1, 2, 2)),
            colors=np.where(
                mixed, INK, np.array(colouring.colors)[members.argmax(axis=1)]
            ).tolist(),
            linewidths=0.35 * counts**0.4,
            capstyle="round",
            zorder=1,
        )
        ax.add_collection(lines)
    ax.scatter(trails[0, :, 0], trails[0, :, 1], s=9, c=colors, linewidths=0, zorder=2)
    ends, counts = np.unique(trails[-1], axis=0, return_counts=True)
    x, y = ends[counts > 1].T
    ax.scatter(x, y, s=28, c=INK, edgecolors="white", linewidths=0.6, zorder=3)
    unframe(ax, "PC 1", "PC 2")
    ax.set_title("Centroids as λ grows")
    colouring.add_legend(ax, place)
    colouring.name_on_data(ax, trails[0], place)
    return finish(ax, "path", show, save)
