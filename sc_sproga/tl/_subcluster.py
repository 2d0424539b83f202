"""`tl.subcluster`."""

from collections.abc import Iterable
from itertools import chain
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.accessors import takes_accessors
from .._adata.matrix.expression import gene_mask
from .._adata.reporting import announced, say
from .._adata.slots import (
    Changes,
    as_labels,
    check_anndata,
    check_destination,
    commit,
    free_name,
    loaded,
    without_unused,
)
from .._adata.wording import counted, either, listing
from .._result.colors import colors_of, unused_colors
from .._result.divisions import Division, division_changes
from .._result.editing import edit_changes, known_cluster
from .._result.read import StoredResult
from .._result.replacing import stale_changes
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
        None if is_replaced else resolution, n_clusters, None, stored.given_min_size
    )
    lineages = _lineages(stored, clusters)

    with announced("dividing lineages into subtypes") as details:
        subclusterer = Subclusterer(stored)
        outcomes = subclusterer.divide(lineages, request) if lineages else []
        found, attached = [], np.array(stored.slot("obs", "_attached"), bool)
        for division, is_attached in outcomes:
            found.append(division)
            attached[division.cells] = is_attached
        if not found:
            _warn_of_no_subtypes(lineages, request)
            if key_added == key:
                return adata.copy() if copy else None
        is_telling = subclusterer.telling_genes(found) if found else np.zeros(adata.n_vars, bool)
        changes = _changes(stored, key_added, found, attached, is_telling)
        for division in found:
            say(f"Divided cluster {division.name} into {division.parts.max() + 1} subtypes.")
        details.append(f"divided {counted(len(found), 'lineage')} in adata.obs[{key_added!r}]")
        return commit(adata, changes, copy)


def _parents(stored: StoredResult) -> pd.Categorical:
    column = f"{stored.key}_parent"
    if "divisions" in stored.record and column in stored.adata.obs:
        return as_labels(loaded(stored.adata.obs[column]))
    return without_unused(stored.labels)


def _lineages(stored: StoredResult, clusters: Any) -> list[tuple[list[str], np.ndarray]]:
    """The names of each lineage's clusters, and a mask of its cells."""
    labels = without_unused(stored.labels)
    if clusters is None:
        masks = ((name, np.asarray(labels == name)) for name in labels.categories)
        return [
            ([name], cells)
            for name, cells in masks
            if cells.sum() >= _LEAST_CELLS and stored.cells[cells].all()
        ]
    given = (
        [clusters] if isinstance(clusters, str) or not isinstance(clusters, Iterable) else clusters
    )
    given = sorted(given, key=str) if isinstance(given, set | frozenset) else given
    if not (names := list(dict.fromkeys(map(str, given)))):
        raise ValueError("clusters is empty. Name some, or leave it out to divide each by itself.")
    parents, cells = _parents(stored), np.zeros(len(labels), bool)
    for name in names:
        if name not in labels.categories and name in without_unused(parents).categories:
            cells |= np.asarray(parents == name) & (labels.codes >= 0)
        else:
            cells |= np.asarray(labels == known_cluster(stored.key, labels.categories, name))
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


def _changes(
    stored: StoredResult,
    key: str,
    found: list[Division],
    attached: np.ndarray,
    is_telling: np.ndarray,
) -> Changes:
    adata, (labels, colors) = stored.adata, _relabelled(stored, found)
    kept = [
        earlier
        for earlier in stored.divisions
        if not any(division.cells[earlier.cells].all() for division in found)
    ]
    if not (divisions := kept + found):
        return edit_changes(stored, key, labels, colors, attached)
    if "divisions" in stored.record and f"{stored.key}_sub_genes" in adata.var:
        is_telling = is_telling | gene_mask(adata, f"{stored.key}_sub_genes")
    slots, record = division_changes(key, divisions)
    slots |= {("obs", f"{key}_parent"): _parents(stored), ("var", f"{key}_sub_genes"): is_telling}
    former = adata.uns.get(key, {})
    if (column := f"{key}_parent") in adata.obs and "divisions" not in former:
        slots["obs", aside := free_name(f"{key}_input_parent", adata.obs)] = loaded(
            adata.obs[column]
        )
        checks.warn(f"Moved adata.obs[{column!r}] to {aside!r}, as it is not of these clusters.")
    divided = stored.with_divisions(divisions, record, is_telling)
    changes = edit_changes(divided, key, labels, colors, attached, is_division=True)
    return changes | slots | stale_changes(adata, key, labels)


def _relabelled(
    stored: StoredResult, found: list[Division]
) -> tuple[pd.Categorical, dict[str, str]]:
    """The parts stand where their lineage stood, and the largest takes its colour."""
    old, colors = stored.labels, colors_of(stored.adata, stored.key)
    spare, values = unused_colors(list(colors.values())), np.asarray(old, object)
    places = {name: (code, -1) for code, name in enumerate(old.categories)}
    new_colors: dict[str, str] = {}
    for division in found:
        codes = old.codes[division.cells]
        freed = set(old.categories[np.unique(codes)]) - set(values[~division.cells])
        prefix = "-".join(division.record["clusters"])
        names = stored.part_names(prefix, division.parts.max() + 1, freed)
        values[division.cells] = np.array(names, object)[division.parts]
        places |= {name: (codes.min(), number) for number, name in enumerate(names)}
        first = colors[old.categories[np.bincount(codes).argmax()]]
        new_colors |= dict(zip(names, chain([first], spare), strict=False))
    labels = pd.Categorical(values, sorted(places, key=places.__getitem__))
    return without_unused(labels), new_colors
