"""The one way to write clusters, with every slot that depends on them."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.slots import Changes, as_labels, free_name, loaded, spread, without_unused
from .._adata.wording import either, option
from ..core import checks
from ..core.clustering import Request
from ..core.cuts.pruning import Partition
from ..core.genes.selection import GeneRule, select_for_clusters
from .batch_record import twins_in_clusters
from .colors import colors_of, told_apart
from .dendrogram import dendrogram_entry
from .labelling import Labelling, whole_of
from .read import StoredResult, gene_slots
from .schema import SLOTS, Cut, Edit, Record

# What the tools call clusters, such as "3", "3-5,0" and "1,0 + 2".
_NUMBERED = re.compile(r"\d+((,|-| \+ )\d+)*")


def recut(
    stored: StoredResult,
    request: Request,
    partition: Partition,
    key: str,
    *,
    dendrogram: bool = True,
    copy: bool = False,
    others_from: str | None = None,
) -> Changes:
    """`relabel` for a new cut, which takes the place of all edits. `stored` has no column.

    Cells outside `restrict_to` keep their labels: those in `others_from`, or in the result.
    """
    params, n_clusters = stored.params, int(partition.labels.max()) + 1
    with checks.noting_warnings() as noted:
        if request.resolution == "auto" and n_clusters == 1:
            checks.warn(
                "No population stands apart, so 'auto' gives one cluster. To divide a gradient, "
                f"pass {option('resolution', 1)} or {option('n_clusters')}"
                f"{either(' to tl.cut', '')}."
            )
    if params.prefix is None:
        names = [str(code) for code in range(n_clusters)]
        labelling = Labelling(key, pd.Categorical.from_codes(partition.labels, names))
    else:
        labelling = Labelling.of(stored.adata, others_from or stored.key).divided(
            "split", [params.prefix.removesuffix(",")], stored.cells, partition.labels
        )
    asked = {name: getattr(request, name) for name in ("resolution", "n_clusters", "lam")}
    stored = stored.changed(
        {("obs", "_attached"): spread(partition.attached, stored.cells)},
        params=replace(params, **asked, dendrogram=None if dendrogram else False),
        cut=Cut(n_clusters, len(partition.labels)),
        cut_warnings=[*stored.record.cut_warnings, *noted],
        edits=(),
        divisions=(),
        merged=None,
        merged_from=None,
    )
    return relabel(stored, replace(labelling, steps=()), key, copy=copy)


def relabel(stored: StoredResult, labelling: Labelling, key: str, *, copy: bool) -> Changes:
    """What stores the result `stored` under `key`, with the clusters of `labelling`."""
    adata, params, n_cells = stored.adata, stored.params, int(stored.cells.sum())
    edits = [
        Edit(kind, len(without_unused(labels[stored.cells]).categories), n_cells)
        for kind, labels in labelling.steps
    ]
    after = replace(stored, column=stored.key).changed(
        {("obs", ""): labelling.labels},
        edits=(*stored.edits, *edits) if stored.column else (),
        has_parents=bool(labelling.parents),
    )
    names, _, outline = after.clusters
    slots, record = dict(after.pending), replace(after.record, twins=twins_in_clusters(after))
    if record.cut is not None and record.cut.n_clusters == 1 < len(names):
        record = replace(record, cut_warnings=())  # they say that there is one cluster
    rule = GeneRule.checked(params.gamma, params.n_genes, params.gene_weights)
    # The genes of the joint problem stay as they were solved.
    genes = after.genes if params.use_rep == "X" else select_for_clusters(after.sums, rule)
    slots, record = slots | gene_slots(after.expression, genes), replace(record, gamma=genes.gamma)
    for attribute, suffixes in SLOTS.items():
        for suffix in suffixes:
            if suffix.startswith("_sub") and not record.divisions:
                slots[attribute, suffix] = None
            elif key != stored.key and (attribute, suffix) not in slots:
                values = stored.find(attribute, suffix)
                slots[attribute, suffix] = None if values is None else np.array(values)
    changes: Changes = {(attribute, key + end): value for (attribute, end), value in slots.items()}
    changes |= label_changes(adata, key, labelling, copy=copy)
    has_dendrogram = stored.column is not None and f"dendrogram_{stored.key}" in adata.uns
    is_wanted = params.dendrogram is not False or has_dendrogram
    if is_wanted and len(names) > 1 and not stored.is_restricted:
        changes["uns", f"dendrogram_{key}"] = dendrogram_entry(key, names, outline, after.sums)
    return changes | {("uns", key): record.saved()}


def summary_of_cut(changes: Changes, key: str) -> str:
    """The detail of the finish line in the log."""
    return (
        f"found {len(changes['obs', key].categories)} clusters and "
        f"{changes['var', f'{key}_selected'].sum()} genes, and added {key!r} to adata.obs and "
        f"'{key}_selected' to adata.var"
    )


def label_changes(adata: AnnData, key: str, labelling: Labelling, *, copy: bool) -> Changes:
    """Both columns of labels and their colours, and the removal of what they leave stale."""
    former, of_parents = Record.find(adata, key), f"{key}_parent"
    had_parents, parents = bool(former and former.has_parents), labelling.parent_labels
    if not copy:
        _warn_of_lost_names(adata, [key, of_parents] if had_parents else [key], labelling)
    changes = _column_changes(adata, key, labelling.labels, labelling.colors)
    if parents is not None and not had_parents and of_parents in adata.obs:
        changes |= _set_aside(adata, key, "_parent")
    if parents is not None or had_parents:
        # A new parent has the colour of its first cluster, which a division hands down.
        colors = {p: labelling.colors[name] for name, p in reversed([*labelling.parents.items()])}
        if had_parents and of_parents in adata.obs and f"{of_parents}_colors" in adata.uns:
            colors |= colors_of(adata, of_parents) if colors else {}
        changes |= _column_changes(adata, of_parents, parents, colors)
    return changes


def _column_changes(
    adata: AnnData, column: str, labels: pd.Categorical | None, colors: Mapping[str, str]
) -> Changes:
    names = [] if labels is None else list(labels.categories)
    changes: Changes = {
        ("obs", column): labels,
        ("uns", f"{column}_colors"): told_apart([colors[n] for n in names]) if colors else None,
        ("uns", f"dendrogram_{column}"): None,
    }
    rankings = {key: entry for key, entry in adata.uns.items() if _is_ranking_of(column, entry)}
    if labels is not None and column in adata.obs:
        former = without_unused(as_labels(loaded(adata.obs[column])))
        if np.array_equal(former.codes, labels.codes):  # only the names have changed
            renaming = dict(zip(former.categories, names, strict=True))
            return changes | {
                ("uns", k): _renamed(entry, renaming) for k, entry in rankings.items()
            }
    stale, paga = list(rankings), adata.uns.get("paga")
    if isinstance(paga, Mapping) and str(paga.get("groups")) == column:
        stale += ["paga", f"{column}_sizes"]
    if stale:
        checks.warn(
            f"Removed {', '.join(map(repr, stale))} from adata.uns, which described the former "
            f"clusters in adata.obs[{column!r}]. Run sc.tl.rank_genes_groups or sc.tl.paga again."
        )
    if f"{column}_confidence" in adata.obs and column not in adata.obs:
        changes |= _set_aside(adata, column, "_confidence")
    return changes | dict.fromkeys([("obs", f"{column}_confidence"), *(("uns", k) for k in stale)])


def _set_aside(adata: AnnData, key: str, suffix: str) -> Changes:
    """For a column of the user's that has the name of one of ours."""
    new = free_name(f"{key}_input{suffix}", adata.obs)
    checks.warn(f"Moved adata.obs[{key + suffix!r}] to {new!r}, as it is not of these clusters.")
    return {("obs", new): loaded(adata.obs[key + suffix])}


