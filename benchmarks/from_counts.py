"""From counts on, as users start: `python -m benchmarks.from_counts [SECTION]...`."""

import gzip
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from os import environ
from pathlib import Path

import anndata as ad
import click
import h5py
import numpy as np
import scanpy as sc
from scipy.io import mmwrite

import sc_sproga
from sc_sproga._adata.matrix.expression import Expression

from . import data
from .measure import Run, machine, measure_here, megabytes, print_table, ratio, release, seconds

N_PBMC = 68_579
RELEASE = "257763c"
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


def _process(source: Path, arguments: Sequence[object]) -> Run:
    start = time.perf_counter()
    output = subprocess.check_output(
        [sys.executable, "-c", _COMMAND, *map(str, arguments)],
        cwd=source,
        stderr=subprocess.DEVNULL,
    )
    return Run(time.perf_counter() - start, int(output.split()[-1]) * 1024 / 1e6, None)


def command(counts: Path, work: Path, repeats: int) -> list[Row]:
    checkout, small = Path(__file__).parents[1], Path(environ["SC_SPROGA_DATA"]) / "pbmc3k.h5ad"
    sources = checkout, release(RELEASE, counts.parent)
    rows = []
    for name, path in (("`pbmc3k`", small), (f"{N_PBMC:,} cells", counts)):
        arguments = "cluster", path.resolve(), "-r", "auto", "-o", work / "out.h5ad"
        ours, theirs = (partial(_process, source, arguments) for source in sources)
        ours(), theirs()  # fills the caches of kernels and files
        rows.append(beside(f"The command on {name}", ours, f"`{RELEASE}`", theirs, repeats))
    return rows


def _logarithms(counts: Path, n_cells: int = N_PBMC) -> ad.AnnData:
    adata = ad.read_h5ad(counts)
    adata = adata if n_cells == adata.n_obs else adata[:n_cells].copy()
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=2000)
    return adata


def _our_way(counts: Path, n_cells: int = N_PBMC) -> None:
    adata = _logarithms(counts, n_cells)
    sc_sproga.tl.sproga(adata, "auto")
    sc_sproga.get.markers(adata)


def _scanpys_way(counts: Path, n_cells: int = N_PBMC) -> None:
    adata = _logarithms(counts, n_cells)
    sc.pp.pca(adata)
    sc.pp.neighbors(adata)
    data.leiden(adata)
    sc.tl.rank_genes_groups(adata, "leiden", method="wilcoxon")


def _our_pca(adata: ad.AnnData) -> None:
    Expression.of(adata, None).masked(adata, "highly_variable", 2000).principal_components(50)


def steps(counts: Path, work: Path, repeats: int) -> list[Row]:
    _our_way(counts), _scanpys_way(counts, 10_000)  # compiles what large data needs
    adata, get = _logarithms(counts), sc_sproga.get
    run = here(sc_sproga.tl.sproga, adata, "auto")
    rows = [
        beside(
            "Counts to markers", here(_our_way, counts), "Scanpy", here(_scanpys_way, counts), 1
        ),
        beside("PCA", here(_our_pca, adata), "`sc.pp.pca`", here(sc.pp.pca, adata), repeats),
    ]
    run()
    wilcoxon = here(sc.tl.rank_genes_groups, adata, "sproga", method="wilcoxon")
    return [
        *rows,
        beside("`get.markers`", here(get.markers, adata), "Wilcoxon", wilcoxon, 1),
        beside("`get.clusters`", here(get.clusters, adata), "The run, from PCs", run, repeats),
    ]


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


SECTIONS = {section.__name__: section for section in (command, steps, study, report)}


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
