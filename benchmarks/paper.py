"""Every table of the paper: `python -m benchmarks.paper [TABLE]...`."""

import os
from collections.abc import Iterator, Sequence
from functools import partial

import anndata as ad
import click
import numpy as np
import scanpy as sc
from scipy import sparse
from scipy.stats import multivariate_normal
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score

import sc_sproga

from . import data
from .measure import machine, measure, print_table
from .methods import METHODS, Outcome, Outcomes

# The paper's k, which does not count the cell itself, and the number of data sets drawn.
TABLES = {
    "1": (50, 20),
    "2": (50, 20),
    "3": (75, 20),
    "4": (50, 5),
    "deng": (10, 1),
    "pbmc68k": (50, 1),
    "pbmc700": (50, 1),
}
_STAND_INS = {"pbmc700": "pbmc68k"}
# The paper's ARI and NMI, for its tables in that order.
PUBLISHED = {
    "Sproga": "0.999/0.998 0.933/0.918 0.944/0.937 0.758/0.726 0.791/0.853 0.608/0.697",
    "S-AMA": "0.973/0.968 0.875/0.865 0.922/0.918 failed failed failed",
    "AMA": "1.000/1.000 0.910/0.897 0.955/0.944 failed failed failed",
    "K-means": "0.882/0.942 0.699/0.791 0.256/0.195 0.587/0.689 0.419/0.596 0.479/0.578",
    "Spectral": "0.888/0.945 0.799/0.864 0.945/0.901 0.581/0.649 0.205/0.294 0.428/0.544",
    "DBSCAN": "0.979/0.989 0.777/0.794 0.895/0.847 0.397/0.510 0.552/0.733 0.047/0.113",
    "Louvain": "0.999/0.999 0.799/0.867 0.158/0.545 0.440/0.675 0.440/0.675 0.533/0.617",
    "Hierarchical": "0.929/0.972 0.880/0.871 0.405/0.433 0.719/0.692 0.382/0.446 0.341/0.499",
}


def pbmcs_as_in_the_paper() -> ad.AnnData:
    """500 cells from each of five types, on the 1,000 most dispersed genes of all cells."""
    adata = sc_sproga.datasets.pbmc68k()
    sc.pp.filter_genes(adata, min_counts=1)
    sc.pp.normalize_total(adata)
    sc_sproga.pp.top_dispersion_genes(adata, 1000)
    adata.obs["label"] = adata.obs["label_coarse"]
    typed = adata.obs[adata.obs["label"] != "CD34+"].astype({"label": str})
    cells = typed.groupby("label").sample(500, random_state=0).index
    return sc.pp.log1p(adata[cells, adata.var["highly_variable"]].copy(), copy=True)


def draw(table: str, seed: int) -> ad.AnnData:
    if table.isdigit():
        adata = sc_sproga.datasets.simulate(int(table), seed)
    elif table == "pbmc68k":
        adata = pbmcs_as_in_the_paper()
    elif table == "pbmc700":
        adata = data.pbmcs_of_scanpy()
    else:
        local = "SC_SPROGA_DATA" in os.environ
        adata = data.deng_as_in_the_paper(None if local else sc_sproga.datasets.deng())
    adata.X = adata.X.toarray() if sparse.issparse(adata.X) else adata.X
    sc_sproga.pp.neighbors(
        adata, TABLES[table][0] + 1, use_rep="X", mask_var=None, edge_filter="global"
    )
    return adata


def score(adata: ad.AnnData, outcome: Outcome) -> list[float]:
    """ARI, NMI, and where both sets of features are known, power and FDR."""
    truth, found = adata.obs["label"].cat.codes, outcome.labels
    scores = [adjusted_rand_score(truth, found), normalized_mutual_info_score(truth, found)]
    if outcome.selected is None or "informative" not in adata.var:
        return [*scores, np.nan, np.nan]
    informative, selected = adata.var["informative"].to_numpy(), outcome.selected
    return [
        *scores,
        selected[informative].mean(),
        selected[~informative].sum() / max(selected.sum(), 1),
    ]


