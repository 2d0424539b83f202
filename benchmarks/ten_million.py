"""From PCs to clusters on ten million cells: `python -m benchmarks.ten_million [CELLS]`."""

import sys
import time

import scanpy as sc
from sklearn.metrics import adjusted_rand_score

import sc_sproga
from sc_sproga.core.neighbors import search as searching

from . import data
from .measure import machine, print_table, resident


def main(n_cells: int) -> None:
    print(machine())
    sc_sproga.tl.sproga(data.simulated_pcs(110_000))  # loads the kernels
    adata, search, times = data.simulated_pcs(n_cells), searching.nearest_neighbors, []

    def timed_search(*arguments: object) -> object:
        found = search(*arguments)
        times.append(time.perf_counter() - start)
        print(
            f"The search took {times[0]:,.0f} s, and has a recall of {found.recall:.3f}.",
            flush=True,
        )
        return found

    searching.nearest_neighbors, sc.settings.verbosity = timed_search, 1
    before, start = resident("VmRSS"), time.perf_counter()
    sc_sproga.tl.sproga(adata, "auto")
    seconds, peak = time.perf_counter() - start, resident("VmHWM")
    agreement = adjusted_rand_score(adata.obs["component"], adata.obs["sproga"].cat.codes)
    row = {
        "Whole call": f"{seconds:,.0f} s",
        "Search": f"{times[0]:,.0f} s",
        "Recall": f"{adata.uns['sproga_neighbors']['params']['recall']:.3f}",
        "Added memory": f"{(peak - before) / 1000:.1f} GB",
        "Peak": f"{peak / 1000:.1f} GB",
        "Clusters": adata.obs["sproga"].nunique(),
        "ARI with the 25 Gaussians": f"{agreement:.3f}",
    }
    print_table(f"{n_cells:,} cells × 50", list(row), [row.values()])


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000_000)
