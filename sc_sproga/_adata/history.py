"""The records of `read` and `pp.prepare` in `uns`, and the sentences that are written from them."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import pandas as pd
from anndata import AnnData

from ..core.genes.values import DESCRIPTIONS
from .slots import loaded
from .wording import counted, listing, option

READING, PREPARATION = "sproga_read", "sproga_prepare"

Record: TypeAlias = Mapping[str, Any]

FILTERS = {
    "min_counts": "fewer than {:,.10g} counts",
    "min_genes": "fewer than {:,.10g} genes",
    "max_mito": "over {:g}% mitochondrial counts",
}
"""For each filter, the words that complete "Cells with …"."""


def record_of(adata: AnnData, step: str) -> Record:
    """The record of a step, which is empty if the step was not taken."""
    record = loaded(adata.uns.get(step))
    return record if isinstance(record, Mapping) else {}


def layer_of_counts(adata: AnnData) -> str | None:
    """Where a call of `pp.prepare` has kept the values that it normalised."""
    values = record_of(adata, PREPARATION).get("values", {})
    name = values.get("counts_layer", values.get("earlier_counts_layer"))
    return None if name is None else str(name)


def n_cells_at_first(adata: AnnData) -> int:
    """The most cells that `adata` is known to have had: when it was read, or first prepared."""
    n_read = sum(record_of(adata, READING).get("inputs", {}).get("n_cells", ()))
    return int(max(adata.n_obs, n_read, record_of(adata, PREPARATION).get("n_cells_at_first", 0)))


def describe_reading(record: Record) -> Iterator[str]:
    for facts in pd.DataFrame(record.get("inputs", {})).to_dict("records"):
        yield from describe_input(facts)
    yield from describe_joining(record)
    yield from describe_metadata(record)
    yield from map(str, record.get("notes", ()))


def describe_input(facts: Record) -> Iterator[str]:
    yield (
        f"Read {facts['n_cells']:,} cells and {facts['n_genes']:,} genes from {facts['path']} "
        f"({facts['format']})."
    )
    if facts["n_empty"]:
        yield f"Left out {facts['n_empty']:,} barcodes with no counts from {facts['path']}."


def describe_joining(record: Record) -> Iterator[str]:
    if not (joined := record.get("joined")):
        return
    fate = "none is left out"
    if count := int(joined["n_genes_left_out"]):
        fate = f"{count:,} were not shared, and are left out: {listing(joined['genes_left_out'])}"
    yield f"The inputs share {int(joined['n_genes']):,} genes; {fate}."
    inputs, noun = record["inputs"], "samples" if joined["column"] == "sample" else "sublibraries"
    yield (
        f"Joined {inputs['n_cells'].sum():,} cells of {len(inputs['sample']):,} {noun}: "
        f"{listing(inputs['sample'])}."
    )


def describe_metadata(record: Record) -> Iterator[str]:
    if joined := record.get("metadata"):
        by = " and ".join(repr(str(column)) for column in joined["join_on"])
        if list(joined["matched_with"]) == ["suffix"]:
            by = "the barcodes' suffixes"
        columns = listing(joined["columns"]) or "no new column"
        yield f"Joined {columns} from {joined['source']} to obs, by {by}."


def describe_preparation(record: Record) -> Iterator[str]:
    """Sentences on the record of `pp.prepare`, or on the parts of it that a run kept."""
    if len(types := record.get("quality", {}).get("other_types", ())):
        yield (
            f"Measured the cells' quality on gene expression alone, without {listing(types)}. "
            f"Such features shape the clusters only if {option('features')} names them."
        )
    if (quality := record.get("quality")) and quality.get("n_mitochondrial_genes") == 0:
        yield "Found no mitochondrial genes, by symbol or identifier."
    for name, applied in record.get("filters", {}).items():
        reason = FILTERS[name].format(float(applied["limit"]))
        yield f"Left out {int(applied['n_cells']):,} barcodes with {reason}."
    if values := record.get("values"):
        yield _describe_values(values)
    if genes := record.get("genes"):
        yield from _describe_genes(genes)


def _describe_values(values: Record) -> str:
    what, is_linear = DESCRIPTIONS[values["kind"]], values["kind"] not in ("logarithms", "scaled")
    if "counts_layer" not in values:
        return f"Left the values as they are{', as asked' * is_linear}: they look like {what}."
    what = what if is_linear else f"values, which look like {what}, as asked,"
    return (
        f"Normalised the {what} to the median total and took log1p; "
        f"layers[{str(values['counts_layer'])!r}] keeps them."
    )


def _describe_genes(genes: Record) -> Iterator[str]:
    if len(excluded := genes["excluded"]):
        yield (
            f"{len(excluded):,} features do not shape the clusters, and stay in the output: "
            f"{listing(excluded)}."
        )
    if len(segments := genes.get("receptor_segments", ())):
        yield (
            f"Left {counted(len(segments), 'segment')} of B- and T-cell receptors out of the "
            f"variable genes, so that clones do not shape the clusters: {listing(segments, 3)}. "
            f"Pass {option('keep_receptors', True)} to keep them."
        )
    if "moved_to" in genes:
        yield f"The input's own var['highly_variable'] is in {str(genes['moved_to'])!r}."
    count, n_batches = int(genes["n_chosen"]), int(genes["n_batches"])
    if genes["rule"] == "variable":
        within = f", within each of {n_batches:,} batches" * (n_batches > 1)
        yield f"Chose {count:,} variable genes{within}."
    elif genes["rule"] == "variance":
        yield f"Chose the {count:,} features with the highest variance."
    elif genes["rule"] == "marked":
        yield f"Took the {count:,} genes that were marked as highly_variable."
