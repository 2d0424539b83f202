"""A neighbour graph as Scanpy stores it: an entry in `uns`, and matrices in `obsp`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scanpy as sc
from anndata import AnnData
from scipy import sparse

from ...core import checks
from ...core.graph.adjacency import Adjacency
from ...core.graph.weights import CellGraph, NeighborGraph, nearest_first
from ..slots import Changes, loaded, lookup, without_none

_SAMPLED_ROWS = 20


@dataclass(frozen=True)
class GraphEntry:
    """A stored graph, Scanpy's or ours."""

    adata: AnnData
    key: str
    entry: Mapping[str, Any]

    @classmethod
    def find(cls, adata: AnnData, key: str) -> "GraphEntry | None":
        entry = adata.uns.get(key, {} if key == "neighbors" else None)
        if not isinstance(entry, Mapping):
            return None
        found = cls(adata, key, entry)
        return found if found._slot("connectivities") or found._slot("distances") else None

    @classmethod
    def named(cls, adata: AnnData, key: str) -> "GraphEntry":
        lookup(adata, "uns", key, "neighbors_key")
        if (found := cls.find(adata, key)) is None:
            raise KeyError(
                f"neighbors_key={key!r} names no graph that is in adata.obsp. Run sc.pp.neighbors "
                f"with key_added={key!r} first."
            )
        return found

    @cached_property
    def params(self) -> Mapping[str, Any]:
        params = loaded(self.entry.get("params"))
        return params if isinstance(params, Mapping) else {}

    def param(self, name: str) -> Any:
        """A setting as one plain value; `None` if it is missing, or one for each batch or assay."""
        return _plain(self.params.get(name))

    def text(self, name: str) -> str | None:
        return value if isinstance(value := self.param(name), str) else None

    def count(self, name: str) -> int | None:
        value = self.param(name)
        is_number = isinstance(value, int | float) and 0 <= value < np.inf
        return int(value) if is_number else None

    @property
    def is_ours(self) -> bool:
        return self.text("source") in ("search", "stored", "given")

    @cached_property
    def rep(self) -> str | None:
        """The key of `obsm` that the graph was built on, "X", or `None` for our own PCs."""
        if self.is_ours:
            return self.text("rep")
        if (named := self.text("use_rep")) or self.count("n_pcs") == 0:
            return named or "X"
        if "X_pca" not in self.adata.obsm:
            return "X"
        # Scanpy takes X itself where it has few features. But genes may have been dropped since.
        could_be_x = self.adata.n_vars <= sc.settings.N_PCS and self.holds_distances
        return "X" if could_be_x and not self._distances_fit("X_pca") else "X_pca"

    @property
    def n_dimensions(self) -> int | None:
        """How many dimensions of its embedding the graph was built on."""
        embedding = self.adata.obsm.get(self.rep) if self.rep else None
        whole = None if embedding is None else embedding.shape[1]
        return self.count("n_dimensions") or self.count("n_pcs") or whole

    @cached_property
    def holds_distances(self) -> bool:
        """Whether the slot for distances holds such, and between the cells' expression profiles.

        Seurat's exports keep similarities there, and Squidpy keeps distances in the tissue.
        """
        if self._lists is None or not self._lists.nnz:
            return False
        if self.is_ours:
            return True
        values = self._lists.data
        # Rounding can leave a cell a little apart from itself, but not as far as its neighbours.
        is_like_itself = np.median(self._lists.diagonal()) > 0.5 * values.max()
        is_binary = values.min() == values.max() == 1
        is_seurats = self.text("method") in ("snn", "nn")
        return not (is_like_itself or is_binary or is_seurats or "coord_type" in self.params)

    @property
    def is_plain_search(self) -> bool:
        """Whether a Euclidean search of our own would stand for the same graph."""
        is_joint = "bbknn" in self.params or isinstance(self.params.get("use_rep"), Mapping)
        is_euclidean = self.params.get("metric") is None or self.text("metric") in (
            "euclidean",
            "l2",
        )
        return self.holds_distances and is_euclidean and not is_joint

    def _distances_fit(self, rep: str) -> bool:
        """Whether the first stored distances are those in `obsm[rep]`."""
        embedding = checks.matrix(f"adata.obsm[{rep!r}]", loaded(self.adata.obsm[rep]))
        assert self._lists is not None
        sample, columns = self._lists[:_SAMPLED_ROWS].tocoo(), slice(self.count("n_pcs"))
        offsets = embedding[sample.row, columns] - embedding[sample.col, columns]
        return bool(np.allclose(np.linalg.norm(offsets, axis=1), sample.data, 1e-3, 1e-3))

    def _slot(self, kind: str) -> str | None:
        usual = kind if self.key == "neighbors" else f"{self.key}_{kind}"
        key = _plain(self.entry.get(f"{kind}_key")) or usual
        return key if key in self.adata.obsp else None

    def _matrix(self, key: str) -> sparse.csr_matrix:
        matrix = loaded(self.adata.obsp[key])
        return checks.graph_matrix(f"adata.obsp[{key!r}]", matrix, self.adata.n_obs)

    @cached_property
    def _lists(self) -> sparse.csr_matrix | None:
        key = self._slot("unfiltered" if self.is_ours else "distances")
        return None if key is None else self._matrix(key)

    def connectivities(self) -> sparse.csr_matrix:
        return self._matrix(self._slot("connectivities") or str(self._slot("distances")))

    def neighbors(self, cells: np.ndarray | None = None) -> sparse.csr_matrix | None:
        """The unfiltered neighbour lists, of all cells or among `cells`, if there are distances."""
        if not self.holds_distances:
            return None
        # Scanpy's count includes the cell itself, and some search methods store one more.
        count = self.count("n_neighbors")
        lists = self._lists if cells is None else among(self._lists, cells)
        return nearest_first(lists, max(count - 1, 1) if count else None)


