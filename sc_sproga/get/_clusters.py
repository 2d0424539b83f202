"""`get.clusters`."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.accessors import takes_accessors
from .._adata.batches import MOST_NUMBERED_BATCHES
from .._adata.reporting import announced
from .._adata.slots import as_labels, free_name, lookup, without_unused
from .._adata.wording import counted, either
from .._groups.flags import Flags
from .._groups.group_levels import GroupLevels
from .._groups.grouping import Grouping, wants_no_batches
from .._groups.markers import Markers
from ..core import checks

_MOST_VALUES_NAMED = 3


@takes_accessors
def clusters(
    adata: AnnData,
    groupby: str | None = None,
    by: str | Sequence[str] | None = None,
    *,
    stability: bool = False,
    n_genes: int = 5,
    use_rep: str | None = None,
    neighbors_key: str | None = None,
    gene_symbols: str | None = None,
    batch_key: str | Sequence[str] | Literal[False] | None = None,
) -> pd.DataFrame:
    """Say what each cluster is, and how far it can be trusted.

    Parameters
    ----------
    adata
        With normalised, logarithmised values. It needs no result of ours.
    groupby
        A column of labels in `obs`, by default `"sproga"`. Cells without a label are left out.
    by
        Columns of `obs` to describe each cluster by: a sample, a condition, total counts.
    stability
        Whether to cluster ten fixed subsamples again, which takes as long as eight runs.
    n_genes
        How many markers to name.
    use_rep, neighbors_key
        The embedding and the graph to judge on. By default those of the run that made the clusters,
        else of a run with `batch_key`, else those that :func:`sc_sproga.tl.sproga` would take.
    gene_symbols
        A column of `var` to name genes by, in place of `var_names`.
    batch_key
        The batches within which markers are compared, by default those of the run. With `False`
        there are none, and labels that are not the run's own are judged on the uncorrected cells.

    Returns
    -------
    A table with a row for each cluster, indexed by its name.

    `n_cells`, `markers`
        Its size, and the first genes of :func:`markers` with `rank_by="specificity"`.
    `nearest`, `separation`, `verdict`
        The cluster whose mean is nearest, and the evidence against that one, as in :func:`splits`.
        A neighbour that is not distinct comes before any that is. `"distinct"` only says that
        `resolution="auto"` keeps the two apart. It is no proof of a cell type: doublets and dying
        cells are distinct too. A subtype is judged against its siblings, on their own embedding.
    `stability`
        If asked for: the mean Jaccard index with its best match in subsamples of 80%, from 0 to 1.
    One for each of `by`
        For labels, the commonest with their shares, such as "a 62%, b 38%". For measurements, the
        median. It gets the prefix `by_` if its name is one of the above.
    `flags`
        Reasons for doubt, each with its evidence, or nothing. One begins with `doublets`,
        `mitochondrial`, `few genes`, `one gene`, `stripped nuclei`, `one sample`, `groups of
        samples` or `unstable`. A subtype's quality is also compared with its siblings'.
        :doc:`flags` says what innocent thing can raise each.
    `median_counts`, `median_genes`, `median_pct_mito`, `share_damaged`
        Of its cells; and the share that is past the limits of `mitochondrial` or `few genes`. A
        warning says if such cells are spread over clusters without a flag.
    `not_checked`
        The checks that could not be made, and why.
    `contact`
        The share of the smaller cluster's edges that run between it and the nearest. From 0.01 on
        they touch, as the stages of a trajectory do.

    Where a column of `by` has one of these last names, it is ours that gets the prefix `cluster_`.

    Examples
    --------
    >>> table = sc_sproga.get.clusters(adata, by="sample")
    >>> doubtful = table[table["flags"] != ""]
    """
    checks.whole("n_genes", n_genes, 0)
    grouping = Grouping.checked(adata, groupby)
    names = [] if by is None else [by] if isinstance(by, str) else list(by)
    spreads = {name: spread_over(grouping, lookup(adata, "obs", name, "by")) for name in names}
    with announced("describing clusters"):
        markers = Markers.of(grouping, gene_symbols, batch_key=batch_key)
        is_corrected = not wants_no_batches(batch_key)
        levels = GroupLevels.of(grouping, use_rep, neighbors_key, is_corrected=is_corrected)
        table = describe_clusters(markers, levels, n_genes)
        contacts = table.pop("contact")
        measured = levels.stability() if stability else None
        flags = Flags(markers, measured)
    if measured is not None:
        table["stability"] = measured
    for name, values in spreads.items():
        table[f"by_{name}" if name in (*table, "stability") else name] = values
    added = {
        "flags": flags.texts,
        **flags.medians.to_dict("list"),
        "not_checked": flags.not_made_text,
        "contact": contacts,
    }
    for name, column in added.items():
        table[free_name(f"cluster_{name}", table) if name in table else name] = column
    if damage := flags.damage_text:
        remedy = either(
            "Filter them with max_mito and min_genes of pp.prepare.",
            "--max-mito and --min-genes leave them out.",
        )
        checks.warn(f"{damage} {remedy}")
    return table


def describe_clusters(markers: Markers, levels: GroupLevels, n_genes: int) -> pd.DataFrame:
    """The columns that the table and the report share."""
    names, sizes = markers.grouping.names, np.bincount(markers.grouping.codes)
    rows = [
        (
            sizes[group],
            markers.text(group, n_genes),
            names[other],
            verdict.separation,
            verdict.word,
            verdict.conductance,
        )
        for group, (other, verdict) in enumerate(levels.nearest())
    ]
    columns = ["n_cells", "markers", "nearest", "separation", "verdict", "contact"]
    return pd.DataFrame(rows, pd.Index(names, name="cluster"), columns)


def spread_over(grouping: Grouping, column: Any, noun: str | None = None) -> list[Any]:
    """Each group's median of a column, or its commonest labels with their shares.

    A `noun` for the labels asks for words, as in "9% in sample 3, and the rest in 13 others".
    """
    values = pd.Series(column)[grouping.cells]
    is_fractional = values.dtype.kind == "f" and bool((values.dropna() % 1).any())
    if is_fractional or (values.dtype.kind in "iuf" and values.nunique() > MOST_NUMBERED_BATCHES):
        return list(values.astype(float).groupby(grouping.codes).median())
    labels, texts = without_unused(as_labels(values)), []
    for _, codes in pd.Series(labels.codes).groupby(grouping.codes):
        shares = codes[codes >= 0].value_counts(normalize=True).sort_index()
        shares = shares.sort_values(ascending=False, kind="stable")
        named = [(str(labels.categories[code]), share) for code, share in shares.items()]
        named, n_more = named[:_MOST_VALUES_NAMED], len(named) - _MOST_VALUES_NAMED
        if noun is None:
            parts, rest = [f"{name} {share:.0%}" for name, share in named], f"{n_more:,} more"
        else:
            parts = [
                f"{share:.0%} in {f'{noun} ' * name[:1].isdigit()}{name}" for name, share in named
            ]
            rest = f"and the rest in {counted(n_more, 'other')}"
        texts.append(", ".join(parts + [rest] * (n_more > 0)))
    return texts
