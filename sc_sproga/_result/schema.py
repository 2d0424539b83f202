"""The record of a result in `uns[key]`, in format 1. No other module reads or writes that entry.

A field is stored under its own name, and left out if it is `None` or an empty table. A field
that an earlier release did not write has a default, or gets its value in `_upgraded`.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import cache
from itertools import pairwise
from typing import Any, Literal, Self, get_args, get_origin, get_type_hints

import numpy as np
from anndata import AnnData

from .._adata.same_embedding import Probe
from .._adata.slots import loaded, without_none
from ..core.clustering import Resolution
from ..core.groups import inverse_permutation
from ..core.tree.ranked import Tree

FORMAT_VERSION = 1
DEFAULT_KEY = "sproga"
SLOTS = {
    "obs": ("_attached",),
    "var": ("_selected", "_score", "_candidate", "_sub_genes"),
    "obsm": ("_tree", "_pcs", "_corrected", "_sub_pcs", "_sub_parts"),
}
"""What a result keeps beside its record and its columns of labels, by what follows its key."""
Table = Mapping[str, np.ndarray]
Texts = Sequence[str]
EditKind = Literal["split", "subcluster", "name", "merge", "subset", "hand"]
# Beside the log, `cut` counts the clusters that these edits have added (1) or removed (−1).
_COUNTERS: dict[str, tuple[tuple[EditKind, ...], int]] = {
    "n_subtypes": (("subcluster",), 1),
    "n_added": (("split",), 1),
    "n_merged": (("name", "merge"), -1),
}


@dataclass(frozen=True)
class Params:
    """The arguments of the run or of its last cut, with `use_rep` and `n_pcs` as resolved."""

    gamma: float | str
    gene_weights: str
    random_state: int
    norm: float
    solver: str
    tol: float
    max_iter: int
    resolution: Resolution | None = None
    n_clusters: int | None = None
    lam: float | None = None
    min_cluster_size: int | None = None
    n_genes: int | None = None
    use_rep: str | None = None
    n_pcs: int | None = None
    layer: str | None = None
    batch_key: list[str] | None = None
    prefix: str | None = None
    """With `restrict_to`, what the labels of the divided cells begin with, such as "3,"."""
    restricted_from: str | None = None
    dendrogram: bool | None = None


@dataclass(frozen=True)
class TreeRecord:
    """The fields of a `Tree` that are not by cell."""

    n_cells: int
    n_distinct: int
    n_large: int
    heights: np.ndarray
    height_starts: np.ndarray
    split_gaps: np.ndarray
    parents: np.ndarray
    cross: np.ndarray
    expected: np.ndarray
    ranks: np.ndarray | None = None
    """The copy in `obsm` loses the ranks of dropped cells."""
    by_modularity: bool = False
    n_populations: int = 0
    lone_leaves: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))

    @classmethod
    def of(cls, tree: Tree) -> Self:
        seams = inverse_permutation(tree.ranks)[: tree.n_leaves - 1].copy()
        shared = _fields_in(cls, vars(tree) | {"ranks": tree.ranks.astype(np.int32)})
        return cls(len(tree.positions), split_gaps=seams, **shared)

    def with_cells(self, places: np.ndarray, last_lam: float) -> Tree:
        """From the rows of `obsm[key + "_tree"]`."""
        positions, rank_after, anchors = places.T.astype(np.int64, order="C")
        if (ranks := self.ranks) is None:  # the first release; the splits of dropped cells go last
            ranks = self.n_cells + np.arange(self.n_cells)
            ranks[positions] = rank_after
            ranks[self.split_gaps] = np.arange(len(self.split_gaps))
            ranks = ranks[:-1]
        shared = _fields_in(Tree, vars(self) | {"ranks": ranks.astype(np.int64)})
        return Tree(positions, anchors=anchors, last_lam=last_lam, **shared)


@dataclass(frozen=True)
class PathRecord:
    lams: np.ndarray
    objectives: np.ndarray
    n_clusters: np.ndarray
    gaps: np.ndarray
    n_iter: np.ndarray
    trails: np.ndarray
    trail_positions: np.ndarray


@dataclass(frozen=True)
class SolutionRecord:
    lam: float
    objective: float
    gap: float
    n_iter: int
    converged: bool
    history: np.ndarray


@dataclass(frozen=True)
class GraphNote:
    """By which the graph of the run is found again, or else built again."""

    key: str | None = None
    n_neighbors: int | None = None
    n_dimensions: int | None = None
    metric: str | None = None
    rep: str | None = None
    total_length: float | None = None
    searched_on: str | None = None


@dataclass(frozen=True)
class InputFacts:
    """What was clustered on."""

    summary: str
    embedding: str
    n_dimensions: int
    graph: str
    n_neighbors: int
    metric: str | None = None
    balanced_by: str | None = None
    edge_filter: str | None = None
    n_cells_for_axes: int | None = None


@dataclass(frozen=True)
class Cut:
    n_clusters: int
    n_cells: int


@dataclass(frozen=True)
class Edit:
    """A change to the clusters since the cut, and what it left of them."""

    kind: EditKind
    n_clusters: int
    n_cells: int
    is_in_order: bool = True
    """Earlier releases only counted their edits."""


@dataclass(frozen=True)
class LevelRecord:
    """How the cells of a level were divided."""

    clusters: np.ndarray
    """The labels that the cells had before."""
    order: np.ndarray
    ranks: np.ndarray
    """The `Outline` of the parts."""
    resolution: Resolution | None = None
    n_clusters: int | None = None
    level: int = 0
    """How many earlier divisions the cells lie in."""
    edit: int = 0
    """The place in the log of the edit that divided them."""
    batch_key: list[str] | None = None
    """The batches that were removed. Earlier releases took those of the run."""
    n_covariates: int = 0
    """How many covariates were removed that the user had regressed out of `X`."""


@dataclass(frozen=True)
class ReportDefaults:
    """The flags of the command that made the result."""

    by: Texts = ()
    condition: str | None = None
    sample: str | None = None


@dataclass(frozen=True)
class Record:
    """Nothing in it is indexed by cell. `docs/api.md` describes the fields."""

    params: Params
    tree: TreeRecord
    path: PathRecord
    gamma: float
    versions: Mapping[str, str] = field(default_factory=dict)
    solution: SolutionRecord | None = None
    graph: GraphNote | None = None
    input: InputFacts | None = None
    probe: Probe | None = None
    preparation: Mapping[str, Any] = field(default_factory=dict)
    batches: Table = field(default_factory=dict)
    twins: Table = field(default_factory=dict)
    twin_positions: np.ndarray | None = None
    """For each row of `twins`, the places of some of its cells in the tree."""
    n_cells_at_first: int | None = None
    """Before any were filtered or dropped, as far as the records of earlier steps show."""
    grid: Table | None = None
    cut: Cut | None = None
    edits: tuple[Edit, ...] = ()
    divisions: tuple[LevelRecord, ...] = ()
    has_parents: bool = False
    """Whether `obs[key + "_parent"]` belongs to this result."""
    merged: Table | None = None
    merged_from: str | None = None
    warnings: Texts = ()
    cut_warnings: Texts = ()
    """Those that speak of the clusters, and go with them. They are saved in `warnings` too."""
    notes: Texts = ()
    report: ReportDefaults | None = None
    unknown: Mapping[str, Any] = field(default_factory=dict)
    """The entries of a later release or of the user, which are saved again as they are."""

    @classmethod
    def load(cls, adata: AnnData, key: str) -> Self:
        if "format_version" not in (entry := _entry(adata, key)):
            raise KeyError(
                f"adata.uns[{key!r}] holds no result. Run sc_sproga.tl.sproga first, or pass the "
                "key_added of that run as key."
            )
        if (found := (entry := loaded(entry)).pop("format_version")) != FORMAT_VERSION:
            raise ValueError(
                f"adata.uns[{key!r}] has format_version {found}, but this sc_sproga reads "
                f"{FORMAT_VERSION}. Upgrade sc_sproga, or run sc_sproga.tl.sproga again."
            )
        unknown = {name: entry[name] for name in entry if name not in _types_of(cls)}
        try:
            return replace(typed(cls, _upgraded(entry)), unknown=unknown)
        except (KeyError, TypeError) as error:
            raise ValueError(
                f"The result adata.uns[{key!r}] no longer matches the cells: parts of it are "
                "missing, as after anndata.concat. Run sc_sproga.tl.sproga again."
            ) from error

    @classmethod
    def find(cls, adata: AnnData, key: str | None) -> Self | None:
        """The record under `key`, if there is one that opens."""
        with suppress(KeyError, ValueError):
            return cls.load(adata, key or "")
        return None

    def saved(self) -> dict[str, Any]:
        warnings = [*self.warnings, *self.cut_warnings]
        entry = _plain(Record, replace(self, warnings=warnings, unknown={}))
        if self.cut is not None:
            counts = [self.cut.n_clusters, *(edit.n_clusters for edit in self.edits)]
            steps = list(zip(self.edits, pairwise(counts), strict=True))
            for name, (kinds, sign) in _COUNTERS.items():
                entry["cut"][name] = sign * sum(b - a for e, (a, b) in steps if e.kind in kinds)
        return {"format_version": FORMAT_VERSION, **self.unknown, **entry}


def is_result(adata: AnnData, key: Any) -> bool:
    return "format_version" in _entry(adata, key) and f"{key}_tree" in adata.obsm


def merged_from(adata: AnnData, column: str) -> str | None:
    """The column from which `tl.merge` made this one, whether or not it is a result."""
    source = loaded(_entry(adata, column).get("merged_from"))
    return source if isinstance(source, str) else None


def typed(kind: Any, value: Any) -> Any:
    """A stored `value` as the type `kind`. Files give NumPy's scalars, and arrays for lists."""
    if get_origin(kind) is tuple:
        return tuple(typed(get_args(kind)[0], value[str(place)]) for place in range(len(value)))
    record_type: Any = next(filter(is_dataclass, (kind, *get_args(kind))), None)
    if record_type is not None:
        types = _types_of(record_type)
        return record_type(**{n: typed(types[n], value[n]) for n in types if n in value})
    is_list = kind == Texts or list[str] in get_args(kind)
    return np.asarray(value).tolist() if is_list or isinstance(value, np.generic) else value


