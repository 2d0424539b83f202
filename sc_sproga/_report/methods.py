"""A paragraph for a paper. Each claim comes from the record, and is left out if that lacks it."""

from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import Any

import numpy as np

from .._adata.history import FILTERS
from .._adata.inputs.options import DEFAULT_N_TOP_GENES
from .._adata.matrix.components import N_ROUGH_PCS
from .._adata.wording import counted
from .._result.read import StoredResult
from .._result.run import package_versions
from .._result.schema import LevelRecord, Params, is_result
from ..core.genes.lineage import LEAST_SHARE_ON, N_PCS
from ..core.genes.sampling import N_REGIONS
from ..core.genes.variable import LEAST_CELLS
from .analysis import Analysis

CITATION = (
    "Zhou X, Du C, Cai X (2020). An Efficient Smoothing Proximal Gradient Algorithm for Convex "
    "Clustering. arXiv:2006.12592."
)
_MOST_NAMED = 8
_EDITS = {
    "split": "Clusters were {} split along the tree",
    "name": "Clusters that we gave the same name were {} merged",
    "merge": "Clusters that were not distinct were {} merged",
    "hand": "Clusters were {} edited by hand",
}
_EDGE_FILTERS = {
    "local": "The longest tenth of the edges was dropped, with each length taken relative to the "
    "median neighbour distances of its two cells.",
    "global": "The longest tenth of the edges was dropped.",
    "none": "No edges were dropped.",
}


def methods(analysis: Analysis) -> str:
    stored, own = analysis.stored, analysis.grouping.own_result
    versions = stored.record.versions if stored else {}
    used = ", ".join(
        f"{name} {number}" for name, number in (versions or package_versions()).items()
    )
    sentences: list[str] = []
    if stored is not None:
        run = StoredResult.open(stored.adata, stored.key)  # with its own labels
        sentences += [
            *_filters_and_values(run.record.preparation),
            *_dropped(run.n_dropped_before),
            *_genes(run.record.preparation.get("genes", {})),
            *_clustering(run),
            _accuracy(run),
            *_taxonomy(run),
            *_cut_and_edits(run if run.key in run.adata.obs else stored),
            *_selection(run),
        ]
        if own is not None and own.key != run.key:
            sentences += _restricted_run(own)
    if not is_result(analysis.grouping.adata, column := analysis.grouping.column):
        count = counted(len(analysis.grouping.names), "group")
        sentences.append(f"What follows is of the {count} in the given annotation {column}.")
    sentences += _evidence(analysis)
    return " ".join([*sentences, f"{'The run' if versions else 'This report'} used {used}."])


def _filters_and_values(preparation: Mapping[str, Any]) -> Iterator[str]:
    for name, applied in preparation.get("filters", {}).items():
        reason = FILTERS[name].format(float(applied["limit"]))
        yield f"Cells with {reason} were removed (n = {int(applied['n_cells']):,})."
    if "counts_layer" in (values := preparation.get("values", {})):
        what = "Counts" if values["kind"] in ("counts", "fractional counts") else "Values"
        yield f"{what} were scaled to the median total per cell and transformed by log(1 + x)."
        if count := int(values.get("n_outside_totals", 0)):
            yield f"Those totals left out the {counted(count, 'feature')} that we excluded."


def _dropped(count: int) -> Iterator[str]:
    if count:
        yield f"We removed {counted(count, 'cell')} by our own choice before the final clustering."


def _genes(genes: Mapping[str, Any]) -> Iterator[str]:
    if not genes:
        return
    count, n_batches = int(genes["n_chosen"]), int(genes["n_batches"])
    how = 'by normalised dispersion (Scanpy\'s flavor "seurat")'
    how += f" within each of {n_batches:,} batches" * (n_batches > 1)
    if genes.get("with_states"):
        how = (
            f"as the union of the best {DEFAULT_N_TOP_GENES:,} {how}, and as many by that measure "
            "of their pooled variance within the batches"
        )
    yield {
        "variable": f"After dropping genes seen in fewer than {LEAST_CELLS} cells, we selected "
        f"{count:,} variable genes {how}.",
        "variance": f"We selected the {count:,} features with the highest variance.",
        "marked": f"We used {count:,} genes that had been marked as highly variable.",
        "named": f"We used a given list of {count:,} features.",
        "all": f"We used {count:,} features, without selecting variable ones.",
    }[str(genes["rule"])]
    patterns = genes.get("exclude", ())
    if len(excluded := genes["excluded"]) and (len(patterns) or genes["rule"] != "named"):
        is_long = len(excluded) > _MOST_NAMED and len(patterns)
        names = list(map(str, patterns if is_long else excluded))
        listed = ", ".join(names[:_MOST_NAMED]) + " and others" * (len(names) > _MOST_NAMED)
        yield f"Before that choice, we excluded {counted(len(excluded), 'feature')} ({listed})."
    if count := len(genes.get("receptor_segments", ())):
        segments = counted(count, "V, D or J segment")
        yield f"We left out {segments} of B- and T-cell receptors from the genes to choose from."


