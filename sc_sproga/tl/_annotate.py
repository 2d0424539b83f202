"""`tl.annotate`."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import pandas as pd
from anndata import AnnData

from .._adata.accessors import takes_accessors
from .._adata.reporting import announced
from .._adata.slots import check_destination, commit
from .._result.labelling import Labelling
from .._result.read import StoredResult
from .._result.relabel import relabel
from ..core import checks


@takes_accessors
def annotate(
    adata: AnnData,
    names: Mapping[Any, str],
    key: str = "sproga",
    *,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Name clusters. Those given one name merge, and those left out stay as they are.

    Each cluster keeps its colour, and a merged one takes that of its largest member. The genes and
    the dendrogram follow the new clusters. Where nothing merges, the results of
    `sc.tl.rank_genes_groups` get the new names too; otherwise they are removed.

    Parameters
    ----------
    adata
        With a result of :func:`~sc_sproga.tl.sproga`.
    names
        The new name for each present label, such as `{"0": "CD4 T", "3,1": "NK"}`. A lineage
        that :func:`~sc_sproga.tl.subcluster` has divided gets its name in `obs[key + "_parent"]`.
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
    >>> sc_sproga.tl.annotate(adata, {"0": "T", "1": "Myeloid", "2": "Myeloid"})
    """
    key_added = key if key_added is None else key_added
    check_destination(adata, key_added, copy)
    stored = StoredResult.open(adata, key)
    labelling = Labelling.of(adata, key)

    with announced("naming clusters") as details:
        labelling = labelling.renamed("name", _checked(labelling, names))
        details.append(f"adata.obs[{key_added!r}] has {len(labelling.names)} clusters")
        return commit(adata, relabel(stored, labelling, key_added, copy=copy), copy)


def _checked(labelling: Labelling, names: Any) -> dict[str, str]:
    if not isinstance(names, Mapping | pd.Series):
        raise TypeError(
            "names must map labels to their new names, such as {'0': 'CD4 T'}, "
            f"but is a {type(names).__name__}."
        )
    for label, name in names.items():
        if not isinstance(name, str) or not name.strip():
            raise ValueError(
                f"The new name of cluster {label!r} must be text, not {name!r}. "
                "Leave a cluster out to keep its label."
            )
        # Earlier versions of anndata save such a key.
        if "/" in name and tuple(map(int, version("anndata").split(".")[:2])) >= (0, 13):
            checks.warn(
                f"The name {name!r} has a slash '/', which anndata cannot save in a key. After "
                "sc.tl.rank_genes_groups with pts=True, adata could not be written. Prefer a name "
                f"such as {name.replace('/', '+')!r}."
            )
    return {labelling.known(label, or_parent=True): str(name) for label, name in names.items()}
