"""`tl.dendrogram`."""

from dataclasses import replace

import pandas as pd
from anndata import AnnData

from .._adata.accessors import takes_accessors
from .._adata.reporting import announced
from .._adata.slots import Changes, check_destination, commit, lookup, without_unused
from .._result.colors import colors_of
from .._result.dendrogram import dendrogram_entry
from .._result.read import StoredResult


@takes_accessors
def dendrogram(
    adata: AnnData, groupby: str | None = None, key: str = "sproga", *, copy: bool = False
) -> AnnData | None:
    """Store the cluster tree above the groups of a column, for Scanpy's `dendrogram=True`.

    Call it after subsetting, or after editing the column of clusters yourself. Each group stands
    where its median cell stands in the tree.

    Parameters
    ----------
    adata
        With a result of :func:`~sc_sproga.tl.sproga`.
    groupby
        Any column of labels in `obs`. By default the clusters of `key`, as they now stand.
    key
        The `key_added` of the result.
    copy
        Whether to return a changed copy, and leave `adata` alone.

    Returns
    -------
    `None`, or with `copy=True` the copy. Sets `uns["dendrogram_" + groupby]`. As Scanpy's plots
    need it, the column becomes one of text categories that are all in use.

    Examples
    --------
    >>> adata.obs["sproga"] = adata.obs["sproga"].cat.rename_categories({"0": "T"})
    >>> sc_sproga.tl.dendrogram(adata)
    """
    groupby = key if groupby is None else groupby
    stored = replace(StoredResult.open(adata, key), column=groupby)
    column = lookup(adata, "obs", groupby, "groupby")
    check_destination(adata, groupby, copy)
    if pd.api.types.is_float_dtype(column):
        raise TypeError(
            f"adata.obs[{groupby!r}] holds numbers. Pass a column of labels as groupby, or make "
            "categories of it with pandas.cut."
        )

    with announced("arranging groups along the cluster tree") as details:
        labels = without_unused(stored.labels)
        clusters = stored.clusters
        if outside := [name for name in labels.categories if name not in clusters.names]:
            raise ValueError(
                f"No cell of {outside[0]!r} in adata.obs[{groupby!r}] is in the tree, which was "
                "built with restrict_to. Pass the key of a result on all cells."
            )
        if len(clusters.names) < 2:
            raise ValueError(
                f"adata.obs[{groupby!r}] has one group, and a dendrogram needs two. "
                "Pass dendrogram=False to Scanpy's plots."
            )
        entry = dendrogram_entry(groupby, clusters.names, clusters.outline, stored.sums)
        changes: Changes = {("uns", f"dendrogram_{groupby}"): entry, ("obs", groupby): labels}
        if f"{groupby}_colors" in adata.uns:
            colors = colors_of(adata, groupby)
            changes["uns", f"{groupby}_colors"] = [colors[name] for name in labels.categories]
        details.append(f"added 'dendrogram_{groupby}' to adata.uns")
        return commit(adata, changes, copy)
