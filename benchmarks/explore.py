"""The size of the page of `explore`, the time to write it, and its speed in headless Chromium.

python -m benchmarks.explore [--cells N]... [--folder FOLDER]
"""

import shutil
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import anndata as ad
import click
import numpy as np
import pandas as pd
from playwright.sync_api import Page, sync_playwright
from scipy import sparse

import sc_sproga
from benchmarks import data
from benchmarks.measure import machine, print_table

_MOLECULES_PER_CELL, _N_RARE, _N_SAMPLES = 120, 20, 24
# Milliseconds from an action until the frame after the one that shows its result.
_TIMED = """async () => {
  const start = performance.now();
  await (%s)();
  await new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
  return performance.now() - start;
}"""
_ACTIONS = {
    "Division": "() => document.querySelector('.row .divide:enabled').click()",
    "Gene": """async () => {
      const legend = document.getElementById("legend");
      const drawn = new Promise((done) =>
        new MutationObserver(done).observe(legend, { childList: true }));
      document.querySelector("#against-all tr:not(.shown) .gene").click();
      await drawn;
    }""",
    "Zoom": "() => document.getElementById('zoom-in').click()",
}


def simulated_study(n_cells: int) -> ad.AnnData:
    """`simulated_pcs` with a type of 20 cells, samples, and shallow counts of 16,791 genes.

    The counts of each Gaussian are drawn from a blend of the real types of `zheng_facs10`.
    """
    simulated, real = data.simulated_pcs(n_cells), data.read("zheng_facs10")
    rng, types = np.random.default_rng(0), simulated.obs["component"].to_numpy().copy()
    pcs = simulated.obsm["X_pca"]
    types[:_N_RARE], pcs[:_N_RARE] = types.max() + 1, 6 + rng.normal(0, 0.5, pcs[:_N_RARE].shape)
    profiles = pd.get_dummies(real.obs["label"]).to_numpy(float).T @ real.X
    genes = np.empty((n_cells, _MOLECULES_PER_CELL), np.int32)
    for number in range(types.max() + 1):
        # The square root spreads the few molecules over many genes, as deeper counts are spread.
        rates = np.sqrt(rng.dirichlet(np.full(len(profiles), 0.15)) @ profiles)
        rates[rng.choice(np.flatnonzero(rates), 10)] = 0.01 * rates.sum()
        rows = np.flatnonzero(types == number)
        genes[rows] = rng.choice(len(rates), genes[rows].shape, p=rates / rates.sum())
    starts = np.arange(n_cells + 1) * _MOLECULES_PER_CELL
    X = sparse.csr_matrix((np.ones(genes.size, np.float32), genes.ravel(), starts))
    X.resize(n_cells, real.n_vars)
    X.sum_duplicates()
    samples = rng.integers(_N_SAMPLES, size=n_cells)
    obs = {
        "sample": pd.Categorical.from_codes(samples, [f"s{k}" for k in range(_N_SAMPLES)]),
        "condition": pd.Categorical.from_codes(samples % 2, ["control", "treated"]),
    }
    return ad.AnnData(X, obs, real.var[[]], obsm={"embedding": pcs})


def run(adata: ad.AnnData) -> None:
    """From counts to clusters and a map."""
    batch_key = "batch" if "batch" in adata.obs else None
    use_rep = "embedding" if "embedding" in adata.obsm else None
    sc_sproga.pp.prepare(adata, batch_key=batch_key)
    sc_sproga.tl.sproga(adata, "auto", batch_key=batch_key, use_rep=use_rep)
    sc_sproga.tl.umap(adata)


def cpu_seconds(call: Callable[[], object]) -> float:
    start = time.process_time()
    call()
    return time.process_time() - start


def in_browser(page: Page, path: Path) -> list[str]:
    """The median of three openings, and of five of each action, with the page's own CPU time."""
    session = page.context.new_cdp_session(page)
    session.send("Performance.enable", {"timeDomain": "threadTicks"})

    def busy_seconds() -> float:
        metrics = session.send("Performance.getMetrics")["metrics"]
        return next(metric["value"] for metric in metrics if metric["name"] == "TaskDuration")

    def opening() -> tuple[float, float]:
        page.goto(path.resolve().as_uri())  # which sets the page's clocks to zero
        page.wait_for_selector(".row")
        drawn = page.evaluate("performance.getEntriesByName('drawn')[0].startTime")
        return drawn / 1000, busy_seconds()

    def acting(action: str) -> tuple[float, float]:
        before = busy_seconds()
        return page.evaluate(_TIMED % action) / 1000, busy_seconds() - before

    times = [[opening() for _ in range(3)]]
    times += [[acting(action) for _ in range(5)] for action in _ACTIONS.values()]
    return ["{:.2f} s ({:.2f})".format(*np.median(each, axis=0)) for each in times]


def row(name: str, adata: ad.AnnData, path: Path) -> list[str]:
    running = cpu_seconds(lambda: run(adata))
    writing = cpu_seconds(lambda: sc_sproga.explore(adata, path, condition="condition"))
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        speeds = in_browser(browser.new_page(viewport={"width": 1440, "height": 800}), path)
    size, ratio = f"{path.stat().st_size / 1e6:.1f} MB", f"{writing / running:.2f}×"
    return [
        name,
        f"{adata.n_obs:,}",
        size,
        f"{running:.1f} s",
        f"{writing:.1f} s, {ratio}",
        *speeds,
    ]


@click.command(help=__doc__)
@click.option("--cells", type=int, multiple=True, default=(100_000, 1_000_000), show_default=True)
@click.option("--folder", type=click.Path(path_type=Path), default="data", help="For the pages.")
def main(cells: tuple[int, ...], folder: Path) -> None:
    warnings.simplefilter("ignore")
    folder.mkdir(parents=True, exist_ok=True)
    for warming in (data.read("combat_covid"), simulated_study(30_000)):
        run(warming)
        sc_sproga.explore(warming, folder / "explore_combat.html")

    def rows() -> Iterator[list[str]]:
        yield row("`combat_covid`", data.read("combat_covid"), folder / "explore_combat.html")
        for count in cells:
            yield row("simulated", simulated_study(count), folder / f"explore_{count}.html")

    header = ["Study", "Cells", "File", "Run, CPU", "Writing, CPU", "Opening", *_ACTIONS]
    print_table(f"The page to explore, on {machine()}", header, rows())


if __name__ == "__main__":
    main()
