"""`tl.umap`."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from anndata import AnnData

from .._adata import scanpy_parts
from .._adata.accessors import takes_accessors
from .._adata.inputs.options import DEFAULT_GRAPH_KEY, InputOptions
from .._adata.inputs.reading import read_inputs
from .._adata.inputs.stored_graph import StoredGraph
from .._adata.reporting import announced, log
from .._adata.slots import check_anndata, check_destination, commit, loaded
from .._result.geometry import Geometry
from .._result.maps import key_of_record, map_changes
from .._result.read import StoredResult
from .._result.schema import DEFAULT_KEY, is_result
from ..core import checks
from ..core.layout import lay_out


@takes_accessors
def umap(
    adata: AnnData, key: str = "sproga", *, key_added: str | None = None, copy: bool = False
) -> AnnData | None:
    """Lay out the cells in a plane, on the embedding and the graph that were clustered.

    There is no seed: the map is the same for any order of the cells and any number of threads. It
    uses UMAP's forces, but its push ends ten times as strong as umap-learn's, and `sc.tl.ingest`
    cannot place new cells on it; see :doc:`maps`.

    Parameters
    ----------
    adata
        With a result of :func:`~sc_sproga.tl.sproga`. Without one, the graph of
        :func:`sc_sproga.pp.neighbors` or Scanpy's is taken, or a new one as a run would build it.
    key
        The `key_added` of that result, or of a graph.
    key_added
        The key of `obsm` to write to. By default that of `sc.tl.umap`.
    copy
        Whether to return a changed copy, and leave `adata` alone.

    Returns
    -------
    `None`, or with `copy=True` the copy. Sets:

    `obsm["X_umap"]`
        Two coordinates for each cell. They are NaN for cells outside `restrict_to`.
    `uns["umap"]`
        The run that it shows, by which plots and the report know it.

    Examples
    --------
    >>> sc_sproga.tl.umap(adata)
    >>> sc_sproga.pl.embedding(adata)
    """
    check_anndata(adata)
    name = scanpy_parts.key_of_umap() if key_added is None else key_added
    check_destination(adata, name, copy)
    _check_free(adata, name)
    with announced("computing a map") as details:
        points, stored = np.full((adata.n_obs, 2), np.nan, np.float32), None
        graph = None if is_result(adata, key) else StoredGraph.find(adata, key)
        if graph is None and (key != DEFAULT_KEY or is_result(adata, key)):
            stored = replace(StoredResult.open(adata, key), column=None)
            points[stored.cells] = Geometry(stored).map
        else:
            options = InputOptions(neighbors_key=None if graph is None else key)
            inputs = read_inputs(adata, options, DEFAULT_GRAPH_KEY)
            log(f"    {inputs.facts['summary'].replace('Fused', 'Laid out', 1)}")
            points[:] = lay_out(inputs.fused, inputs.graph.affinity())
        if key_added is None and name in adata.obsm:
            _warn_if_fewer_cells(checks.densified(loaded(adata.obsm[name])), points, name)
        details.append(f"added {name!r} to adata.obsm")
        return commit(adata, map_changes(name, points, stored), copy)


def _warn_if_fewer_cells(former: np.ndarray, points: np.ndarray, name: str) -> None:
    n_before, n_now = (int(np.isfinite(each[:, 0]).sum()) for each in (former, points))
    if n_now < n_before:
        checks.warn(
            f"The new map in adata.obsm[{name!r}] places only the {n_now:,} cells of restrict_to, "
            f"and replaces one of {n_before:,}. To have both, run tl.umap for the whole study "
            "again, and pass key_added for this one."
        )


def _check_free(adata: AnnData, name: str) -> None:
    record = adata.uns.get(key := key_of_record(name))
    is_of_a_map = isinstance(record, Mapping) and set(record) <= {"params", "basis", "probe"}
    if record is not None and key != "umap" and not is_of_a_map:
        raise ValueError(f"adata.uns[{key!r}] holds something else. Pass another key_added.")