def among(graph: sparse.csr_matrix, cells: np.ndarray) -> sparse.csr_matrix:
    """The graph among the cells in the mask `cells`."""
    return graph if cells.all() else graph[cells][:, cells]


def _plain(value: Any) -> Any:
    """Files from R and from old versions hold each setting in an array of one."""
    if isinstance(value, np.ndarray | np.generic | list | tuple) and np.size(value) == 1:
        value = np.asarray(value).item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str | int | float) else None


def graph_changes(
    key: str, graph: CellGraph, params: Mapping[str, Any], cells: np.ndarray
) -> Changes:
    """The slots of one of our graphs, which take over its arrays.

    Cells outside the mask `cells` get no edges.
    """
    fusion, lengths = graph.filtered()
    matrices = {
        "connectivities": fusion._replace(
            weights=fusion.weights.astype(np.float32, copy=False)
        ).matrix(),
        "distances": Adjacency(fusion.indptr.copy(), fusion.indices.copy(), lengths).matrix(),
        "unfiltered": graph.lists if isinstance(graph, NeighborGraph) else None,
    }
    present = without_none(matrices)
    entry = {f"{kind}_key": f"{key}_{kind}" for kind in present} | {"params": without_none(params)}
    changes: Changes = {("obsp", f"{key}_{kind}"): None for kind in matrices}
    changes |= {
        ("obsp", f"{key}_{kind}"): _spread(matrix, cells) for kind, matrix in present.items()
    }
    if key == "neighbors":  # Scanpy's default graph has no prefix, whatever its entry says
        for kind in ("connectivities", "distances"):
            entry[f"{kind}_key"], changes["obsp", kind] = kind, changes["obsp", f"{key}_{kind}"]
    return changes | {("uns", key): entry}


def _spread(matrix: sparse.csr_matrix, cells: np.ndarray) -> sparse.csr_matrix:
    """A matrix over all cells, with the stored zeros of `matrix`."""
    if cells.all():
        return matrix
    indptr = matrix.indptr[np.concatenate([[0], cells.cumsum()])]
    indices = np.flatnonzero(cells).astype(np.int32)[matrix.indices]
    return sparse.csr_matrix((matrix.data, indices, indptr), shape=(len(cells), len(cells)))
