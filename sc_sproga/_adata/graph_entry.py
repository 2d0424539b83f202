"""A neighbour graph as Scanpy stores it: an entry in `uns`, and matrices in `obsp`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from ..core import checks
from ..core.graph.weights import CellGraph, nearest_first
from .slots import Changes, lookup, without_none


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

    def param(self, name: str) -> Any:
        """A setting as a plain value. Old files hold each in an array of one."""
        value = self.entry.get("params", {}).get(name)
        if isinstance(value, np.ndarray | np.generic) and value.size == 1:
            return value.item()
        return value

    @property
    def is_ours(self) -> bool:
        return self.param("source") is not None

    @property
    def rep(self) -> str | None:
        """The key of `obsm` that the graph was built on, "X", or `None` for our own PCs."""
        if self.is_ours:
            return self.param("rep")  # type: ignore[no-any-return]
        if self.param("n_pcs") == 0:
            return "X"
        return self.param("use_rep") or ("X_pca" if "X_pca" in self.adata.obsm else "X")

    @property
    def n_dimensions(self) -> int | None:
        """How many dimensions of its embedding the graph was built on."""
        embedding = self.adata.obsm.get(self.rep) if self.rep else None
        whole = None if embedding is None else embedding.shape[1]
        return self.param("n_dimensions") or self.param("n_pcs") or whole

    @property
    def is_plain_search(self) -> bool:
        """Whether a Euclidean search of our own would stand for the same graph."""
        balanced = self.param("bbknn") is not None
        return (
            bool(self._slot("distances"))
            and not balanced
            and self.param("metric") in (None, "euclidean")
        )

    def _slot(self, kind: str) -> str | None:
        key = self.entry.get(f"{kind}_key", kind if self.key == "neighbors" else None)
        return key if key is not None and key in self.adata.obsp else None

    def _matrix(self, key: str) -> sparse.csr_matrix:
        return checks.graph_matrix(f"adata.obsp[{key!r}]", self.adata.obsp[key], self.adata.n_obs)

    def connectivities(self) -> sparse.csr_matrix:
        return self._matrix(self._slot("connectivities") or str(self._slot("distances")))

    def neighbors(self) -> sparse.csr_matrix | None:
        """The unfiltered neighbour lists, if distances were stored."""
        key = self._slot("unfiltered" if self.is_ours else "distances")
        if key is None or not (distances := self._matrix(key)).nnz:
            return None
        # Scanpy's count includes the cell itself, and some search methods store one more.
        count = self.param("n_neighbors")
        return nearest_first(distances, max(int(count) - 1, 1) if count else None)


def graph_changes(
    key: str,
    graph: CellGraph,
    neighbors: sparse.csr_matrix | None,
    params: Mapping[str, Any],
    cells: np.ndarray,
) -> Changes:
    """The slots of one of our graphs. Cells outside the mask `cells` get no edges."""
    fusion = graph.fusion
    matrices = {
        "connectivities": fusion._replace(weights=fusion.weights.astype(np.float32)).matrix(),
        "distances": fusion._replace(weights=graph.lengths).matrix(),
        "unfiltered": neighbors,
    }
    present = without_none(matrices)
    entry = {f"{kind}_key": f"{key}_{kind}" for kind in present} | {"params": without_none(params)}
    changes: Changes = {("obsp", f"{key}_{kind}"): None for kind in matrices}
    changes |= {
        ("obsp", f"{key}_{kind}"): _spread(matrix, cells) for kind, matrix in present.items()
    }
    return changes | {("uns", key): entry}


def _spread(matrix: sparse.csr_matrix, cells: np.ndarray) -> sparse.csr_matrix:
    """A matrix over all cells that shares no memory with `matrix`, and keeps its stored zeros."""
    if cells.all():
        return matrix.copy()
    indptr = matrix.indptr[np.concatenate([[0], cells.cumsum()])]
    indices = np.flatnonzero(cells).astype(np.int32)[matrix.indices]
    return sparse.csr_matrix((matrix.data.copy(), indices, indptr), shape=(len(cells), len(cells)))
