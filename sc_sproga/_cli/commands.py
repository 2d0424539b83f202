"""What the commands do."""

from pathlib import Path
from typing import Any

import click
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from scipy import sparse

from .. import get, pl, tl
from .._adata.expression import Expression
from .._adata.options import DEFAULT_N_TOP_GENES
from .._adata.stored import StoredResult
from .._io.atomic import check_writable, replacing, write_csv, write_h5ad
from .._io.read import read_input
from ..core.clustering import Request

_MOST_CELLS_FOR_TSNE = 20_000
_MOST_CLUSTERS_LISTED = 50


def run_demo(output: Path) -> None:
    check_writable(output)
    plt.switch_backend("agg")
    adata = sc.datasets.pbmc68k_reduced()
    click.echo(f"Clustering {adata.n_obs} PBMCs. The first run compiles for about half a minute.")
    tl.sproga(adata)
    _print_summary(adata, "sproga")
    pl.embedding(adata, "umap", reference="bulk_labels", show=False)
    _save_figure(output)


def run_cluster(
    *,
    source: Path,
    output: Path,
    labels: Path | None,
    genes: Path | None,
    plots: Path | None,
    normalize: bool | None,
    genes_in_rows: bool | None,
    decimal: str | None,
    genome: str | None,
    **arguments: Any,
) -> None:
    Request.checked(arguments["resolution"], arguments["n_clusters"], None, None)
    _check_outputs(source, output, [path for path in (labels, genes) if path])
    adata, kind = read_input(source, genes_in_rows=genes_in_rows, decimal=decimal, genome=genome)
    click.echo(f"Read {adata.n_obs:,} cells and {adata.n_vars:,} genes from {source} ({kind}).")
    click.echo(_prepare(adata, normalize))
    tl.sproga(adata, **arguments)
    key = arguments["key_added"]
    _print_summary(adata, key)

    if plots is not None:
        plots.mkdir(parents=True, exist_ok=True)
        _ensure_embedding(adata, key)
    write_h5ad(adata, output)
    click.echo(f"Wrote {output}.")
    if labels is not None:
        columns = {"cluster": adata.obs[key], "attached": adata.obs[f"{key}_attached"]}
        values = {name: column.to_numpy() for name, column in columns.items()}
        write_csv(pd.DataFrame({"cell": adata.obs_names, **values}), labels)
        click.echo(f"Wrote {labels}.")
    if genes is not None:
        write_csv(get.genes(adata, key=key), genes)
        click.echo(f"Wrote {genes}.")
    if plots is not None:
        plt.switch_backend("agg")
        has_genes = adata.var[f"{key}_selected"].any() and adata.obs[key].nunique() > 1
        for name in ["embedding", "tree", "path", "convergence"] + ["genes"] * int(has_genes):
            getattr(pl, name)(adata, key=key, show=False)
            _save_figure(plots / f"{name}.png")


def _check_outputs(source: Path, output: Path, tables: list[Path]) -> None:
    if output.suffix != ".h5ad":
        raise ValueError(f"The output is written as .h5ad, so name it that way, not {output}.")
    for path in (output, *tables):
        check_writable(path)
    taken = {source.resolve(), output.resolve()}
    for path in tables:
        if path.resolve() in taken:
            raise ValueError(f"{path} is named twice, and would be overwritten. Pick another name.")
        taken.add(path.resolve())


def _prepare(adata: AnnData, normalize: bool | None) -> str:
    """Normalise raw counts, and say what was done."""
    expression = Expression.of(adata, None)
    sums, X = expression.overall, expression.matrix
    values = X.data if sparse.issparse(X) else X
    counts = sums.looks_like_counts and all(
        np.array_equal(part, np.rint(part)) for part in np.array_split(values, 64)
    )
    if not (counts if normalize is None else normalize):
        return "Left the values as they are" + (
            ", as asked." if counts else ": they are not raw counts."
        )
    if values.min(initial=0) < 0:
        raise ValueError("Negative values cannot be normalised. Leave out --normalize.")
    adata.layers["counts"], adata.X = adata.X, X.astype(np.float32)
    adata.uns.pop("log1p", None)
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    if "highly_variable" not in adata.var and adata.n_vars > DEFAULT_N_TOP_GENES:
        # Genes seen in a cell or two would crowd out the others.
        seen = sc.pp.filter_genes(adata, min_cells=3, inplace=False)[0]
        if seen.sum() > DEFAULT_N_TOP_GENES:
            table = sc.pp.highly_variable_genes(
                AnnData(adata.X[:, seen]), n_top_genes=DEFAULT_N_TOP_GENES, inplace=False
            )
            seen[seen] = table["highly_variable"].to_numpy()
        if seen.any():
            adata.var["highly_variable"] = seen
    what = "raw counts" if counts else "values, as asked,"
    return f"Normalised the {what} to the median total and took log1p; layers['counts'] keeps them."


def _print_summary(adata: AnnData, key: str) -> None:
    """Each cluster, with the selected genes that it has most of above the average cell."""
    stored = StoredResult.open(adata, key)
    names, sums, selected = stored.clusters.names, stored.sums, stored.genes.selected
    genes, excess = stored.gene_names(None)[selected], (sums.group_means - sums.mean)[:, selected]
    click.echo(f"Found {len(names):,} clusters, and {len(genes):,} genes that separate them.")
    click.echo("cluster    cells  top genes")
    for name, size, row in zip(names[:_MOST_CLUSTERS_LISTED], sums.sizes, excess, strict=False):
        best = ", ".join(genes[gene] for gene in np.argsort(-row)[:5] if row[gene] > 0)
        click.echo(f"{name:>7} {size:>8,}  {best}")


def _ensure_embedding(adata: AnnData, key: str) -> None:
    if "X_tsne" in adata.obsm or "X_umap" in adata.obsm:
        return
    rep = adata.uns[key]["params"].get("use_rep", "X")
    genes = Expression.of(adata, None).masked(adata, f"{key}_candidate", 0)
    points = AnnData(genes.principal_components(50) if rep == "X" else np.asarray(adata.obsm[rep]))
    if adata.n_obs <= _MOST_CELLS_FOR_TSNE:
        points = AnnData(np.pad(points.X, ((0, 0), (0, int(points.n_vars == 1)))))
        sc.tl.tsne(
            points,
            use_rep="X",
            perplexity=min(30, (adata.n_obs - 1) / 3),
            learning_rate=max(50, adata.n_obs / 48),
        )
    else:
        sc.pp.neighbors(points, use_rep="X")
        sc.tl.umap(points)
    adata.obsm.update(points.obsm)


def _save_figure(path: Path) -> None:
    with replacing(path) as temporary:
        plt.savefig(temporary, format=path.suffix[1:] or "png", dpi=200, bbox_inches="tight")
    plt.close()
    click.echo(f"Wrote {path}.")
