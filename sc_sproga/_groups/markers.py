"""The ranking of all genes for each group of a column."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Self, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.matrix.expression import Expression, gene_names
from .._adata.matrix.values import Contents, describe, holding_raw, richest_logarithms
from .._adata.slots import table_of
from ..core import checks
from ..core.genes.markers import Profiles, above_background, profiles_of
from ..core.genes.sums import GeneSums
from ..core.genes.values import ABOVE_ALL_LOGARITHMS
from ..core.machine.threads import map_blocks
from .grouping import Grouping, batches_for_markers

RankBy: TypeAlias = Literal["score", "specificity"]

DEFAULT_N_MARKERS = 10
_PSEUDOCOUNT = 1e-9  # Scanpy's


@dataclass(frozen=True)
class Markers:
    grouping: Grouping
    expression: Expression
    gene_names: np.ndarray
    var: pd.DataFrame
    profiles: Profiles
    contents: Contents
    batch_columns: list[str]
    """The columns of `batch_key`, else the run's batch columns."""
    listed: list[int]
    """The groups whose markers are wanted."""
    excluded: np.ndarray | None = None
    """A mask of the genes that are not to be ranked."""

    @classmethod
    def of(
        cls,
        grouping: Grouping,
        gene_symbols: str | None = None,
        layer: str | None = None,
        use_raw: bool | None = None,
        batch_key: Any = None,
        groups: Any = "all",
        reference: Any = "rest",
    ) -> Self:
        """One pass over the matrix, and one more for any batches."""
        grouping, listed, compared = _comparison(grouping, groups, reference)
        adata, cells = grouping.adata, grouping.cells
        if layer is None and not use_raw and grouping.own_result is not None:
            layer = grouping.own_result.params.layer
        source = _source(adata, layer, use_raw, gene_symbols)
        names, expression = gene_names(source, gene_symbols), Expression.of(source, layer, cells)
        if source is not adata:
            expression = replace(expression, name="adata.raw.X")
        batches, columns = batches_for_markers(grouping, batch_key)
        expression = replace(expression, batches=batches if batches.any() else None)
        sums = expression.plain_sums(grouping.codes, describe=True)
        contents, run = describe(source, layer, sums.values), grouping.own_result
        has_negative_values = contents.values.lowest < 0
        if contents.needs_logarithms and run is not None and source is adata:
            # A feature that the run left out, such as a cytometer's time, may be on another scale.
            of_run = describe(adata, layer, run.candidates.values_of_genes())
            contents = of_run if contents.values.n_fractional and of_run.base else contents
        if contents.needs_logarithms:
            checks.warn(
                f"{expression.name} is not logarithmised, so depth will dominate the markers. Run "
                "sc_sproga.pp.prepare first, or pass a layer that is."
            )
        adjusted = expression.within_batches(sums, grouping.codes)
        profiles = profiles_of(sums, adjusted, compared, has_negative_values=has_negative_values)
        var = table_of(source, "var")
        return cls(grouping, expression, names, var, profiles, contents, columns, listed)

    @property
    def sums(self) -> GeneSums:
        return self.profiles.sums

    def without(self, excluded: np.ndarray) -> Self:
        if excluded.all():
            raise ValueError("exclude leaves no gene to rank. Narrow it.")
        return replace(self, excluded=excluded)

    def ranked(
        self, cluster: int, count: int | None, rank_by: RankBy = "specificity"
    ) -> np.ndarray:
        """The columns of the cluster's first genes. Ties are not left to rounding errors."""
        values = np.array(self._measure(rank_by)[cluster])
        is_ranked = np.ones(len(values), bool) if self.excluded is None else ~self.excluded
        if count is not None and count < is_ranked.sum():  # only these can be first after rounding
            is_ranked &= values >= np.partition(values[is_ranked], -count)[-count] - 2e-9
        genes = np.flatnonzero(is_ranked)
        return genes[np.argsort(-values[genes].round(9), kind="stable")[:count]]

    def _measure(self, rank_by: RankBy) -> np.ndarray:
        return self.profiles.scores if rank_by == "score" else self.profiles.specificity

    def best(self, cluster: int, count: int) -> np.ndarray:
        """The most specific genes, as far as they are higher in the cluster than elsewhere."""
        genes = self.ranked(cluster, count)
        return genes[self.profiles.specificity[cluster, genes] > 1e-9]

    def best_of_sides(self, left: np.ndarray, right: np.ndarray, count: int) -> list[np.ndarray]:
        """The `best` genes of the clusters `left` against the clusters `right`, and the reverse."""
        sides = replace(self, profiles=self.profiles.of_two_sides(left, right))
        return [sides.best(side, count) for side in (0, 1)]

    def relative_means(self, genes: np.ndarray) -> np.ndarray:
        """For colours: the clusters' means, as shares of each gene's highest mean."""
        levels = above_background(self.profiles.means_of(genes))
        return np.asarray(levels / np.where(levels.any(axis=0), levels.max(axis=0), 1))

    def shown(self, order: np.ndarray, count: int) -> list[np.ndarray]:
        """For plots, the `best` genes of each cluster in `order`, none of them twice."""
        best = {cluster: self.best(cluster, count) for cluster in order if cluster in self.listed}
        owners: dict[int, int] = {}
        for place in range(count - 1, -1, -1):  # a gene goes where it ranks highest
            owners |= {genes[place]: owner for owner, genes in best.items() if place < len(genes)}
        return [genes[[owners[gene] == owner for gene in genes]] for owner, genes in best.items()]

    def text(self, cluster: int, count: int) -> str:
        return ", ".join(map(str, self.gene_names[self.best(cluster, count)]))

    def table(self, count: int | None, rank_by: RankBy) -> pd.DataFrame:
        totals, counted = self.profiles.totals, self.profiles.reference
        n_positive, sizes, listed = self.sums.n_positive, self.sums.sizes, self.listed
        n_genes = self._measure(rank_by).shape[1]  # makes the table before threads ask for it
        rankings = map_blocks(
            lambda some: [self.ranked(cluster, count, rank_by) for cluster in listed[some]],
            len(listed),
            n_genes,
        )
        genes = np.concatenate([ranking for some in rankings for ranking in some])
        clusters = np.repeat(listed, len(genes) // len(listed))
        size, own = sizes[clusters], counted[clusters]
        inside, positive = totals[clusters, genes], n_positive[clusters, genes]
        n_others = np.maximum(sizes @ counted - own * size, 1)
        all_totals, all_positive = (counted @ totals)[genes], (counted @ n_positive)[genes]
        outside = (all_totals - own * inside) / n_others
        columns = {
            "cluster": np.array(self.grouping.names, object)[clusters],
            "gene": self.gene_names[genes],
            "score": self.profiles.scores[clusters, genes],
            "logfoldchange": self._log_fold_change(inside / size, outside),
            "share_inside": positive / size,
            "share_outside": (all_positive - own * positive) / n_others,
        }
        return pd.DataFrame(columns)

    def warn_if_not_of_counts(self) -> None:
        """Residuals and scaled genes give no fold changes, which the counts beside them would."""
        if self.contents.kind == "scaled" and (layer := self.contents.counts_layer):
            checks.warn(
                f"{self.expression.name} holds scaled values or residuals, so the fold changes and "
                f"shares are not those of the counts. For those, copy adata.layers[{layer!r}] to "
                "another layer, run sc.pp.normalize_total and sc.pp.log1p on that, and pass it as "
                "layer."
            )

    def _log_fold_change(self, inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
        if self.contents.kind == "scaled":
            return np.asarray((inside - outside) / np.log(2))
        levels = np.maximum([inside, outside], 0)
        if (base := self.contents.base) is not None:
            is_log = levels.max(axis=0, initial=0) <= ABOVE_ALL_LOGARITHMS
            levels[:, is_log] = np.expm1(levels[:, is_log] * np.log(base))
        return np.asarray(np.log2((levels[0] + _PSEUDOCOUNT) / (levels[1] + _PSEUDOCOUNT)))


def _comparison(
    grouping: Grouping, groups: Any, reference: Any
) -> tuple[Grouping, list[int], np.ndarray]:
    """The groups that take part, and `Markers.listed` and `Profiles.reference` among those."""

    def is_given(value: Any, default: str) -> bool:
        return value is not None and not (isinstance(value, str) and value == default)

    listed = grouping.known("groups", groups) if is_given(groups, "all") else grouping.names
    compared = np.ones(len(grouping.names), bool)
    if is_given(reference, "rest"):
        others = grouping.known("reference", reference)
        if not (listed := [name for name in listed if [name] != others]):
            raise ValueError(f"{others[0]!r} is its own reference. Name another group in groups.")
        # The batches' offsets are then fitted to these cells alone, since they differ by type.
        grouping = grouping.only({*listed, *others})
        compared = np.isin(grouping.names, others)
    return grouping, pd.Index(grouping.names).get_indexer(listed).tolist(), compared


def _source(
    adata: AnnData, layer: str | None, use_raw: bool | None, symbols: str | None
) -> AnnData:
    """`adata`, or an object that holds its `raw`."""
    raw = adata.raw
    if use_raw and (raw is None or layer is not None):
        raise ValueError("use_raw=True needs adata.raw, and no layer. Leave one of them out.")
    if raw is None or layer is not None or use_raw is False:
        return adata
    if use_raw:
        return holding_raw(adata)
    return richest_logarithms(adata) if symbols in (None, *raw.var) else adata
