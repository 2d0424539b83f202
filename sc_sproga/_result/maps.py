"""The maps in `obsm`: their points, and which of them shows a result."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from anndata import AnnData

from .._adata.same_embedding import Probe
from .._adata.slots import Changes, loaded
from ..core import checks
from ..core.layout import share_of_neighbors_shown
from .geometry import Geometry
from .read import StoredResult

USUAL_MAPS = ("X_tsne", "X_umap", "tsne", "umap")
"""The maps that plots take by default, under the keys of Scanpy 1 and 2."""
# A good map keeps about nine in ten of a run's neighbours close, or fewer if the clusters are large
# and even. A map that keeps fewer is therefore compared with a map of our own.
_SURELY_GOOD, _NEARLY_AS_GOOD, _AS_GOOD = 0.9, 0.07, 0.03


def coordinates(adata: AnnData, basis: str) -> tuple[str, np.ndarray]:
    """The key and the points of a map that is named with or without `X_`."""
    for name in (f"X_{basis}", basis, basis.removeprefix("X_")):
        if name in adata.obsm:
            # The first diffusion component is the steady state.
            first = int(name.removeprefix("X_") == "diffmap")
            points = checks.densified(loaded(adata.obsm[name]))[:, first : first + 2]
            if points.shape[1] < 2:
                raise ValueError(
                    f"adata.obsm[{name!r}] has too few columns for a plane. Name another basis."
                )
            if not np.isfinite(points).all(axis=1).any():
                raise ValueError(f"adata.obsm[{name!r}] places no cell. Name another basis.")
            return name, points
    raise KeyError(
        f"adata.obsm has neither {'X_' + basis!r} nor {basis!r}. Run sc_sproga.tl.umap first, or "
        "name another embedding in basis."
    )


def key_of_record(name: str) -> str:
    """The key of `uns` under which Scanpy keeps the parameters of the map `obsm[name]`."""
    return "umap" if name == "X_umap" else name


def map_changes(name: str, points: np.ndarray, stored: StoredResult | None) -> Changes:
    """The slots of a new map. A probe ties the map to the run `stored`."""
    record: dict[str, Any] = {"params": {"a": 1.0, "b": 1.0}, "basis": name}
    if stored is not None:
        record["probe"] = dict(vars(Probe.of(points[stored.cells], stored.tree)))
    return {("obsm", name): points, ("uns", key_of_record(name)): record}


def best_map(geometry: Geometry, *, must_fit: bool) -> str | None:
    """The key of the best stored map for a run.

    A map that `tl.umap` made of this run comes first. Otherwise we take the one of `USUAL_MAPS`
    that keeps the run's neighbours closest. With `must_fit`, a poor map gives `None`.
    """
    stored = geometry.stored
    if ours := sorted(_maps_of_run(stored), key=lambda name: (name not in USUAL_MAPS, name)):
        return ours[0]
    names = [name for name in USUAL_MAPS if name in stored.adata.obsm]
    if not names or (len(names) == 1 and not must_fit):
        return next(iter(names), None)

    def share_shown(points: np.ndarray) -> float:
        order = stored.tree.cells_in_order()
        return share_of_neighbors_shown(points, geometry.cell_affinity, order)

    shares = {name: share_shown(_points(stored, name)) for name in names}
    best = max(shares.values())
    if must_fit and best < _SURELY_GOOD and best < share_shown(geometry.map) - _NEARLY_AS_GOOD:
        return None
    return next(name for name in names if shares[name] >= best - _AS_GOOD)


def _points(stored: StoredResult, name: str) -> np.ndarray:
    points = checks.densified(loaded(stored.adata.obsm[name]))[stored.cells, :2]
    return np.ascontiguousarray(points, np.float32)


def _maps_of_run(stored: StoredResult) -> Iterator[str]:
    for record in stored.adata.uns.values():
        if isinstance(record, Mapping) and {"basis", "probe"} <= set(record):
            name, probe = str(loaded(record["basis"])), Probe(**loaded(record["probe"]))
            if name in stored.adata.obsm and probe.fits(_points(stored, name), stored.tree):
                yield name
