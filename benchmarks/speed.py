"""Time and memory beside every peer: `python -m benchmarks.speed [SECTION]...`."""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from os import environ
from pathlib import Path
from typing import NamedTuple

import anndata as ad
import click
import numpy as np
import scanpy as sc

import sc_sproga

from . import data, peers
from .bandwidth import kernel_rows
from .measure import Run, machine, megabytes, print_table, ratio, seconds, spread, succeeded

N_PBMC = 68_579


class Options(NamedTuple):
    cache: Path
    repeats: int
    cap: float


def repeat(call: Callable[[], object], count: int) -> list[Run]:
    return [succeeded(call) for _ in range(count)]


def against_leiden(adata: ad.AnnData, count: int) -> tuple[list[Run], list[Run]]:
    """Runs of both methods in turn, so that both meet the same load on the machine."""
    calls = partial(sc_sproga.tl.sproga, adata), lambda: data.leiden(adata).max()
    runs = [[succeeded(call) for call in calls] for _ in range(count)]
    return [pair[0] for pair in runs], [pair[1] for pair in runs]


def leiden(options: Options) -> None:
    def rows() -> Iterator[list[str]]:
        for size in (0, N_PBMC, 1_000_000):
            adata = data.simulated(size, options.cache) if size else data.prepared("cbmc_citeseq")
            ours, theirs = against_leiden(adata, 1 if size > N_PBMC else options.repeats)
            name = f"{adata.n_obs:,} " + ("simulated" if size else "of `cbmc_citeseq`")
            costs = [cost(runs) for runs in (ours, theirs) for cost in (seconds, megabytes)]
            yield [name, *costs, ratio(ours, theirs)]

    header = ["Cells", "`tl.sproga`", "Added memory", "Leiden", "Added memory", "sproga / Leiden"]
    print_table("The whole tree against one Leiden run, graph given", header, rows())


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


def stages(options: Options) -> None:
    adata = data.simulated(N_PBMC, options.cache)
    theirs = repeat(lambda: data.leiden(adata).max(), options.repeats)
    sc_sproga.tl.sproga(adata)
    bare = ad.AnnData(adata.X)
    calls = {
        "`tl.cut`": partial(sc_sproga.tl.cut, adata, 2.0),
        "`pp.neighbors`, exact search": partial(sc_sproga.pp.neighbors, bare),
    }
    runs = {name: repeat(call, options.repeats) for name, call in calls.items()}
    print_table(
        f"Other calls at {N_PBMC:,} simulated cells",
        ["Call", "Time", "Over one Leiden run"],
        ([name, seconds(ours), ratio(ours, theirs)] for name, ours in runs.items()),
    )
    header = ["Kernel", "Time per pass", "Rows read"]
    print_table(
        "The kernel against the memory system", header, kernel_rows(*data.fusion_problem(adata))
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

    def theirs(lam: float, tol: float, steps: Callable[..., peers.Steps]) -> peers.Reached:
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
    def run(adata: ad.AnnData, **arguments: object) -> str:
        sc_sproga.tl.sproga(adata, use_rep="X", **arguments)
        solution = adata.uns["sproga"]["solution"]
        return f"gap {solution['gap']:.1e}, {adata.var['sproga_selected'].sum():,} genes"

    pbmc = data.prepared("pbmc3k")
    pbmc = pbmc[:, pbmc.var["highly_variable"]].copy()
    sc_sproga.pp.neighbors(pbmc, 50, use_rep="X")
    X, weights = pbmc.X.toarray(), pbmc.obsp["sproga_neighbors_connectivities"]
    X -= X.mean(axis=0)

    def solve(solver: str) -> str:
        solution = sc_sproga.solve(X, weights, 0.3, gamma=0.1, solver=solver)
        return f"gap {solution.gap:.1e}, objective {solution.objective:,.0f}"

    deng = partial(
        run, data.deng_as_in_the_paper(), mask_var=None, n_neighbors=10, edge_filter="global"
    )
    calls = {
        "`pbmc3k`, 2,000 genes, 50 neighbours, `solve`": partial(solve, "sproga"),
        'The same with `solver="ama"`': partial(solve, "ama"),
        '`deng`, 21,174 genes, `tl.sproga` with `gamma="auto"`': deng,
    }
    for solver in ("sproga", "ama"):
        run(sc_sproga.datasets.simulate(1)[::6].copy(), solver=solver)
    runs = ((name, repeat(call, 1)) for name, call in calls.items())
    print_table(
        "The joint problem",
        ["Problem", "Time", "Added memory", "Result"],
        ([name, seconds(some), megabytes(some), some[0].value] for name, some in runs),
    )


_FIRST_CALL = """
import time, scanpy, sc_sproga
def timed():
    adata = scanpy.datasets.pbmc68k_reduced()
    start = time.perf_counter()
    sc_sproga.tl.sproga(adata, n_neighbors=15)
    return time.perf_counter() - start
print(timed() - timed())
"""


def startup(options: Options) -> None:
    with tempfile.TemporaryDirectory() as empty:
        command, settings = (
            [sys.executable, "-c", _FIRST_CALL],
            environ | {"NUMBA_CACHE_DIR": empty},
        )
        first, *later = (
            float(subprocess.check_output(command, env=settings))
            for _ in range(1 + options.repeats)
        )
    rows = [
        ["First use: compiling", spread([first], " s")],
        ["Later: loading", spread(later, " s")],
    ]
    print_table("The first call in a process", ["When", "Extra time"], rows)


def dask(options: Options) -> None:
    command = [sys.executable, "-m", "benchmarks.out_of_core", str(options.cache)]
    subprocess.run(command, check=True)  # in a fresh process, whose peak memory means something


SECTIONS = {f.__name__: f for f in (leiden, scaling, stages, ccmm, solvers, joint, startup, dask)}


@click.command()
@click.argument("sections", nargs=-1, type=click.Choice(list(SECTIONS)))
@click.option("--cache", type=Path, default="data", help="Where simulated data is kept.")
@click.option("--repeats", type=click.IntRange(1), default=3, help="Runs of each short call.")
@click.option("--cap", default=60.0, help="Seconds after which a baseline solver is stopped.")
def main(sections: tuple[str, ...], cache: Path, repeats: int, cap: float) -> None:
    """Run the given sections, or all. Times are medians, with their range."""
    sc.settings.verbosity = 0
    print(machine())
    warm = sc.datasets.pbmc68k_reduced()  # loads the kernels once, for every forked run
    sc_sproga.tl.sproga(warm, n_neighbors=15)
    data.leiden(warm)
    chosen = [SECTIONS[name] for name in sections or SECTIONS]
    if {leiden, scaling, stages, ccmm}.intersection(chosen):  # large data has kernels of its own
        many = data.simulated(N_PBMC, cache)
        sc_sproga.tl.sproga(many)
        sc_sproga.solve_path(*data.fusion_problem(many), [0.01])
        del many
    for section in chosen:
        section(Options(cache, repeats, cap))


if __name__ == "__main__":
    main()
