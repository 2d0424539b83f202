"""Time and memory beside every peer: `python -m benchmarks.speed [SECTION]...`."""

import subprocess
import sys
import tempfile
import timeit
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from os import environ
from pathlib import Path
from typing import NamedTuple

import anndata as ad
import click
import numpy as np
import pandas as pd
import scanpy as sc

import sc_sproga
from sc_sproga._io.read import read_input

from . import data, peers, whole_job
from .measure import (
    Run,
    machine,
    megabytes,
    print_table,
    ratio,
    release,
    seconds,
    spread,
    succeeded,
)

N_PBMC = 68_579


class Options(NamedTuple):
    cache: Path
    repeats: int
    cap: float
    against: str | None


def repeat(call: Callable[[], object], count: int) -> list[Run]:
    return [succeeded(call) for _ in range(count)]


def job(options: Options) -> None:
    if not whole_job.has_peers():
        print("\nfaiss-cpu and sc-cluster-libreville are not both installed, so `job` is left out.")
        return
    for size, repeats in ((N_PBMC, options.repeats), (1_000_000, 1)):
        rows = whole_job.rows(data.simulated(size, options.cache), repeats)
        print_table(f"{size:,} cells, against faiss and a parallel Leiden", whole_job.HEADER, rows)


def scaling(options: Options) -> None:
    """The two sizes take turns, so that both meet the same load on the machine."""
    small, large = (
        partial(sc_sproga.tl.sproga, data.simulated(size, options.cache))
        for size in (100_000, 1_000_000)
    )
    few, many = repeat(small, 1), []
    for _ in range(options.repeats):
        many += repeat(large, 1)
        few += repeat(small, 2)
    rows = [
        ["100,000", seconds(few), megabytes(few), ""],
        ["1,000,000", seconds(many), megabytes(many), ratio(many, few)],
    ]
    print_table("Ten times the cells", ["Cells", "Time", "Added memory", "Over 100,000"], rows)


def calls(options: Options) -> None:
    adata = data.simulated(N_PBMC, options.cache)
    X, tl = adata.obsm["X_pca"], sc_sproga.tl
    named = {
        "`tl.sproga`, graph given": partial(tl.sproga, adata),
        "Scanpy's Leiden (igraph, two iterations)": lambda: data.leiden(adata).max(),
        "`tl.cut` at resolution 0.5": partial(tl.cut, adata, 0.5),
        "`tl.cut` at resolution 2": partial(tl.cut, adata, 2.0),
        '`tl.cut` with `"auto"`': partial(tl.cut, adata, "auto"),
        "`tl.split` of the largest cluster": partial(tl.split, adata, "0"),
        "`tl.annotate`": partial(tl.annotate, adata, {"0": "a", "1": "a"}),
        "`get.splits`": lambda: len(sc_sproga.get.splits(adata)),
    }
    for width in (2, 6, 20):
        narrow = ad.AnnData(X, obsm={"X_pca": X[:, :width].copy()})
        sc_sproga.pp.neighbors(narrow)
        named[f"`tl.sproga` on {width} PCs, graph given"] = partial(tl.sproga, narrow)
        tl.sproga(narrow[:2000].copy())  # each width has a kernel of its own
    tl.sproga(adata)
    sc_sproga.get.splits(adata)
    warnings.filterwarnings("ignore", "The names in")  # each repeat undoes `tl.annotate`

    def timed(call: Callable[[], object]) -> str:
        return spread(
            timeit.repeat(
                call,
                "tl.cut(adata)",
                number=1,
                repeat=options.repeats,
                globals={"tl": tl, "adata": adata},
            ),
            " s",
        )

    print_table(
        f"Calls at {N_PBMC:,} cells, in one process",
        ["Call", "Time"],
        ([name, timed(call)] for name, call in named.items()),
    )


def reading(options: Options) -> None:
    def rows() -> Iterator[list[str]]:
        rng = np.random.default_rng(0)
        counts = rng.poisson(rng.lognormal(-2, 1.5, 10_000), (500, 10_000))
        lines = [",".join(map(str, row)) for row in counts.tolist()]
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "counts.csv"
            for n_cells in (500, 5_000, 50_000):
                with path.open("w") as file:
                    print("cell", *(f"g{k}" for k in range(10_000)), sep=",", file=file)
                    file.writelines(f"c{i},{lines[i % 500]}\n" for i in range(n_cells))
                if n_cells == 500:
                    read_input(path)  # loads the kernel
                    continue
                ours = repeat(lambda: read_input(path).kind, 1)
                theirs = repeat(lambda: len(pd.read_csv(path, index_col=0)), int(n_cells == 5_000))
                yield [
                    f"{n_cells:,}",
                    seconds(ours),
                    megabytes(ours),
                    *([seconds(theirs), megabytes(theirs)] if theirs else ["", ""]),
                ]

    print_table(
        "A table of 10,000 genes",
        ["Cells", "Time", "Added memory", "pandas", "Added memory"],
        rows(),
    )


