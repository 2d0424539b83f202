"""The tables and pictures of each section of the report."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._adata.slots import lookup
from .._groups.samples import labels_of
from .._result.colors import colors_of
from .._result.schema import is_result
from ..core.genes.presence import count_pairs
from ..core.thresholds import LEAST_TOUCH
from ..get._abundance import LEVEL
from ..get._clusters import describe_clusters, spread_over
from ..pl._colouring import Colouring
from . import pictures
from .analysis import Analysis, Family
from .layout import map_of, map_of_lineage

_MOST_SAMPLES_IN_TABLE = 60
_N_MARKERS = 6


def sections(
    analysis: Analysis, by: Sequence[str], symbols: str | None, basis: str | None
) -> dict[str, Any]:
    """A section that does not apply is `None`."""
    stored, grouping, shares = analysis.stored, analysis.grouping, analysis.shares
    palette = colors_of(grouping.adata, grouping.column)
    colors = [palette[name] for name in grouping.names]
    title = "Clusters" if is_result(grouping.adata, grouping.column) else grouping.column
    clusters = Colouring(title, grouping.codes, grouping.names, colors)
    samples = _colouring(analysis, analysis.sample_column)
    conditions = _colouring(analysis, shares and shares.design.column)
    layout = map_of(analysis, basis)
    maps = [pictures.coloured_map(layout, clusters, "auto", "The cells, by cluster")]
    if analysis.parents and (lineages := _colouring(analysis, analysis.parents.column)):
        lineages = lineages._replace(title="Lineages")
        maps.insert(0, pictures.coloured_map(layout, lineages, "auto", "The cells, by lineage"))
    for colouring, noun in ((samples, "sample"), (conditions, "condition")):
        if colouring is not None:
            place = "right margin" if len(colouring.names) <= _MOST_SAMPLES_IN_TABLE else "none"
            maps.append(pictures.coloured_map(layout, colouring, place, f"The cells, by {noun}"))
    by = list(dict.fromkeys([*filter(None, [analysis.sample_column]), *by]))
    has_several = len(grouping.names) > 1
    return {
        "maps": maps,
        "map_caption": layout.caption,
        "clusters": _clusters(analysis, colors, by) if has_several else None,
        "families": [_family(family, clusters) for family in analysis.families],
        "conditions": _conditions(analysis),
        "samples": samples and _samples(analysis, clusters, samples),
        "quality": _quality(analysis, samples),
        "tree": pictures.tree(stored, by, symbols, analysis.flags)
        if stored is not None and len(stored.clusters.names) > 1
        else None,
    }


def _colouring(analysis: Analysis, column: str | None) -> Colouring | None:
    if column is None:
        return None
    labels, palette = (
        labels_of(analysis.grouping, column),
        colors_of(analysis.grouping.adata, column),
    )
    names = [*labels.categories, "(none)"][: len(labels.categories) + labels.isna().any()]
    codes = np.where(labels.codes < 0, len(names) - 1, labels.codes.astype(np.int64))
    return Colouring(column, codes, names, [palette.get(name, "#999999") for name in names])


def _clusters(analysis: Analysis, colors: list[str], by: Sequence[str]) -> dict[str, Any]:
    grouping, shares = analysis.grouping, analysis.shares
    table = describe_clusters(analysis.markers, analysis.levels, _N_MARKERS).reset_index()
    table = table.assign(color=colors, stability=analysis.stability)
    is_touching = (table["verdict"] == "distinct") & (table["contact"] >= LEAST_TOUCH)
    table["verdict"] = table["verdict"].mask(is_touching, "distinct, but touching")
    rows = table.assign(flags=analysis.flags.of_groups, place=table.index).to_dict("records")
    return {
        "rows": _under_parents(rows, analysis.families),
        # A condition's share of pooled cells would read as a finding, and has its own section.
        "spreads": {
            name: spread_over(grouping, lookup(grouping.adata, "obs", name, "by"), name)
            for name in by
            if shares is None or name != shares.design.column
        },
        "kinds": {flag.kind for flags in analysis.flags.of_groups for flag in flags},
        "has_sampled_stability": analysis.has_sampled_stability,
        "dot_plots": list(pictures.dot_plots(analysis.markers)),
    }


def _under_parents(rows: list[dict[str, Any]], families: list[Family]) -> list[dict[str, Any]]:
    """Subtypes follow one another where the first of their lineage stood, and name it."""
    paths: list[list[Family]] = [[] for _ in rows]
    for family in families:
        for group in family.groups:
            paths[group].append(family)
        for place in np.searchsorted(family.groups, family.subtypes):
            group = family.groups[place]
            parent = " › ".join(each.name for each in paths[group])
            rows[group] |= {"parent": parent, "own": family.markers.text(place, _N_MARKERS)}
    # The subtypes of a subtype follow its siblings, so that no heading comes twice.
    keys = [
        (*([family.groups[0] for family in path] or [group]), -1, group)
        for group, path in enumerate(paths)
    ]
    return [{"parent": None} | rows[key[-1]] for key in sorted(keys)]


def _family(family: Family, clusters: Colouring) -> dict[str, Any]:
    drawn, caption = list(pictures.dot_plots(family.markers)), ""
    if (lineage := family.lineage) is not None:
        names, colors = (
            [of[group] for group in lineage.groups] for of in (clusters.names, clusters.colors)
        )
        colouring = Colouring(family.name, lineage.labels, names, colors)
        layout = map_of_lineage(lineage)
        picture = pictures.coloured_map(layout, colouring, "auto", "A lineage's cells, by subtype")
        drawn, caption = [picture, *drawn], layout.caption
    n_cells = int(np.isin(clusters.codes, family.groups).sum())
    return {"name": family.name, "n_cells": n_cells, "caption": caption, "pictures": drawn}


def _conditions(analysis: Analysis) -> list[dict[str, Any]]:
    return [
        {
            "noun": noun,
            "picture": pictures.abundance(shares),
            "rows": table.assign(differs=table["pval_adj"] < LEVEL).to_dict("records"),
        }
        for noun, shares, table in analysis.comparisons
    ]


def _order_and_conditions(analysis: Analysis, samples: Colouring) -> tuple[np.ndarray, list[str]]:
    """The samples grouped by condition, and the condition of each in that order, if known."""
    if analysis.shares is None:
        return np.arange(len(samples.names)), []
    conditions = analysis.shares.design.conditions
    order = np.argsort(conditions.codes, kind="stable")
    return order, list(conditions[order])


def _samples(analysis: Analysis, clusters: Colouring, samples: Colouring) -> dict[str, Any]:
    order, conditions = _order_and_conditions(analysis, samples)
    counts = count_pairs(clusters.codes, samples.codes, len(samples.names))[:, order]
    names = [samples.names[sample] for sample in order]
    titles = [f"{c}: {name}" for c, name in zip(conditions, names, strict=False)] or names
    fits = len(names) <= _MOST_SAMPLES_IN_TABLE
    return {
        "names": names,
        "conditions": conditions,
        "picture": pictures.shares(counts, clusters, titles),
        "shares": zip(clusters.names, counts / counts.sum(axis=0), strict=True) if fits else None,
    }


def _quality(analysis: Analysis, samples: Colouring | None) -> dict[str, Any]:
    health = analysis.flags.health
    fewest, highest = health.limits
    rows: list[dict[str, Any]] = []
    if samples is not None:
        order, conditions = _order_and_conditions(analysis, samples)
        table = health.by(samples.codes).assign(
            name=samples.names, n_cells=np.bincount(samples.codes)
        )
        rows = table.iloc[order].assign(condition=conditions or "").to_dict("records")
    whole: pd.Series = health.by(np.zeros_like(analysis.grouping.codes)).iloc[0]
    return {"rows": rows, "whole": whole.to_dict(), "fewest": fewest, "highest": highest}
