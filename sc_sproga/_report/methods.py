"""A paragraph for a paper. Each claim comes from the record, and is left out if that lacks it."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._adata.history import FILTERS
from .._adata.result.read import StoredResult
from .._adata.result.write import package_versions
from .._adata.wording import counted
from .analysis import Analysis

CITATION = (
    "Zhou X, Du C, Cai X (2020). An Efficient Smoothing Proximal Gradient Algorithm for Convex "
    "Clustering. arXiv:2006.12592."
)
_MOST_NAMED = 8


def methods(analysis: Analysis) -> str:
    stored = analysis.stored
    versions = stored.record.get("versions", {})
    used = ", ".join(
        f"{name} {number}" for name, number in (versions or package_versions()).items()
    )
    return " ".join(
        [
            *_filters_and_values(stored.preparation),
            *_genes(stored.preparation.get("genes", {})),
            *_clustering(stored),
            _accuracy(stored),
            *_cut_and_edits(stored),
            *_evidence(analysis),
            f"{'The run' if versions else 'This report'} used {used}.",
        ]
    )


def _filters_and_values(preparation: Mapping[str, Any]) -> Iterator[str]:
    for name, applied in preparation.get("filters", {}).items():
        reason = FILTERS[name].format(float(applied["limit"]))
        yield f"Cells with {reason} were removed (n = {int(applied['n_cells']):,})."
    if "counts_layer" in (values := preparation.get("values", {})):
        what = "Counts" if values["kind"] in ("counts", "fractional counts") else "Values"
        yield f"{what} were scaled to the median total per cell and transformed by log(1 + x)."


def _genes(genes: Mapping[str, Any]) -> Iterator[str]:
    if not genes:
        return
    count, n_batches = int(genes["n_chosen"]), int(genes["n_batches"])
    within = f" within each of {n_batches:,} batches" * (n_batches > 1)
    yield {
        "variable": f"We selected {count:,} variable genes by normalised dispersion{within}.",
        "variance": f"We selected the {count:,} features with the highest variance.",
        "marked": f"We used {count:,} genes that had been marked as highly variable.",
        "named": f"We used a given list of {count:,} features.",
        "all": f"We used {count:,} features, without selecting variable ones.",
    }[str(genes["rule"])]
    if len(patterns := genes.get("exclude", ())) and len(excluded := genes["excluded"]):
        names = list(map(str, excluded if len(excluded) <= _MOST_NAMED else patterns))
        listed = ", ".join(names[:_MOST_NAMED]) + " and others" * (len(names) > _MOST_NAMED)
        yield f"That choice excluded {counted(len(excluded), 'feature')} ({listed})."
    if count := len(genes.get("receptor_segments", ())):
        yield f"We left out {counted(count, 'V, D or J segment')} of B- and T-cell receptors."


def _clustering(stored: StoredResult) -> Iterator[str]:
    record, rep = stored.record, stored.params.get("use_rep")
    version = record.get("versions", {}).get("sc-sproga", "(version not recorded)")
    subset = "a subset of " * ("prefix" in stored.params)
    text = (
        f"We clustered {subset}{int(record['tree']['n_cells']):,} cells by sparse convex "
        f"clustering (Zhou et al. 2020, arXiv:2006.12592) with sc_sproga {version}"
    )
    if facts := record.get("input"):
        width = int(facts["n_dimensions"])
        if rep not in (None, "X"):
            text += f", on {width:,} dimensions of the stored embedding {rep}"
        elif str(facts["embedding"]).startswith("new PCs"):
            text += f", on {width:,} principal components"
        else:
            text += f", on the {width:,} features themselves"
        if "metric" in facts:
            metric = f" by {facts['metric']} distance" * (facts["metric"] != "euclidean")
            balance = f", balanced by {facts['balanced_by']}" if "balanced_by" in facts else ""
            text += (
                f" and a graph of {int(facts['n_neighbors'])} nearest neighbours{metric}{balance}"
            )
        else:
            text += " and a given graph"
    yield text + "."
    if len((batches := record.get("batches", {})).get("batch", ())) > 1:
        n_still = int((np.asarray(batches["moved"]) == 0).sum())
        yield (
            f"Beforehand, differences between {len(batches['batch']):,} batches "
            f"({' and '.join(stored.batch_columns)}) were removed from that embedding by the batch "
            "correction of sc_sproga, which subtracts least-squares offsets fitted to the "
            "populations that batches share"
            + f"; {n_still:,} shared none and stayed as they were" * bool(n_still)
            + "."
        )


def _accuracy(stored: StoredResult) -> str:
    params, record = stored.params, stored.record
    gaps = [*record["path"]["gaps"], record.get("solution", {}).get("gap", 0)]
    worst, tol = float(np.max(gaps)), float(params["tol"])
    start = f"The fusion norm was {float(params['norm']):g}"
    if worst <= tol:
        return f"{start}, and the relative duality gap at most {tol:g}."
    return (
        f"{start}. The solver did not converge: it stopped at its limit of "
        f"{counted(int(params['max_iter']), 'iteration')}, with a relative duality gap of up to "
        f"{worst:.2g}."
    )


def _cut_and_edits(stored: StoredResult) -> Iterator[str]:
    params, names, n_cells = stored.params, stored.clusters.names, int(stored.cells.sum())
    if "lam" in params:
        chosen = ", chosen by the gap statistic" * ("grid" in stored.record)
        how = f"The clusters were those of the solution at λ = {float(params['lam']):g}{chosen}"
    elif "n_clusters" in params:
        how = "The cluster tree was cut at a given number of clusters"
    elif params["resolution"] == "auto":
        how = "The cluster tree was cut automatically, between populations that are distinct"
    else:
        how = (
            f"The cluster tree was cut by modularity at resolution {float(params['resolution']):g}"
        )
    final = counted(len(names), "cluster")
    if (cut := stored.record.get("cut")) is None:
        yield f"{how}. The result, with any later edits, has {final}."
        return
    n_cut, n_added, n_merged = (int(cut[name]) for name in ("n_clusters", "n_added", "n_merged"))
    yield f"{how}, giving {counted(n_cut, 'cluster')}."
    edits = ["split along the tree"] * bool(n_added) + ["merged"] * bool(n_merged)
    is_subset = n_cells < int(stored.record["tree"]["n_cells"])
    if len(names) != n_cut + n_added - n_merged and n_cells == int(cut["n_cells"]):
        edits.append("edited by hand")
    if edits:
        yield f"Clusters were then {' and '.join(edits)}" + (
            "." if is_subset else f", giving {final}."
        )
    if is_subset:
        yield f"Of those cells, we kept {n_cells:,}, in {final}."


def _evidence(analysis: Analysis) -> Iterator[str]:
    if len(analysis.grouping.names) < 2:
        return
    markers = analysis.markers
    within = ", within batches as far as they held both" * (markers.expression.batches is not None)
    yield (
        f"Markers were ranked among {len(markers.gene_names):,} genes by Cohen's d against each "
        f"other cluster{within}, capped at its mean and averaged."
    )
    if analysis.abundance is not None and analysis.abundance["pval"].notna().any():
        assert analysis.shares is not None
        design = analysis.shares.design
        yield (
            f"Each cluster's share of the cells was compared between groups of {design.column}, "
            f"with the sample as the unit (n = {len(design.samples):,}), by a moderated t-test on "
            "the logits as in propeller (Phipson et al. 2022), with Benjamini–Hochberg adjustment."
        )
