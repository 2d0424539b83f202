"""From PCs to clusters on ten million cells: `python -m benchmarks.ten_million [CELLS]`."""

import sys
import time

import scanpy as sc
from sklearn.metrics import adjusted_rand_score

import sc_sproga

from . import data
from .measure import machine, print_table, resident
from .stages import STAGES, timed_stages


def main(n_cells: int) -> None:
    print(machine())
    sc_sproga.tl.sproga(data.simulated_pcs(110_000))  # loads the kernels
    adata, sc.settings.verbosity = data.simulated_pcs(n_cells), 1
    before, start = resident("VmRSS"), time.perf_counter()
    with timed_stages(time.perf_counter) as stages:
        sc_sproga.tl.sproga(adata, "auto")
    seconds, peak = time.perf_counter() - start, resident("VmHWM")
    agreement = adjusted_rand_score(adata.obs["component"], adata.obs["sproga"].cat.codes)
    row = {
        "Whole call": f"{seconds:,.0f} s",
        "Recall": f"{adata.uns['sproga_neighbors']['params']['recall']:.3f}",
        "Added memory": f"{(peak - before) / 1000:.1f} GB",
        "Peak": f"{peak / 1000:.1f} GB",
        "Clusters": adata.obs["sproga"].nunique(),
        "ARI with the 25 Gaussians": f"{agreement:.3f}",
    }
    print_table(f"{n_cells:,} cells × 50", list(row), [row.values()])
    rows = ([stage, f"{stages[stage]:,.0f} s"] for stage in STAGES if stage in stages)
    print_table("By stage", ["Stage", "Time"], rows)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000_000)
