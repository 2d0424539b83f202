"""`tl.annotate`."""

from collections.abc import Iterable, Mapping
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
from anndata import AnnData

from .._adata.accessors import takes_accessors
from .._adata.reporting import announced, say
from .._adata.slots import check_destination, commit
from .._adata.wording import as_names, listing
from .._io.cluster_names import NamesTable, read_cluster_names
from .._result.geometry import Geometry
from .._result.labelling import Labelling
from .._result.read import StoredResult
from .._result.relabel import relabel
from ..core import checks
from ._split import split_along_tree, with_attached_cells


@takes_accessors
def annotate(
    adata: AnnData,
    names: Mapping[Any, str] | pd.DataFrame | str | PathLike[str],
    key: str = "sproga",
    *,
    parents: Mapping[str, Iterable[str | int]] | None = None,
    encoding: str | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Name clusters and their parents. Clusters with one name merge, and the others stay.

    Each cluster keeps its colour, and a merged one takes that of its largest member. The genes and
    the dendrogram follow the new clusters. Where nothing merges, the results of
    `sc.tl.rank_genes_groups` get the new names too; otherwise they are removed. See :doc:`names`.

    Parameters
    ----------
    adata
        With a result of :func:`~sc_sproga.tl.sproga`.
    names
        The new name for each present label, such as `{"0": "CD4 T", "3,1": "NK"}`. The label of a
        divided lineage names that parent. Or a DataFrame or a text file with the columns `cluster`,
        `name` and, optionally, `parent`. A row may name a part that does not exist yet, such as
        "3,0,1", which is then made as by :func:`~sc_sproga.tl.split`.
    key
        The `key_added` of the result.
    parents
        The clusters to put under each parent, such as `{"Endothelium": ["3", "5"]}`, by their
        present labels or their new names. No cell changes its cluster.
    encoding
        That of the file, where the guess is wrong.
    key_added
        Where to write. By default the result under `key` is changed.
    copy
        Whether to return a changed copy, and leave `adata` alone.

    Returns
    -------
    `None`, or with `copy=True` the copy. Sets the slots of :func:`~sc_sproga.tl.cut`, and:

    `uns[key + "_colors"]`
        The colours of the clusters.
    `obs[key + "_parent"]`
        If any cluster has a parent, the parent of every cell. Other clusters are their own parents.

    Examples
    --------
    >>> sc_sproga.tl.annotate(adata, {"0": "T", "1": "B"}, parents={"Lymphoid": ["0", "1"]})
    """
    key_added = key if key_added is None else key_added
    check_destination(adata, key_added, copy)
    stored = StoredResult.open(adata, key)
    stored.slot("obs")
    before = labelling = Labelling.of(adata, key)

    with announced("naming clusters") as details:
        placed: list[tuple[str, str]] = []
        if isinstance(names, pd.DataFrame | str | PathLike):
            table = _read_table(names, stored, labelling, encoding)
            labelling = _with_parts(stored, labelling, table)
            stored = with_attached_cells(stored, before, labelling)
            names, placed = table.names, list(table.parents.items())
        renaming = _checked_names(labelling, names)
        placed += _checked_parents(parents)
        parent_of = _parent_of_new_names(labelling, renaming, placed)
        labelling = labelling.renamed("name", renaming).under_parents(parent_of)
        _check_one_meaning(before, labelling, parent_of)
        details.append(f"adata.obs[{key_added!r}] has {len(labelling.names)} clusters")
        return commit(adata, relabel(stored, labelling, key_added, copy=copy), copy)


def _read_table(
    source: Any, stored: StoredResult, labelling: Labelling, encoding: str | None
) -> NamesTable:
    if not isinstance(source, pd.DataFrame) and not (source := Path(source).expanduser()).is_file():
        raise FileNotFoundError(f"There is no file {source} to read names from. Check the path.")
    notes: list[str] = []
    labels = [*dict.fromkeys([*labelling.names, *labelling.parents.values()])]
    table = read_cluster_names(source, labels, stored.identity, notes, encoding)
    say(*notes)
    return table


def _with_parts(stored: StoredResult, labelling: Labelling, table: NamesTable) -> Labelling:
    """Split clusters in two, again and again, until each row's part has been made."""
    geometry = Geometry(stored)
    for part in sorted(table.clusters, key=lambda label: (len(label), label)):
        while part not in labelling.parents.values() and not labelling.members(part):
            wholes = [name for name in labelling.names if part.startswith(f"{name},")]
            if not wholes:
                siblings = labelling.members(part.rpartition(",")[0]) or labelling.names
                raise ValueError(
                    f"The table names the part {part!r}, but splits in two give "
                    f"{listing(siblings)}. Check the label, or first make more parts with tl.split."
                )
            labelling = split_along_tree(geometry, labelling, max(wholes, key=len), 2)
    for label in table.names:
        if label not in labelling.names and label not in labelling.parents.values():
            raise ValueError(
                f"The table names both {label!r} and its parts, but there are only two levels of "
                f"names. Leave out the row of {label!r}, and give its parts that name as 'parent'."
            )
    return labelling


def _checked_names(labelling: Labelling, names: Any) -> dict[str, str]:
    if not isinstance(names, Mapping | pd.Series):
        raise TypeError(
            "names must map labels to their new names, such as {'0': 'CD4 T'}, or be a table or "
            f"its file, but is a {type(names).__name__}."
        )
    return {
        labelling.known(label, or_parent=True): _as_text(name, f"The new name of cluster {label!r}")
        for label, name in names.items()
    }


def _checked_parents(parents: Any) -> list[tuple[str, str]]:
    """Each label with its parent."""
    if not isinstance(parents, Mapping | None):
        raise TypeError(
            "parents must map names to lists of clusters, such as {'Endothelium': ['3', '5']}, "
            f"but is a {type(parents).__name__}."
        )
    return [
        (label, _as_text(parent, "The name of a parent"))
        for parent, labels in (parents or {}).items()
        for label in as_names(labels)
    ]


def _as_text(name: Any, subject: str) -> str:
    if not isinstance(name, str) or not name.strip():
        raise ValueError(
            f"{subject} must be text, not {name!r}. Leave a cluster out to keep its label."
        )
    # Earlier versions of anndata save such a key.
    if "/" in name and tuple(map(int, version("anndata").split(".")[:2])) >= (0, 13):
        checks.warn(
            f"The name {name!r} has a slash '/', which anndata cannot save in a key. After "
            "sc.tl.rank_genes_groups with pts=True, adata could not be written. Prefer a name "
            f"such as {name.replace('/', '+')!r}."
        )
    return str(name)


def _parent_of_new_names(
    labelling: Labelling, renaming: Mapping[str, str], placed: list[tuple[str, str]]
) -> dict[str, str]:
    """The parent that each cluster is given, by the cluster's name after `renaming`."""
    parent_of: dict[str, str] = {}
    for label, parent in placed:
        members = labelling.members(label) or [
            member
            for old, new in renaming.items()
            if new == label
            for member in labelling.members(old)
        ]
        for member in members or [labelling.known(label)]:
            name = renaming.get(member, member)
            if (other := parent_of.setdefault(name, parent)) != parent:
                raise ValueError(
                    f"The cluster {name!r} is put under both {other!r} and {parent!r}. Keep one "
                    "parent, or give its cells two names."
                )
    return parent_of


def _check_one_meaning(before: Labelling, after: Labelling, parent_of: Mapping[str, str]) -> None:
    """A cluster may share the name of its parent, as "B" beside "Plasma" under "B" does."""
    for name in sorted(after.names_of_two_sets - before.names_of_two_sets):
        if after.parents[name] != name:
            raise ValueError(
                f"{name!r} would be a cluster under {after.parents[name]!r}, and also the parent "
                "of other cells. Choose another name, or put the cluster under that parent."
            )
        if name not in parent_of.values():
            checks.warn(
                f"{name!r} is now the name of a cluster, and of its parent with more cells. If "
                "they are to be one cluster, give that name to each cluster under the parent."
            )
