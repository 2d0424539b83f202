"""`tl.subcluster`."""

from collections.abc import Iterable
from itertools import chain
from typing import Any, Literal

import numpy as np
from anndata import AnnData

from .._adata.accessors import takes_accessors
from .._adata.reporting import announced, say
from .._adata.slots import (
    check_anndata,
    check_destination,
    commit,
)
from .._adata.wording import as_names, counted, either, listing
from .._result.hierarchy import with_divisions
from .._result.labelling import Labelling
from .._result.read import StoredResult
from .._result.relabel import relabel
from .._result.subtypes import Subclusterer
from ..core import checks
from ..core.clustering import Request

# With fewer cells, ten PCs of thousands of genes are mostly noise.
_LEAST_CELLS = 100


@takes_accessors
def subcluster(
    adata: AnnData,
    clusters: str | int | Iterable[str | int] | None = None,
    resolution: float | Literal["auto"] | None = "auto",
    *,
    n_clusters: int | None = None,
    key: str = "sproga",
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Find the subtypes of a lineage, by clustering its cells again on genes and PCs of their own.

    It follows the run: its layer, its excluded genes and its `batch_key`. Every other cell keeps
    its label and its colour. There is no seed. See :doc:`subtypes`.

    Parameters
    ----------
    adata
        With a result of :func:`~sc_sproga.tl.sproga`, and the logarithms of all genes.
    clusters
        A label, or several that are taken together as one lineage. The label of a lineage that has
        been divided divides it anew. By default each cluster of 100 cells or more is divided by
        itself. The parts of "3" are "3,0", "3,1", … by falling size, and those of "3" and "5"
        together are "3-5,0", ….
    resolution
        `"auto"` gives the subtypes that stand apart, and changes nothing if there are none. A
        number also divides a gradient, and higher gives more parts.
    n_clusters
        The exact number of parts of each lineage, in place of `resolution`.
    key
        The `key_added` of the result.
    key_added
        Where to write. By default the result under `key` is changed.
    copy
        Whether to return a changed copy, and leave `adata` alone.

    Returns
    -------
    `None`, or with `copy=True` the copy. Sets the slots of :func:`~sc_sproga.tl.split`, and:

    `obs[key + "_parent"]`
        Each cell's cluster from before the first division.
    `obsm[key + "_sub_pcs"]`, `obsm[key + "_sub_parts"]`, `var[key + "_sub_genes"]`
        What later tools need in order to judge the subtypes on the embedding that found them.

    Examples
    --------
    >>> sc_sproga.tl.subcluster(adata)  # wherever subtypes stand apart
    >>> sc_sproga.tl.subcluster(adata, "0", n_clusters=2)  # into "0,0" and "0,1"
    """
    check_anndata(adata)
    key_added = key if key_added is None else key_added
    check_destination(adata, key_added, copy)
    stored = StoredResult.open(adata, key)
    checks.optional_whole("n_clusters", n_clusters, 2)
    is_replaced = n_clusters is not None and resolution == "auto"
    request = Request.checked(
        None if is_replaced else resolution, n_clusters, None, stored.params.min_cluster_size
    )
    stored.slot("obs")
    labelling = Labelling.of(adata, key)
    lineages = _lineages(stored, labelling, clusters)

    with announced("dividing lineages into subtypes") as details:
        subclusterer = Subclusterer(stored)
        outcomes = subclusterer.divide(lineages, request) if lineages else []
        found, attached = [], np.array(stored.slot("obs", "_attached"), bool)
        for division, is_attached in outcomes:
            found.append(division)
            attached[division.cells] = is_attached
            names = list(division.record.clusters)
            labelling = labelling.divided("subcluster", names, division.cells, division.parts)
            say(f"Divided cluster {division.name} into {division.parts.max() + 1} subtypes.")
        if found:
            stored = with_divisions(stored, found, subclusterer.telling_genes(found))
            stored = stored.changed({("obs", "_attached"): attached})
        else:
            _warn_of_no_subtypes(lineages, request)
            if key_added == key:
                return adata.copy() if copy else None
        details.append(f"divided {counted(len(found), 'lineage')} in adata.obs[{key_added!r}]")
        return commit(adata, relabel(stored, labelling, key_added, copy=copy), copy)


def _lineages(
    stored: StoredResult, labelling: Labelling, clusters: Any
) -> list[tuple[list[str], np.ndarray]]:
    """The names of each lineage's clusters, and a mask of its cells."""
    labels = labelling.labels
    if clusters is None:
        masks = ((name, np.asarray(labels == name)) for name in labels.categories)
        return [
            ([name], cells)
            for name, cells in masks
            if cells.sum() >= _LEAST_CELLS and stored.cells[cells].all()
        ]
    if not (names := as_names(clusters)):
        raise ValueError("clusters is empty. Name some, or leave it out to divide each by itself.")
    members = (labelling.members(labelling.known(name, or_parent=True)) for name in names)
    cells = np.asarray(labels.isin(list(chain.from_iterable(members))))
    if not stored.cells[cells].all():
        raise ValueError(
            f"{listing(names)} cannot be divided: some cells are outside the restrict_to of this "
            "result. Divide them in the result that they came from, by passing that key."
        )
    if cells.sum() < 3:
        raise ValueError(f"{listing(names)} has too few cells to divide. Name a larger cluster.")
    return [(names, cells)]


def _warn_of_no_subtypes(lineages: list[tuple[list[str], np.ndarray]], request: Request) -> None:
    if not lineages:
        checks.warn(
            f"No cluster has {_LEAST_CELLS} cells, so none was divided."
            + either(" To divide a smaller one, name it in clusters.", "")
        )
        return
    names = listing(chain.from_iterable(names for names, _ in lineages))
    way = "resolution=0.5" if request.resolution == "auto" else "a higher resolution"
    checks.warn(
        f"Found no subtypes that stand apart in {names}, so no label has changed. To divide a "
        f"gradient, pass n_clusters=2 or {way} to sc_sproga.tl.subcluster."
    )
