"""From counts on, as users start: `python -m benchmarks.from_counts [SECTION]...`."""

import gzip
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib.util import find_spec
from os import environ, sched_getaffinity
from pathlib import Path
from typing import Any

import anndata as ad
import click
import h5py
import numpy as np
import scanpy as sc
from scipy.io import mmwrite

import sc_sproga

from . import data
from .measure import Run, machine, measure_here, megabytes, print_table, ratio, seconds

N_PBMC = 68_579
HEADER = ["Step", "sc_sproga", "Memory", "Anchor", "Time", "Memory", "Ours / anchor"]
_COMMAND = """
import atexit, re, sys
from sc_sproga._cli import main
atexit.register(lambda: print(re.findall(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[0]))
main(sys.argv[1:])
"""
Timed = Callable[[], Run]
Row = list[str]


def beside(step: str, ours: Timed, anchor: str, theirs: Timed, repeats: int) -> Row:
    """The two take turns, so that both meet the same load on the machine."""
    these, those = zip(*((ours(), theirs()) for _ in range(repeats)), strict=True)
    costs = [[seconds(runs), megabytes(runs)] for runs in (these, those)]
    return [step, *costs[0], anchor, *costs[1], ratio(these, those)]


def here(call: Callable[..., object], *arguments: object, **options: object) -> Timed:
    return partial(measure_here, lambda: call(*arguments, **options) is None)


def _process(arguments: Sequence[object]) -> Run:
    start = time.perf_counter()
    output = subprocess.check_output(
        [sys.executable, "-c", _COMMAND, *map(str, arguments)], stderr=subprocess.DEVNULL
    )
    return Run(time.perf_counter() - start, int(output.split()[-1]) * 1024 / 1e6, None)


def command(counts: Path, work: Path, repeats: int) -> Iterator[Row]:
    small = Path(environ["SC_SPROGA_DATA"]) / "pbmc3k.h5ad"
    for name, path in (("`pbmc3k`", small), (f"{N_PBMC:,} cells", counts)):
        arguments = "cluster", path, "-r", "auto", "-o", work / "out.h5ad"
        _, *runs = (_process(arguments) for _ in range(1 + repeats))  # the first fills the caches
        yield [f"The command on {name}", seconds(runs), megabytes(runs), "", "", "", ""]


def to_markers(adata: ad.AnnData) -> None:
    sc_sproga.pp.prepare(adata)
    sc_sproga.tl.sproga(adata, "auto")
    sc_sproga.get.markers(adata)


def briscs_cells(adata: ad.AnnData) -> Any:
    import polars
    from brisc import SingleCell

    obs, var = (polars.DataFrame({"name": list(frame.index)}) for frame in (adata.obs, adata.var))
    n_threads = len(sched_getaffinity(0))
    return SingleCell(X=adata.X, obs=obs, var=var, num_threads=n_threads).skip_qc()


def _scanpys_way(adata: ad.AnnData) -> None:
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=2000)
    sc.pp.pca(adata, svd_solver="covariance_eigh")
    sc.pp.neighbors(adata)
    data.leiden(adata)
    sc.tl.rank_genes_groups(adata, "leiden", method="wilcoxon_illico")


def _from_memory(way: Callable[[ad.AnnData], None], counts: Path) -> Timed:
    """The file is read before the clock starts."""
    return lambda: here(way, ad.read_h5ad(counts))()


def markers(counts: Path, work: Path, repeats: int) -> Iterator[Row]:
    """Scanpy's fast Wilcoxon test needs Scanpy 1.13. `benchmarks.cores` compares with brisc."""
    if not find_spec("illico"):
        print("illico is not installed, so Scanpy is left out.", file=sys.stderr)
        return
    ours, theirs = _from_memory(to_markers, counts), _from_memory(_scanpys_way, counts)
    ours(), theirs()  # compiles
    yield beside(f"Counts to markers, {N_PBMC:,} cells", ours, "Scanpy", theirs, repeats)


def _logarithms(counts: Path) -> ad.AnnData:
    adata = ad.read_h5ad(counts)
    sc_sproga.pp.prepare(adata)
    return adata


def _write_h5ad(adata: ad.AnnData, path: Path) -> None:
    with ad.settings.override(allow_write_nullable_strings=True):
        adata.write_h5ad(path)