def _plain(kind: Any, value: Any) -> Any:
    """The reverse of `typed`. anndata can save neither `None` nor a list of mappings."""
    if is_dataclass(value):
        types = _types_of(type(value))
        return without_none({name: _plain(types[name], getattr(value, name)) for name in types})
    if kind == Texts:
        return np.array(value, object)
    if isinstance(value, tuple):
        value = {str(place): _plain(None, item) for place, item in enumerate(value)}
    return None if isinstance(value, Mapping) and not value else value


def _upgraded(entry: dict[str, Any]) -> dict[str, Any]:
    entry["tree"].setdefault("n_large", len(entry["tree"]["parents"]) + 1)
    entry.setdefault("has_parents", "divisions" in entry)
    is_undivided = entry.get("cut", {}).get("n_clusters") == 1
    of_one_cluster = [text for text in entry.get("warnings", ()) if "gives one cluster" in text]
    entry.setdefault("cut_warnings", of_one_cluster if is_undivided else [])
    of_cuts = {*of_one_cluster, *entry["cut_warnings"]}
    entry["warnings"] = [text for text in entry.get("warnings", ()) if text not in of_cuts]
    if "edits" not in entry and (cut := entry.get("cut")):
        edits, count = [], cut["n_clusters"]
        for name, (kinds, sign) in _COUNTERS.items():
            if cut.get(name):
                count += sign * cut[name]
                edits.append(Edit(kinds[0], count, cut["n_cells"], is_in_order=False))
        entry["edits"] = _plain(None, tuple(edits)) or {}
    return entry


def _entry(adata: AnnData, key: Any) -> Mapping[str, Any]:
    entry = adata.uns.get(key)
    return entry if isinstance(entry, Mapping) else {}


def _fields_in(kind: Any, values: Mapping[str, Any]) -> dict[str, Any]:
    return {each.name: values[each.name] for each in fields(kind) if each.name in values}


_types_of: Callable[[Any], dict[str, Any]] = cache(get_type_hints)
