"""From counts to markers and a map, by cores: `python -m benchmarks.cores [SECTION]...`."""

import json
import os
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import anndata as ad
import click
import scanpy as sc

import sc_sproga

from . import data
from .from_counts import N_PBMC, briscs_cells, to_markers
from .measure import Run, machine, print_table, ratio, release, resident, seconds
from .projection import ImaginedCores
from .stages import STAGES, timed_stages

_CHECKOUT = Path(__file__).parents[1]
_IMAGINED = (8, 16, 64)
# So many cells take the same paths, and so compile the same kernels, as any larger study.
_CELLS_TO_WARM_UP = 110_000


class Options(NamedTuple):
    counts: Path
    n_cells: int
    repeats: int
    thread_counts: list[int]
    against: Path | None


def _our_steps(adata: ad.AnnData) -> Iterator[None]:
    """Stops after the markers, and after the map."""
    yield to_markers(adata)
    yield sc_sproga.tl.umap(adata)


def _briscs_steps(adata: ad.AnnData) -> Iterator[None]:
    cells = briscs_cells(adata).hvg().normalize().pca().neighbors().shared_neighbors().cluster()
    cells.find_markers("cluster")
    yield None
    cells.pacmap()
    yield None


def _warm_up(steps: Callable[[ad.AnnData], Iterator[None]], counts: Path, n_cells: int) -> None:
    sc.settings.verbosity = 0
    list(steps(ad.read_h5ad(counts, backed="r")[:n_cells].to_memory()))


def print_costs(counts: str, tool: str) -> None:
    """The seconds and the process's peak of memory, up to the markers and up to the map."""
    steps, n_cells = (_briscs_steps, 10_000) if tool == "brisc" else (_our_steps, _CELLS_TO_WARM_UP)
    _warm_up(steps, Path(counts), n_cells)
    adata = ad.read_h5ad(counts)
    Path("/proc/self/clear_refs").write_text("5")
    start = time.perf_counter()
    print(json.dumps([(time.perf_counter() - start, resident("VmHWM")) for _ in steps(adata)]))


def _in_own_process(counts: Path, tool: str, source: Path, n_threads: int) -> list[Run]:
    code = "import sys, benchmarks.cores; benchmarks.cores.print_costs(*sys.argv[1:])"
    limits = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "POLARS_MAX_THREADS")
    settings = os.environ | dict.fromkeys(limits, str(n_threads))
    settings["PYTHONPATH"] = os.pathsep.join([str(source), str(_CHECKOUT), *sys.path])
    cores = sorted(os.sched_getaffinity(0))[:n_threads]
    output = subprocess.check_output(
        [sys.executable, "-P", "-c", code, counts, tool],
        env=settings,
        preexec_fn=lambda: os.sched_setaffinity(0, cores),
    )
    return [Run(*costs, None) for costs in json.loads(output.splitlines()[-1])]


def _measured_rows(options: Options) -> Iterator[list[object]]:
    """The tools take turns, so that all meet the same load on the machine."""
    sources = {"sc_sproga": _CHECKOUT}
    sources |= {options.against.name: options.against} if options.against else {}
    sources |= {"brisc": _CHECKOUT} if find_spec("brisc") else {}
    for n_threads in options.thread_counts:
        rounds = [
            [_in_own_process(options.counts, *pair, n_threads) for pair in sources.items()]
            for _ in range(options.repeats)
        ]
        by_tool = [list(zip(*runs, strict=True)) for runs in zip(*rounds, strict=True)]
        for tool, ends in zip(sources, by_tool, strict=True):
            row: list[object] = [n_threads, tool]
            for ours, runs in zip(by_tool[0], ends, strict=True):
                row += [seconds(runs), "" if runs is ours else ratio(ours, runs)]
            yield [*row, f"{max(run.megabytes for run in ends[0]) / 1000:.2f} GB"]


def measured(options: Options) -> None:
    header = ["To markers", "Ours over it", "With a map", "Ours over it", "Peak, to markers"]
    title = f"{options.n_cells:,} cells, measured"
    print_table(title, ["Cores", "Tool", *header], _measured_rows(options))


def _projected_stages(counts: Path, n_cores: int) -> Counter[str]:
    adata, cores = ad.read_h5ad(counts), ImaginedCores(n_cores)
    with cores.in_use(), timed_stages(cores.clock) as stages:
        list(_our_steps(adata))
    return stages


def projected(options: Options) -> None:
    """Each stage's least time over the repeats, since other work on the machine only adds to it."""
    _warm_up(_our_steps, options.counts, _CELLS_TO_WARM_UP)
    rounds = [
        [_projected_stages(options.counts, count) for count in (1, *_IMAGINED)]
        for _ in range(options.repeats)
    ]
    table = {
        stage: [min(run[stage] for run in runs) for runs in zip(*rounds, strict=True)]
        for stage in STAGES
    }
    table["All"] = totals = [sum(column) for column in zip(*table.values(), strict=True)]
    rows = [[stage, *(f"{time:.2f} s" for time in times)] for stage, times in table.items()]
    print_table(
        f"{options.n_cells:,} cells: CPU time on one core, and a projection for more",
        ["Stage", "One core", *(f"{count}, projected" for count in _IMAGINED)],
        [*rows, ["Speed-up", "", *(f"{totals[0] / total:.1f}×" for total in totals[1:])]],
    )


SECTIONS = {section.__name__: section for section in (measured, projected)}


@click.command()
@click.argument("sections", nargs=-1, type=click.Choice(list(SECTIONS)))
@click.option("--cells", type=click.IntRange(1000), multiple=True, default=(N_PBMC, 500_000))
@click.option("--threads", type=click.IntRange(1), multiple=True, help="By default one, and all.")
@click.option("--repeats", type=click.IntRange(1), default=3, help="Runs of each tool.")
@click.option("--against", metavar="COMMIT", help="Also measure this commit.")
@click.option("--cache", type=Path, default="data", help="Where simulated data is kept.")
def main(
    sections: tuple[str, ...],
    cells: tuple[int, ...],
    threads: tuple[int, ...],
    repeats: int,
    against: str | None,
    cache: Path,
) -> None:
    """Run the given sections, or both. Measured times are medians, with their range."""
    print(machine())
    thread_counts = sorted(set(threads or (1, len(os.sched_getaffinity(0)))))
    source = release(against, cache) if against else None
    for n_cells in cells:
        counts = data.mixed_counts(n_cells, cache)
        for name in sections or SECTIONS:
            SECTIONS[name](Options(counts, n_cells, repeats, thread_counts, source))


if __name__ == "__main__":
    main()