def _write_10x(adata: ad.AnnData, path: Path) -> None:
    """Compressed, as Cell Ranger writes it."""
    X, genes = adata.X, np.array(adata.var_names, "S")
    contents = {"data": X.data.astype(np.int32), "indices": X.indices, "indptr": X.indptr}
    contents |= {"shape": X.shape[::-1], "barcodes": np.array(adata.obs_names, "S")}
    contents |= {"features/id": genes, "features/name": genes}
    for name, text in (("feature_type", b"Gene Expression"), ("genome", b"GRCh38")):
        contents[f"features/{name}"] = np.full(len(genes), text)
    with h5py.File(path, "w") as file:
        for name, values in contents.items():
            file.create_dataset(f"matrix/{name}", data=values, compression="gzip", shuffle=True)


def _write_market(adata: ad.AnnData, folder: Path) -> None:
    folder.mkdir()
    features = (f"{gene}\t{gene}\tGene Expression" for gene in adata.var_names)
    for name, lines in (("barcodes", adata.obs_names), ("features", features)):
        (folder / f"{name}.tsv.gz").write_bytes(gzip.compress("\n".join(lines).encode()))
    with gzip.open(folder / "matrix.mtx.gz", "wb", compresslevel=1) as file:
        mmwrite(file, adata.X.T.astype(np.int32))


def study(counts: Path, work: Path, repeats: int) -> list[Row]:
    adata, rows = ad.read_h5ad(counts), []
    for kind, suffix, write in (
        ("Matrix Market", "", _write_market),
        ("10x HDF5", ".h5", _write_10x),
        ("`.h5ad`", ".h5ad", _write_h5ad),
    ):
        whole, *paths = (work / f"sample{number}{suffix}" for number in range(21))
        write(adata, whole)
        for path, cells in zip(paths, np.array_split(np.arange(N_PBMC), len(paths)), strict=True):
            write(adata[cells].copy(), path)
        sc_sproga.read(paths[:2])
        step = f"Reading and joining 20 samples, {kind}"
        rows.append(
            beside(
                step,
                here(sc_sproga.read, paths),
                "One file",
                here(sc_sproga.read, [whole]),
                repeats,
            )
        )
    return rows


def report(counts: Path, work: Path, repeats: int) -> list[Row]:
    """The genes of a million cells are drawn from the counts, and their PCs are simulated."""
    logarithms, rng = _logarithms(counts), np.random.default_rng(0)
    genes = logarithms[:, logarithms.var["highly_variable"]].copy()
    adata = ad.AnnData(genes.X[rng.integers(N_PBMC, size=1_000_000)], var=genes.var[[]])
    adata.obsm["X_pca"] = data.simulated_pcs(adata.n_obs).X
    adata.obs["sample"] = rng.integers(20, size=adata.n_obs).astype(str)
    sc_sproga.tl.sproga(adata[:110_000].copy(), "auto")
    run, path = here(sc_sproga.tl.sproga, adata, "auto")(), work / "report.html"
    written = here(sc_sproga.report, adata, path)()
    step = f"The report on a million cells, {path.stat().st_size / 1e6:.1f} MB"
    return [beside(step, lambda: written, "The run, from PCs", lambda: run, 1)]


SECTIONS = {section.__name__: section for section in (markers, command, study, report)}


@click.command()
@click.argument("sections", nargs=-1, type=click.Choice(list(SECTIONS)))
@click.option("--cache", type=Path, default="data", help="Where simulated data is kept.")
@click.option("--repeats", type=click.IntRange(1), default=3, help="Runs of each short call.")
def main(sections: tuple[str, ...], cache: Path, repeats: int) -> None:
    """Run the given sections, or all. Times are medians, with their range."""
    sc.settings.verbosity = 0
    warnings.filterwarnings("ignore", "DataFrame is highly fragmented")  # in rank_genes_groups
    print(machine())
    counts = data.mixed_counts(N_PBMC, cache)
    with tempfile.TemporaryDirectory() as work:
        rows = (
            row
            for name in sections or SECTIONS
            for row in SECTIONS[name](counts, Path(work), repeats)
        )
        print_table("From counts", HEADER, rows)


if __name__ == "__main__":
    main()