def told_the_truth(adata: ad.AnnData) -> Outcome:
    """Bayes' classifier, given each true cluster's size, mean and variance in the true plane."""
    signal = adata.X[:, adata.var["informative"]]
    plane = signal @ np.linalg.svd(signal, full_matrices=False)[2][:2].T
    clusters = (plane[adata.obs["label"] == name] for name in adata.obs["label"].cat.categories)
    posteriors = [
        len(cells) * multivariate_normal.pdf(plane, cells.mean(axis=0), cells.var(axis=0).mean())
        for cells in clusters
    ]
    return Outcome(np.argmax(posteriors, axis=0))


def summarise(adata: ad.AnnData, outcomes: Outcomes) -> list[float]:
    """Features are scored at the best setting among those that select any."""
    scores = np.array([score(adata, outcome) for outcome in outcomes.grid])
    selecting = np.where(np.isnan(scores[:, 2]), -np.inf, scores[:, 0]).argmax()
    tuned = [*scores[scores[:, 0].argmax(), :2], *scores[selecting, 2:]]
    return [*score(adata, outcomes.label_free), *tuned, outcomes.seconds]


def mean_and_sd(values: np.ndarray, digits: int = 3) -> str:
    if np.isnan(values).all():
        return "–"
    figures = [values.mean(), values.std(ddof=1)] if len(values) > 1 else values
    return " ± ".join(f"{figure:.{digits}f}" for figure in figures)


def report(table: str, draws: list[ad.AnnData], names: Sequence[str], cap: float) -> None:
    results: dict[str, np.ndarray] = {}
    place = list(TABLES).index(_STAND_INS.get(table, table))

    def rows() -> Iterator[list[str]]:
        for name in names:
            published = PUBLISHED[name].split()[place] if name in PUBLISHED else "–"
            scores = []
            for seed, adata in enumerate(draws):
                unlabelled = ad.AnnData(adata.X, obsp=dict(adata.obsp), uns=dict(adata.uns))
                run = measure(partial(METHODS[name], unlabelled), cap)
                if run.failure:
                    yield [name, published, f"{run.failure} on draw {seed + 1}", "", "", "", ""]
                    break
                scores.append(summarise(adata, run.value))
            else:
                columns = results[name] = np.array(scores).T
                agreement = [mean_and_sd(columns[i]) for i in (0, 1, 4, 5)]
                yield [name, published, *agreement, mean_and_sd(columns[8], 2)]
        if table in ("2", "4"):
            ceilings = np.array([score(adata, told_the_truth(adata))[:2] for adata in draws])
            yield ["Ceiling", "–", "", "", *map(mean_and_sd, ceilings.T), ""]

    title = f"Setting {table} (draws: {len(draws)})" if table.isdigit() else table
    title += f", a stand-in for {_STAND_INS[table]}" if table in _STAND_INS else ""
    header = ["Label-free ARI", "NMI", "Tuned on labels: ARI", "NMI", "Seconds"]
    print_table(title, ["Method", "Paper's ARI/NMI", *header], rows())
    if selecting := {
        name: columns for name, columns in results.items() if not np.isnan(columns[2]).all()
    }:
        print_table(
            f"{title}: features",
            ["Method", "Label-free power", "FDR", "At the tuned setting: power", "FDR"],
            (
                [name, *(mean_and_sd(columns[i]) for i in (2, 3, 6, 7))]
                for name, columns in selecting.items()
            ),
        )


@click.command()
@click.argument("tables", nargs=-1, type=click.Choice(list(TABLES)))
@click.option(
    "--method", "names", multiple=True, type=click.Choice(list(METHODS)), help="[default: all]"
)
@click.option("--seeds", type=click.IntRange(1), help="Draws, in place of 20, or 5 for setting 4.")
@click.option("--cap", default=180.0, help="Seconds for one method's grid on one data set.")
def main(tables: tuple[str, ...], names: tuple[str, ...], seeds: int | None, cap: float) -> None:
    """Run the given tables, or all. Real data is downloaded unless it is at hand."""
    sc.settings.verbosity = 0
    print(machine())
    for solver in ("sproga", "ama"):  # loads the kernels once, for every forked run
        sc_sproga.tl.sproga(sc_sproga.datasets.simulate(1)[::6].copy(), use_rep="X", solver=solver)
    for table in tables or TABLES:
        n_draws = seeds if seeds and table.isdigit() else TABLES[table][1]
        try:
            draws = [draw(table, seed) for seed in range(n_draws)]
        except OSError as error:
            print(f"\n### {table}\n\nNot measured. {error}")
        else:
            report(table, draws, names or list(METHODS), cap)


if __name__ == "__main__":
    main()
