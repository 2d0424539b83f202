"""`tl.umap` beside other maps: `python -m benchmarks.maps [SECTION]...`."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import anndata as ad
import click
import numpy as np
import pandas as pd
import scanpy as sc
from scipy.spatial.distance import pdist
from scipy.stats import spearmanr
from sklearn.neighbors import NearestNeighbors

import sc_sproga

from . import data
from .from_counts import HEADER, N_PBMC, Row, beside, briscs_cells, here
from .measure import machine, print_table

SETS = (
    "pbmc3k", "zheng_facs10", "cbmc_citeseq", "baron_human", "endocrinogenesis", "merfish_poa",
    "young_kidney", "stephenson_pbmc",
)  # fmt: skip
_N_DRAWN, _N_NEAREST, _GRID = 2000, 15, 50


class Faithfulness(NamedTuple):
    kept: float
    """The share of a cell's nearest in the embedding that are among its nearest on the map."""
    vote: float
    """The share of its nearest on the map that have its label."""
    order: float
    """Spearman's correlation of the distances between the types' means."""
    fill: float
    """The share of a grid's squares that hold a cell."""


def faithfulness(X: np.ndarray, points: np.ndarray, labels: pd.Series) -> Faithfulness:
    drawn, codes = np.random.default_rng(0).permutation(len(X))[:_N_DRAWN], pd.factorize(labels)[0]

    def nearest(space: np.ndarray) -> np.ndarray:
        search = NearestNeighbors(n_neighbors=_N_NEAREST + 1).fit(space)
        return search.kneighbors(space[drawn], return_distance=False)[:, 1:]

    true, shown = nearest(X), nearest(points)
    distances = (pdist(pd.DataFrame(space).groupby(codes).mean()) for space in (X, points))
    return Faithfulness(
        (true[:, :, None] == shown[:, None]).any(axis=2).mean(),
        (codes[shown] == codes[drawn, None]).mean(),
        spearmanr(*distances).statistic,
        (np.histogram2d(*points.T, _GRID)[0] > 0).mean(),
    )


def our_map(X: np.ndarray) -> np.ndarray:
    adata = ad.AnnData(X, obsm={"X_pca": X})
    sc_sproga.tl.umap(adata, key_added="map")
    return adata.obsm["map"]


def scanpys_map(X: np.ndarray) -> np.ndarray:
    adata = ad.AnnData(X)
    sc.pp.neighbors(adata, use_rep="X")
    sc.tl.umap(adata, key_added="map")
    return adata.obsm["map"]


def briscs_map(method: str) -> Callable[[np.ndarray], np.ndarray]:
    def lay_out(X: np.ndarray) -> np.ndarray:
        from scipy import sparse

        cells = briscs_cells(ad.AnnData(sparse.csr_matrix((len(X), 1), dtype=np.float32)))
        cells.obsm["pca"] = X
        return getattr(cells.neighbors(), method)().obsm[method]

    return lay_out


def quality(_: Path, __: int) -> None:
    methods = {"`tl.umap`": our_map, "`sc.tl.umap`": scanpys_map}
    if find_spec("brisc"):
        methods |= {f"brisc's `{name}`": briscs_map(name) for name in ("pacmap", "localmap")}
    sets = [data.prepared(name) for name in SETS]
    spaces = [(np.ascontiguousarray(a.obsm["X_pca"], np.float32), a.obs["label"]) for a in sets]

    def rows() -> Iterator[list[str]]:
        for name, lay_out in methods.items():
            scores = [faithfulness(X, lay_out(X), labels) for X, labels in spaces]
            yield [name, *(f"{mean:.3f}" for mean in np.mean(scores, axis=0))]

    print_table("Means over eight sets", ["Map", "Kept", "Vote", "Order", "Fill"], rows())


def _beside_brisc(cache: Path, repeats: int) -> Iterator[Row]:
    theirs = briscs_map("pacmap")
    for lay_out in (our_map, theirs):
        lay_out(data.simulated_pcs(N_PBMC).X)  # compiles
    for n_cells, count in ((N_PBMC, repeats), (500_000, 1)):
        adata = ad.read_h5ad(data.mixed_counts(n_cells, cache))
        sc_sproga.pp.prepare(adata)
        sc_sproga.pp.neighbors(adata)  # compiles the search of this size, and keeps the PCs
        X = adata.obsm["sproga_neighbors_pcs"]
        del adata
        step = f"PCs to a map, {n_cells:,} cells"
        yield beside(step, here(our_map, X), "brisc's `pacmap`", here(theirs, X), count)


def speed(cache: Path, repeats: int) -> None:
    if not find_spec("brisc"):
        sys.exit("This section compares with brisc, which is not installed.")
    print_table("With the search", HEADER, _beside_brisc(cache, repeats))


def scaling(_: Path, __: int) -> None:
    tenth, whole = data.simulated_pcs(110_000), data.simulated_pcs(1_000_000)
    sc_sproga.tl.sproga(tenth, "auto")
    tenth = tenth[:100_000].copy()
    sc_sproga.tl.sproga(tenth, "auto")
    sc_sproga.tl.umap(tenth)
    run, maps = here(sc_sproga.tl.sproga, whole, "auto")(), here(sc_sproga.tl.umap, whole)
    rows = [
        beside("A million cells", maps, "100,000 cells", here(sc_sproga.tl.umap, tenth), 2),
        beside("A million cells", maps, "Their run", lambda: run, 1),
    ]
    print_table("`tl.umap` after a run", HEADER, rows)


_FIRST_CALL = """
import time, sc_sproga
from benchmarks import data
adata = data.read("pbmc3k")
sc_sproga.pp.prepare(adata)
sc_sproga.tl.sproga(adata, "auto")
for _ in range(2):
    start = time.perf_counter()
    sc_sproga.tl.umap(adata)
    print(time.perf_counter() - start)
"""


def compiling(_: Path, __: int) -> None:
    with tempfile.TemporaryDirectory() as empty:
        settings = os.environ | {"NUMBA_CACHE_DIR": empty}
        output = subprocess.check_output([sys.executable, "-c", _FIRST_CALL], env=settings)
    first, second = map(float, output.split())
    print(f"\nAfter a first run on `pbmc3k`, the map compiles for {first - second:.1f} s.")


SECTIONS = {section.__name__: section for section in (quality, speed, scaling, compiling)}


@click.command()
@click.argument("sections", nargs=-1, type=click.Choice(list(SECTIONS)))
@click.option("--cache", type=Path, default="data", help="Where simulated data is kept.")
@click.option("--repeats", type=click.IntRange(1), default=3, help="Runs of each short call.")
def main(sections: tuple[str, ...], cache: Path, repeats: int) -> None:
    """Run the given sections, or all. Times are medians, with their range."""
    sc.settings.verbosity = 0
    print(machine())
    for name in sections or SECTIONS:
        SECTIONS[name](cache, repeats)


if __name__ == "__main__":
    main()
