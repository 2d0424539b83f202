"""Clusters with their names, colours and parents, and the steps that change them.

Every step keeps the labels, colours and parents of the clusters that it does not touch.
"""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.slots import as_labels, loaded, without_unused
from .._adata.wording import listing
from .colors import colors_of, unused_colors
from .schema import EditKind, Record

_MOST_LISTED = 20


@dataclass(frozen=True)
class Labelling:
    column: str
    labels: pd.Categorical
    """Over all cells, as text, and with every category in use."""
    colors: Mapping[str, str] = field(default_factory=dict)
    """Empty where Scanpy is to choose them."""
    parents: Mapping[str, str] = field(default_factory=dict)
    """The parent of every cluster, so that the two levels always nest. Empty for one level."""
    steps: tuple[tuple[EditKind, pd.Categorical], ...] = ()
    """For the log: what has been done since the column was read, and the labels that it gave."""
    given_names: frozenset[str] = frozenset()
    """The clusters and parents that the user has named in those steps, and so meant to replace."""

    @classmethod
    def of(cls, adata: AnnData, column: str) -> Self:
        labels = without_unused(as_labels(loaded(adata.obs[column])))
        record, parents = Record.find(adata, column), {}
        if record and record.has_parents and f"{column}_parent" in adata.obs:
            parents = _parents_of(labels, as_labels(loaded(adata.obs[f"{column}_parent"])))
        return cls(column, labels, colors_of(adata, column), parents)

    @property
    def names(self) -> list[str]:
        return list(self.labels.categories)

    @property
    def parent_labels(self) -> pd.Categorical | None:
        return _mapped(self.labels, self.parents) if self.parents else None

    def known(self, name: Any, *, or_parent: bool = False) -> str:
        """`name` as text, if a cluster has it."""
        names = dict.fromkeys([*self.names, *(self.parents.values() if or_parent else ())])
        if str(name) not in names:
            raise ValueError(
                f"adata.obs[{self.column!r}] has no cluster {name!r}. Pass one of "
                f"{listing(names, _MOST_LISTED)}."
            )
        return str(name)

    def members(self, name: str) -> list[str]:
        """The cluster with this name; else those under the parent with it; else its parts."""
        if name in self.names:
            return [name]
        children = [cluster for cluster, parent in self.parents.items() if parent == name]
        return children or [cluster for cluster in self.names if cluster.startswith(f"{name},")]

    @property
    def names_of_two_sets(self) -> set[str]:
        """The names that a cluster and a parent both have, for different cells."""
        return {parent for name, parent in self.parents.items() if name != parent} & {*self.names}

    def divided(
        self, kind: EditKind, names: Sequence[str], cells: np.ndarray, parts: np.ndarray
    ) -> Self:
        """With the mask `cells`, which the user has called by `names`, divided into `parts`.

        The parts stand where the cells' first cluster stood, and the first part takes the colour of
        the largest cluster. Cells that had several parents get a new one.
        """
        old, stem = np.array(self.names, object), "-".join(names)
        outside, inside = (
            np.bincount(self.labels.codes[mask & self.labels.notna()], minlength=len(old))
            for mask in (~cells, cells)
        )
        new = part_names(stem, int(parts.max()) + 1, old[outside > 0])
        place = int(np.argmax(inside > 0))
        categories = pd.Index([*old[:place], *new, *old[place:][outside[place:] > 0]])
        codes = np.append(categories.get_indexer(old), -1)[self.labels.codes]
        codes[cells] = place + parts
        colors = chain([self.colors[old[inside.argmax()]]], unused_colors([*self.colors.values()]))
        parents = self.parents or dict(zip(old, old, strict=True))
        parent = _only({parents[name] for name in old[inside > 0]}, otherwise=stem)
        return self._after(
            kind,
            pd.Categorical.from_codes(codes, categories),
            {**self.colors, **dict(zip(new, colors, strict=False))},
            {**parents, **dict.fromkeys(new, parent)},
            names,
        )

    def renamed(self, kind: EditKind, renaming: Mapping[str, str]) -> Self:
        """With new names for clusters and parents. Those that get one name merge.

        A merged cluster takes the colour of its largest member. If its members had several
        parents, it becomes its own parent.
        """
        sizes = np.bincount(self.labels.codes[self.labels.codes >= 0])
        smallest_first = [self.names[code] for code in np.argsort(sizes, kind="stable")]
        colors = {renaming.get(name, name): self.colors[name] for name in smallest_first}
        # A name that is a cluster's means a parent too only if both have the same cells.
        wider = self.names_of_two_sets
        candidates: dict[str, set[str]] = {}
        for name, parent in self.parents.items():
            parent = parent if parent in wider else renaming.get(parent, parent)
            candidates.setdefault(renaming.get(name, name), set()).add(parent)
        parents = {name: _only(found, otherwise=name) for name, found in candidates.items()}
        return self._after(kind, _mapped(self.labels, renaming), colors, parents, renaming)

    def under_parents(self, parent_of: Mapping[str, str]) -> Self:
        """With new parents for some clusters. Moving all clusters of a parent renames it."""
        if not parent_of:
            return self
        parents = {name: parent_of.get(name, self.parents.get(name, name)) for name in self.names}
        new_of_old = {(old, parents[name]) for name, old in self.parents.items()}
        n_new = Counter(old for old, _ in new_of_old)
        n_old = Counter(new for _, new in new_of_old)
        renamed = {old for old, new in new_of_old if n_new[old] == n_old[new] == 1}
        return replace(self, parents=parents, given_names=self.given_names | renamed)

    def _after(
        self,
        kind: EditKind,
        labels: pd.Categorical,
        colors: Mapping[str, str],
        parents: Mapping[str, str],
        given_names: Collection[str],
    ) -> Self:
        return replace(
            self,
            labels=labels,
            colors={name: colors[name] for name in labels.categories},
            parents={name: parents[name] for name in labels.categories} if parents else {},
            steps=(*self.steps, (kind, labels)),
            given_names=self.given_names.union(given_names),
        )


