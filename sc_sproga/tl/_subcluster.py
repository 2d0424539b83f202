"""`tl.subcluster`."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any, Literal

import numpy as np
from anndata import AnnData

from .._adata.accessors import takes_accessors
from .._adata.batches import Batches
from .._adata.reporting import announced, say
from .._adata.slots import (
    check_anndata,
    check_destination,
    commit,
    loaded,
)
from .._adata.wording import as_names, counted, either, listing
from .._groups.grouping import wants_no_batches
from .._groups.samples import lies_within, possible_batches
from .._result.hierarchy import with_divisions
from .._result.labelling import Labelling
from .._result.left_out import LeftOut
from .._result.read import StoredResult
from .._result.relabel import relabel
from .._result.schema import DEFAULT_KEY, is_result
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
    batch_key: str | Sequence[str] | Literal[False] | None = None,
) -> AnnData | None:
    """Find the subtypes of a lineage, by clustering its cells again on genes and PCs of their own.

    What the run left out stays out: its batches, the genes that you removed, and what you
    regressed out. Every other cell keeps its label and its colour. There is no seed. See
    :doc:`subtypes`.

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
        The exact number of parts of each lineage, in place of `resolution`. A few odd cells join
        their neighbours, and take no part of their own.
    key
        The `key_added` of the result.
    key_added
        Where to write. By default the result under `key` is changed.
    copy
        Whether to return a changed copy, and leave `adata` alone.
    batch_key
        The columns of `obs` whose batches must not divide a lineage. By default those of the run.
        After another tool's integration, such as Harmony, by default the study's samples. `False`
        removes none.

    Returns
    -------
    `None`, or with `copy=True` the copy. Sets the slots of :func:`~sc_sproga.tl.split`, and:

    `obs[key + "_parent"]`
        The parent of each subtype: that of its lineage, or else the lineage itself, such as "3-5".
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
    _check_has_run(adata, key, clusters)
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
        left_out, outcomes = LeftOut(stored), []
        if lineages:
            subclusterer = Subclusterer(stored, left_out.source, _batches(left_out, batch_key))
            outcomes = subclusterer.divide(lineages, request)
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


def _check_has_run(adata: AnnData, key: str, clusters: Any) -> None:
    """A column of labels, such as the authors' types, needs a run on its cells first."""
    if key in adata.obs and key != DEFAULT_KEY and not is_result(adata, key):
        names = as_names(loaded(adata.obs[key]).dropna()[:1] if clusters is None else clusters)
        raise KeyError(
            f"adata.obs[{key!r}] has labels, but holds no result of ours. To divide one of its "
            "groups, run sc_sproga.tl.sproga(adata, n_clusters=1, "
            f"restrict_to=({key!r}, {names})), with any batch_key, and then "
            "sc_sproga.tl.subcluster(adata, key='sproga_R')."
        )


def _batches(left_out: LeftOut, batch_key: Any) -> list[str]:
    """The columns of the batches to remove: the given ones, else those that the run was free of."""
    stored, adata = left_out.stored, left_out.stored.adata
    if wants_no_batches(batch_key):
        return []
    if batch_key is not None:
        return Batches.checked(adata, batch_key, stored.cells).columns
    balanced_by = stored.record.input and stored.record.input.balanced_by
    if stored.batch_columns or balanced_by in adata.obs:
        return stored.batch_columns or [str(balanced_by)]
    if (integration := left_out.integration) is None:
        return []
    columns = possible_batches(adata)
    if len(columns) == 1:
        say(f"The run was on {integration}, so subtypes are sought within each {columns[0]!r}.")
        return columns
    # Removing the finest of nested batches removes the others too.
    taken = columns[:1] if columns and lies_within(adata, columns[0], columns[1:]) else []
    doubt = f"{listing(columns)} could each be" if columns else "No column of obs is clearly"
    checks.warn(
        f"The run was on {integration}, which may be free of batches, but subtypes are found on "
        f"{left_out.source.expression.name}. {doubt} those batches, and "
        f"{listing(taken) or 'none'} was taken. Name them in batch_key, or pass batch_key=False."
    )
    return taken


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