def _clustering(stored: StoredResult) -> Iterator[str]:
    record, rep = stored.record, stored.params.use_rep
    version = record.versions.get("sc-sproga", "(version not recorded)")
    subset = "a subset of " * stored.is_restricted
    text = (
        f"We clustered {subset}{record.tree.n_cells:,} cells by sparse convex "
        f"clustering (Zhou et al. 2020, arXiv:2006.12592) with sc_sproga {version}"
    )
    if facts := record.input:
        width = facts.n_dimensions
        if rep not in (None, "X"):
            text += f", on {width:,} dimensions of the stored embedding {rep}"
        elif facts.embedding.startswith("new PCs"):
            text += f", on {width:,} principal components"
        else:
            text += f", on the {width:,} features themselves"
        if facts.metric is not None:
            metric = f" by {facts.metric} distance" * (facts.metric != "euclidean")
            balance = f", balanced by {facts.balanced_by}" * bool(facts.balanced_by)
            text += f" and a graph of {facts.n_neighbors} nearest neighbours{metric}{balance}"
        else:
            text += " and a given graph"
    yield text + "."
    if facts and facts.n_cells_for_axes:
        yield (
            "So that common cell types would not dominate the principal axes, the axes were fitted "
            f"to {facts.n_cells_for_axes:,} cells, drawn evenly from up to {N_REGIONS} regions "
            f"(farthest-point centres on {N_ROUGH_PCS} preliminary components), and all cells were "
            "projected on them."
        )
    if facts and facts.edge_filter:
        yield _EDGE_FILTERS[facts.edge_filter]
    if len((batches := record.batches).get("batch", ())) > 1:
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
    gaps = [*record.path.gaps, record.solution.gap if record.solution else 0]
    worst, tol = float(np.max(gaps)), params.tol
    start = (
        "The method gives each cell a centroid, and penalises the distances between the centroids "
        f"of neighbours (in the ℓ{params.norm:g} norm) with a weight λ. As λ rises, centroids "
        "fuse, which gives a tree of clusters"
    ).replace("ℓinf", "ℓ∞")
    if worst <= tol:
        return (
            f"{start}. Cells that had fused were contracted to one point. At "
            "each λ of the tree, that contracted problem was solved to a relative duality gap of "
            f"at most {tol:g}, which does not bound the gap of the whole problem."
        )
    return (
        f"{start}. The solver did not converge: it stopped at its limit of "
        f"{counted(params.max_iter, 'iteration')}, with a relative duality gap of up to "
        f"{worst:.2g}."
    )


def _taxonomy(stored: StoredResult) -> Iterator[str]:
    if stored.record.tree.n_populations > 1:
        yield (
            "Populations were found by dividing groups of cells repeatedly, each judged as if it "
            "made up at least a fifth of the study. Within a population the tree follows the "
            "fusions. Above them it follows average linkage of the cosine distances between the "
            "populations' means, shortened where populations share edges of the graph."
        )


def _cut_and_edits(stored: StoredResult) -> Iterator[str]:
    record, lam = stored.record, stored.params.lam
    how = f"The cluster tree was cut {_how_cut(stored.params)}"
    if lam is not None:
        chosen = ", chosen by the gap statistic" * (record.grid is not None)
        how = f"The clusters were those of the solution at λ = {lam:g}{chosen}"
    if record.cut is None:
        final = counted(len(stored.clusters.names), "cluster")
        yield f"{how}. The result, with any later edits, has {final}."
        return
    if record.cut.n_cells < record.tree.n_cells:
        yield f"Of those cells, we kept {record.cut.n_cells:,}."
    yield f"{how}, giving {counted(record.cut.n_clusters, 'cluster')}."
    before, edits = record.cut.n_clusters, stored.edits
    for kind, places in groupby(range(len(edits)), lambda place: edits[place].kind):
        last = edits[max(steps := list(places))]
        clusters = counted(last.n_clusters, "cluster")
        ending = f", giving {clusters}." if last.is_in_order or last is edits[-1] else "."
        when = "then" if last.is_in_order else "also"
        if kind == "subset":
            yield f"Of those cells, we then kept {last.n_cells:,}, in {clusters}."
        elif kind == "subcluster":
            yield from _subtypes(stored, steps, when, ending)
        elif last.n_clusters != before:
            yield _EDITS[kind].format(when) + ending
        before = last.n_clusters


