"""What was done to the cells, in sentences."""

from collections.abc import Mapping
from typing import Any

from .._adata.groups.markers import Markers
from .._adata.result.read import StoredResult
from .._adata.result.write import package_versions

CITATION = (
    "Zhou X, Du C, Cai X (2020). An Efficient Smoothing Proximal Gradient Algorithm for Convex "
    "Clustering."
)


def history(stored: StoredResult) -> list[str]:
    """What was read, left out and clustered on."""
    record, n_run = stored.record, int(stored.record["tree"]["n_cells"])
    lines = [str(note) for note in record.get("notes", ())]
    lines.append(f"Clustered {n_run:,} cells. {stored.input_summary}.")
    if "prefix" in stored.params:
        lines.append("The run was restricted to some of the cells, and only those are shown.")
    if (n_now := int(stored.cells.sum())) < n_run:
        lines.append(f"Since the run, the cells were cut down to the {n_now:,} that are shown.")
    if _is_edited(stored):
        lines.append("Since the run, clusters were split, merged or named.")
    if len((batches := record.get("batches", {})).get("moved", ())) > 2:
        farthest = batches["batch"][batches["moved"].argmax()]
        lines.append(
            f"Of the batches, {farthest} lay farthest from the others, and was moved most."
        )
    return lines


def methods(stored: StoredResult, markers: Markers) -> str:
    """A paragraph for a paper."""
    record, params = stored.record, stored.params
    versions = record.get("versions", {})
    prepared, sentences = record.get("preparation", {}), []
    if "counts_layer" in prepared.get("values", {}):
        sentences.append(
            "Values were scaled to the median total per cell and transformed by log(1 + x)."
        )
    if len(excluded := prepared.get("genes", {}).get("excluded", ())):
        sentences.append(f"{len(excluded):,} features were kept from shaping the clusters.")
    sentences.append(
        f"We clustered {int(record['tree']['n_cells']):,} cells by sparse convex clustering (Zhou "
        f"et al. 2020) with sc_sproga {versions.get('sc-sproga', '(version not recorded)')}. "
        f"Cells were {stored.input_summary.replace('Fused', 'fused', 1)}."
    )
    sentences.append(
        f"The fusion norm was {float(params['norm']):g}, and the relative duality gap at most "
        f"{float(params['tol']):g}."
    )
    edits = ", and then edited" * _is_edited(stored)
    count = len(markers.grouping.names)
    sentences.append(f"{_cut(params)}{edits}, giving {count:,} cluster{'s' * (count > 1)}.")
    if count > 1:
        within = ", within batches" * bool(stored.batch_columns)
        sentences.append(
            f"Markers were ranked among {len(markers.gene_names):,} genes by Cohen's d against "
            f"each other cluster{within}, capped at its mean and averaged."
        )
    used = versions or package_versions()
    listed = ", ".join(f"{name} {number}" for name, number in used.items())
    sentences.append(f"{'The run' if versions else 'This report'} used {listed}.")
    return " ".join(sentences)


def _cut(params: Mapping[str, Any]) -> str:
    if "lam" in params:
        return f"The clusters were those of the solution at λ = {float(params['lam']):g}"
    if "n_clusters" in params:
        return f"The cluster tree was cut into {int(params['n_clusters']):,}"
    if params["resolution"] == "auto":
        return "The cluster tree was cut automatically, between populations that are distinct"
    return f"The cluster tree was cut by modularity at resolution {float(params['resolution']):g}"


def _is_edited(stored: StoredResult) -> bool:
    prefix = str(stored.params.get("prefix", ""))
    names = (name.removeprefix(prefix) for name in stored.clusters.names)
    return "merged" in stored.record or not all(map(str.isdecimal, names))