def part_names(name: str, count: int, taken: Collection[str]) -> list[str]:
    """Such as "3,0" and "3,1" for cluster "3", passing over the names that are `taken`."""
    candidates, taken = (f"{name},{number}" for number in range(count + len(taken))), set(taken)
    return [candidate for candidate in candidates if candidate not in taken][:count]


def whole_of(name: str) -> str:
    """Such as "3" for the part "3,0,1"."""
    return re.sub(r"(,\d+)+$", "", name)


def _parents_of(labels: pd.Categorical, parents: pd.Categorical) -> dict[str, str]:
    """The one parent of each cluster.

    An edit by hand, or version 0.3, may have left a cluster with several parents. A part such as
    "3-5,0" then goes under "3-5" with its siblings, and any other cluster becomes its own parent.
    """
    is_known = (labels.codes >= 0) & (parents.codes >= 0)
    pairs = pd.DataFrame({"cluster": labels[is_known], "parent": parents[is_known]})
    single = pairs.drop_duplicates().drop_duplicates("cluster", keep=False)
    found = dict(zip(single["cluster"], single["parent"], strict=True))
    wholes = {name: whole_of(name) for name in labels.categories}
    new = {whole for name, whole in wholes.items() if name not in found}
    return {name: whole if whole in new else found[name] for name, whole in wholes.items()}


def _mapped(labels: pd.Categorical, renaming: Mapping[str, str]) -> pd.Categorical:
    codes, names = pd.factorize(pd.Index([renaming.get(name, name) for name in labels.categories]))
    return pd.Categorical.from_codes(np.append(codes, -1)[labels.codes], names)


def _only(names: set[str], otherwise: str) -> str:
    return next(iter(names)) if len(names) == 1 else otherwise
