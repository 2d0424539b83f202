"""`tl.split`."""

from itertools import chain

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.accessors import takes_accessors
from .._adata.reporting import announced
from .._adata.slots import check_destination, commit, without_unused
from .._result.colors import colors_of, unused_colors
from .._result.editing import edit_changes, known_cluster
from .._result.geometry import Geometry
from .._result.read import StoredResult
from .._result.replacing import stale_changes
from ..core import checks
from ..core.cuts.pruning import attached_cells


@takes_accessors
def split(
    adata: AnnData,
    cluster: str | int,
    n_clusters: int = 2,
    key: str = "sproga",
    *,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Divide one cluster along the stored tree, without solving again.

    The highest split in the cluster that has two proper sides is undone. Stragglers that hang off
    the tree above it join the side of their neighbours. Where the cluster has no such split, the
    graph sorts its stragglers and small subtrees into two halves. Every other cell keeps its label
    and its colour, and the genes and the dendrogram follow the new clusters.
    :func:`sc_sproga.get.splits` shows beforehand what this would do to each cluster.

    Parameters
    ----------
    adata
        With a result of :func:`~sc_sproga.tl.sproga`.
    cluster
        Its label, which may be a name or a merger from :func:`~sc_sproga.tl.annotate`. The parts of
        "3" are "3,0", "3,1", … by falling size.
    n_clusters
        The number of parts.
    key
        The `key_added` of the result.
    key_added
        Where to write. By default the result under `key` is changed.
    copy
        Whether to return a changed copy, and leave `adata` alone.

    Returns
    -------
    `None`, or with `copy=True` the copy. Sets the slots of :func:`~sc_sproga.tl.cut`, and
    `uns[key + "_colors"]`.

    Examples
    --------
    >>> sc_sproga.tl.split(adata, "0")  # into "0,0" and "0,1"
    """
    key_added = key if key_added is None else key_added
    check_destination(adata, key_added, copy)
    stored = StoredResult.open(adata, key)
    checks.whole("n_clusters", n_clusters, 2)
    name = known_cluster(key, without_unused(stored.labels).categories, cluster)

    with announced(f"dividing cluster {name!r}") as details:
        place = stored.labels.categories.get_loc(name)
        is_member = stored.labels.codes == place
        parts = _divide(stored, name, is_member, n_clusters)
        names = stored.part_names(name, n_clusters)

        codes = stored.labels.codes.astype(np.int64)
        codes[codes > place] += n_clusters - 1
        codes[is_member] += parts
        categories = stored.labels.categories.tolist()
        categories[place : place + 1] = names
        labels = pd.Categorical.from_codes(codes, categories)

        attached = np.array(stored.slot("obs", "_attached"), bool)
        attached[is_member] |= attached_cells(stored.tree, codes[stored.cells])[
            is_member[stored.cells]
        ]
        colors = colors_of(adata, key)
        part_colors = chain([colors[name]], unused_colors(list(colors.values())))
        changes = edit_changes(
            stored, key_added, labels, dict(zip(names, part_colors, strict=False)), attached
        )
        changes |= stale_changes(adata, key_added, labels)
        details.append(f"added {', '.join(map(repr, names))} to adata.obs[{key_added!r}]")
        return commit(adata, changes, copy)


def _divide(stored: StoredResult, name: str, is_member: np.ndarray, n_parts: int) -> np.ndarray:
    """The part of each member."""
    if not stored.cells[is_member].all():
        raise ValueError(
            f"Cluster {name!r} cannot be divided: it has cells outside the restrict_to of this "
            "result. Split it in the result that it came from, by passing that key."
        )
    divider = Geometry(stored).divider
    parts = divider.divide(np.flatnonzero(is_member[stored.cells]), n_parts)
    if (count := parts.max() + 1) < n_parts:
        remedy = f"Pass n_clusters={count}, or run" if count > 1 else "Run"
        raise ValueError(
            f"Cluster {name!r} cannot be divided into {n_parts}: the tree of its {len(parts):,} "
            f"cells has too few splits into distinct parts of at least {divider.least_part}. "
            f"{remedy} sc_sproga.tl.subcluster, or sc_sproga.tl.sproga with "
            f"restrict_to=({stored.key!r}, [{name!r}])."
        )
    return parts