def ccmm(options: Options) -> None:
    if not peers.has_ccmm():
        print("\nCCMM (the package ccmmpy) is not installed, so it is left out.")
        return

    def row(adata: ad.AnnData, count: int) -> list[str]:
        X, weights = data.fusion_problem(adata)
        lams = sc_sproga.solve_path(X, weights).lams[1] * np.geomspace(1, 100, 20)
        ours = repeat(lambda: sc_sproga.solve_path(X, weights, lams).objectives, options.repeats)
        theirs = repeat(partial(peers.ccmm_path, X, weights, lams), count)
        excess = ours[0].value / theirs[0].value - 1
        costs = [cost(runs) for runs in (ours, theirs) for cost in (seconds, megabytes)]
        return [
            f"{len(X):,}",
            *costs,
            ratio(theirs, ours),
            f"{excess.min():+.1e} to {excess.max():+.1e}",
        ]

    sets = (
        (data.prepared("cbmc_citeseq"), options.repeats),
        (data.simulated(N_PBMC, options.cache), 1),
    )
    print_table(
        "The path against CCMM, over 20 values of λ",
        [
            "Cells",
            "`solve_path`",
            "Memory",
            "CCMM",
            "Memory",
            "CCMM / ours",
            "Our objective over CCMM's",
        ],
        (row(*pair) for pair in sets),
    )


def solvers(options: Options) -> None:
    adata = sc.datasets.pbmc68k_reduced()
    sc.pp.neighbors(adata, n_neighbors=15)
    X, weights = data.fusion_problem(adata)

    def ours(lam: float, tol: float, solver: str) -> peers.Reached:
        solution = sc_sproga.solve(X, weights, lam, tol=tol, solver=solver)
        return peers.Reached(solution.objective, solution.gap, solution.n_iter)

    def theirs(lam: float, tol: float, steps: Callable[..., peers.Quantizer]) -> peers.Reached:
        problem = peers.problem_of(X, weights, lam)
        return peers.run_to_gap(problem, steps(problem), tol, options.cap)

    def rows() -> Iterator[list[object]]:
        for lam, tol in ((lam, tol) for lam in (1.0, 5.0) for tol in (1e-3, 1e-4, 1e-6)):
            calls = {f"`{name}`": partial(ours, lam, tol, name) for name in ("sproga", "ama")}
            calls["ADMM"] = partial(theirs, lam, tol, peers.admm_steps)
            runs = {name: repeat(call, options.repeats) for name, call in calls.items()}
            if tol == 1e-4:
                steps = partial(peers.paper_steps, error=tol * runs["ADMM"][0].value.objective)
                runs["Algorithm 1"] = repeat(partial(theirs, lam, tol, steps), 1)
            for name, some in runs.items():
                objective, gap, n_iter = some[0].value
                slower = ("capped: over " if gap > tol else "") + ratio(some, runs["`sproga`"])
                reached = f"{n_iter:,}", f"{objective:,.2f}", f"{gap:.1e}"
                slower = "" if name == "`sproga`" else slower
                costs = seconds(some), slower, megabytes(some)
                yield [f"{lam:g}", f"{tol:.0e}", name, *costs, *reached]

    for name in ("sproga", "ama"):
        ours(1.0, 1e-3, name)
    header = ["λ", "Goal", "Solver", "Time", "Over `sproga`", "Memory"]
    header += ["Iterations", "Objective", "Gap"]
    print_table("One λ on Scanpy's 700 PBMCs", header, rows())


def joint(options: Options) -> None:
    def run(adata: ad.AnnData) -> str:
        sc_sproga.tl.sproga(adata, use_rep="X")
        solution = adata.uns["sproga"]["solution"]
        return f"gap {solution['gap']:.1e}, {adata.var['sproga_selected'].sum():,} genes"

    def product(X: np.ndarray) -> None:
        """All of X·Xᵀ would not fit in memory, so each block of its rows replaces the last."""
        block = np.empty((4096, len(X)), np.float32)
        for first in range(0, len(X), len(block)):
            rows = X[first : first + len(block)]
            np.matmul(rows, X.T, out=block[: len(rows)])

    def row(adata: ad.AnnData) -> list[str]:
        ours, anchor = (
            repeat(call, 1) for call in (partial(run, adata), partial(product, adata.X))
        )
        costs = seconds(ours), megabytes(ours), seconds(anchor), ratio(ours, anchor)
        return [f"{adata.n_obs:,}", *costs, ours[0].value]

    run(data.simulated_counts(500))
    print_table(
        "The joint problem on 1,000 genes",
        ["Cells", "Time", "Added memory", "X·Xᵀ in float32", "Ours / that", "Result"],
        (row(data.simulated_counts(size)) for size in (10_000, N_PBMC)),
    )