def _warn_of_lost_names(adata: AnnData, columns: list[str], labelling: Labelling) -> None:
    """A name lasts if a cluster, a parent or the parts of a cluster still have it."""
    kept = {whole_of(name) for name in (*labelling.names, *labelling.parents.values())}
    kept |= labelling.given_names if labelling.column == columns[0] else set()
    for column in (column for column in columns if column in adata.obs):
        for name in without_unused(as_labels(loaded(adata.obs[column]))).categories:
            if not ({name, whole_of(name)} & kept or _NUMBERED.fullmatch(name)):
                checks.warn(
                    f"Some names in adata.obs[{column!r}], such as {name!r}, are replaced by the "
                    "labels of the new clusters. To keep names, write to another column with "
                    f"{option('key_added')}."
                )
                return


def _is_ranking_of(column: str, entry: Any) -> bool:
    """Whether an entry of `uns` is a result of `sc.tl.rank_genes_groups` on a column."""
    params = entry.get("params") if isinstance(entry, Mapping) and "names" in entry else None
    return isinstance(params, Mapping) and str(params.get("groupby")) == column


def _renamed(ranking: Mapping[str, Any], renaming: Mapping[str, str]) -> dict[str, Any]:
    def rename(name: Any) -> Any:
        return renaming.get(str(name), name)

    def with_new_names(value: Any) -> Any:
        if isinstance(value, pd.DataFrame):
            return value.rename(columns=rename)
        if isinstance(value, np.ndarray) and value.dtype.names:
            fields = [(rename(name), value.dtype[name]) for name in value.dtype.names]
            return np.rec.fromarrays([value[name] for name in value.dtype.names], np.dtype(fields))
        return value

    params = dict(ranking["params"])
    if params.get("reference", "rest") != "rest":
        params["reference"] = rename(params["reference"])
    return {name: with_new_names(value) for name, value in ranking.items()} | {"params": params}