def _how_cut(cut: Params | LevelRecord) -> str:
    if cut.n_clusters is not None:
        return "at a given number of clusters"
    if cut.resolution in (None, "auto"):
        return "automatically, wherever a sharp border and a dip in density set groups apart"
    return f"by modularity at resolution {cut.resolution:g}"


def _subtypes(stored: StoredResult, steps: list[int], when: str, ending: str) -> Iterator[str]:
    divided = "; ".join(
        f"{level.name} into {len(level.record.order)}, cut {_how_cut(level.record)}"
        for level in stored.divisions
        if level.record.edit in steps
    )
    detail = divided or "these were later replaced"
    yield f"Lineages were {when} clustered again into subtypes ({detail}){ending}"
    if divided:
        records = [level.record for level in stored.divisions if level.record.edit in steps]
        keys = (stored.batch_columns if r.batch_key is None else r.batch_key for r in records)
        batches = " and ".join(dict.fromkeys(column for key in keys for column in key))
        removed = [f"random effects of {batches} within each cluster"] * bool(batches)
        if any(record.n_covariates for record in records):
            removed.append("the covariates that had been regressed out before")
        removed.append("the logarithm of each cell's number of genes")
        yield (
            f"Each was clustered on up to {N_PCS} principal components of the genes detected in at "
            f"least {LEAST_SHARE_ON:.0%} of its cells, after removing {' and '.join(removed)} by "
            "regression."
        )


def _restricted_run(own: StoredResult) -> Iterator[str]:
    groups = str(own.params.prefix).removesuffix(",")
    yield (
        f"The {own.record.tree.n_cells:,} cells of {groups} were clustered again by themselves. "
        f"{own.input_summary}."
    )
    yield from _cut_and_edits(own)


def _selection(stored: StoredResult) -> Iterator[str]:
    start = (
        "Genes that separate the clusters were selected by a group-lasso penalty on the centroids"
    )
    if stored.params.use_rep == "X":
        yield f"{start}, which was minimised jointly with the fusion of the cells."
    else:
        yield (
            f"{start}. That penalty was minimised afterwards, with the clusters held fixed, so the "
            "genes that it selects did not shape them."
        )


def _evidence(analysis: Analysis) -> Iterator[str]:
    if len(analysis.grouping.names) < 2:
        return
    markers = analysis.markers
    within = ", within batches as far as they held both" * (markers.expression.batches is not None)
    yield (
        f"Markers were ranked among {len(markers.gene_names):,} genes by Cohen's d against each "
        f"other cluster{within}, capped at its mean and averaged. This score was weighted by "
        "how far the other clusters lacked the gene: by the gain in the share of cells that "
        "expressed it or, if larger, by that share times the squared relative gain in its mean."
    )
    if analysis.families:
        yield "Subtypes were also ranked against their siblings alone."
    if markers.excluded is not None:
        yield f"We did not list {counted(int(markers.excluded.sum()), 'gene')} as markers."
    if any(each.table["pval"].notna().any() for each in analysis.comparisons):
        assert analysis.shares is not None
        design = analysis.shares.design
        yield (
            f"Each cluster's share of the cells was compared between groups of {design.column}, "
            f"with the {design.sample_column} as the unit (n = {len(design.samples):,}), by a "
            "moderated t-test on the logits as in propeller (Phipson et al. 2022), with "
            "Benjamini–Hochberg adjustment. Unlike in propeller, the pseudocount was proportional "
            "to a sample's size, the prior variance allowed for counting noise and had less weight "
            "with few samples, clusters with an outlying variance kept their own, and no p-value "
            "was allowed below that of a test of the counts alone. Where an F-test showed "
            "that the samples of one group scattered more, Welch's correction was applied."
        )
        if analysis.comparisons[-1].noun == "subtype":
            yield (
                "The lineages' shares, and each subtype's share of its lineage, were tested in the "
                "same way, each with an adjustment of its own."
            )