def memory(options: Options) -> None:
    pbmc = data.prepared("pbmc3k")
    pbmc = pbmc[:, pbmc.var["highly_variable"]].copy()
    sc_sproga.pp.neighbors(pbmc, 50, use_rep="X")
    X, weights = pbmc.X.toarray(), pbmc.obsp["sproga_neighbors_connectivities"]
    X -= X.mean(axis=0)

    def solve(solver: str) -> str:
        solution = sc_sproga.solve(X, weights, 0.3, gamma=0.1, solver=solver)
        return f"gap {solution.gap:.1e}, objective {solution.objective:,.0f}"

    for solver in ("sproga", "ama"):
        sc_sproga.solve(X[:50, :20], weights[:50, :50], 0.3, gamma=0.1, solver=solver)
    runs = ((solver, repeat(partial(solve, solver), 1)) for solver in ("sproga", "ama"))
    print_table(
        "`solve` on pbmc3k, 2,000 genes and 50 neighbours",
        ["Solver", "Time", "Added memory", "Result"],
        ([f"`{name}`", seconds(some), megabytes(some), some[0].value] for name, some in runs),
    )


_FIRST_CALL = """
import sys, time, scanpy as sc, sc_sproga
def timed():
    adata = sc.read_h5ad(sys.argv[1])
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=2000)
    start = time.perf_counter()
    sc_sproga.tl.sproga(adata, "auto")
    return time.perf_counter() - start
print(timed(), timed())
"""


def startup(options: Options) -> None:
    def two_calls(source: Path, cache: str) -> list[float]:
        counts = (Path(environ["SC_SPROGA_DATA"]) / "pbmc3k.h5ad").resolve()
        output = subprocess.check_output(
            [sys.executable, "-c", _FIRST_CALL, counts],
            cwd=source,
            env=environ | {"NUMBA_CACHE_DIR": cache},
            stderr=subprocess.DEVNULL,
        )
        return [float(word) for word in output.split()]

    sources = {"This checkout": Path(__file__).parents[1]}
    if options.against:
        sources[options.against] = release(options.against, options.cache)
    times: dict[str, list[list[float]]] = {name: [] for name in sources}
    for _ in range(options.repeats):
        for name, source in sources.items():
            with tempfile.TemporaryDirectory() as empty:
                times[name].append([two_calls(source, empty)[0], *two_calls(source, empty)])
    print_table(
        "`tl.sproga` on pbmc3k",
        ["Code", "With an empty cache", "First in a later process", "Second call"],
        (
            [name, *(spread(some, " s") for some in zip(*runs, strict=True))]
            for name, runs in times.items()
        ),
    )


def dask(options: Options) -> None:
    command = [sys.executable, "-m", "benchmarks.out_of_core", str(options.cache)]
    subprocess.run(command, check=True)  # in a fresh process, whose peak memory means something


SECTIONS = {
    f.__name__: f
    for f in (job, scaling, calls, joint, reading, ccmm, solvers, memory, startup, dask)
}


@click.command()
@click.argument("sections", nargs=-1, type=click.Choice(list(SECTIONS)))
@click.option("--cache", type=Path, default="data", help="Where simulated data is kept.")
@click.option("--repeats", type=click.IntRange(1), default=3, help="Runs of each short call.")
@click.option("--cap", default=60.0, help="Seconds after which a baseline solver is stopped.")
@click.option("--against", metavar="COMMIT", help="Also time the first call of this commit.")
def main(
    sections: tuple[str, ...], cache: Path, repeats: int, cap: float, against: str | None
) -> None:
    """Run the given sections, or all. Times are medians, with their range."""
    sc.settings.verbosity = 0
    print(machine())
    warm = sc.datasets.pbmc68k_reduced()  # loads the kernels once, for every forked run
    sc_sproga.tl.sproga(warm, n_neighbors=15)
    data.leiden(warm)
    chosen = [SECTIONS[name] for name in sections or SECTIONS]
    if {job, scaling, calls, ccmm}.intersection(chosen):  # large data has kernels of its own
        many = data.simulated(N_PBMC, cache)
        sc_sproga.tl.sproga(many)
        sc_sproga.solve_path(*data.fusion_problem(many), [0.01])
        sc_sproga.pp.neighbors(data.simulated_pcs(110_000))
        del many
    for section in chosen:
        section(Options(cache, repeats, cap, against))


if __name__ == "__main__":
    main()
