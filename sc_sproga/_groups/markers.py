"""The ranking of all genes for each group of a column."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.matrix.expression import Expression, first_values, gene_names, holding, is_scaled
from .._adata.matrix.values import log_base
from .._adata.slots import loaded, table_of
from ..core import checks
from ..core.genes.markers import Moments, Profiles, profiles_of, sum_moments
from ..core.genes.presence import count_pairs
from ..core.genes.values import ABOVE_ALL_LOGARITHMS
from .grouping import Grouping, batches_for_markers

DEFAULT_N_MARKERS = 10
_PSEUDOCOUNT = 1e-9  # Scanpy's


@dataclass(frozen=True)
class Markers:
    grouping: Grouping
    expression: Expression
    gene_names: np.ndarray
    var: pd.DataFrame
    moments: Moments
    profiles: Profiles
    log_base: float | None
    """That of the values: 1 if they are linear, and `None` if they are scaled."""
    batch_columns: list[str]
    """Those of `batch_key`, else of the run."""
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
    ) -> Self:
        """One pass over the matrix."""
        adata, cells = grouping.adata, grouping.cells
        if layer is None and not use_raw and grouping.own_result is not None:
            layer = grouping.own_result.params.get("layer")
        source = _source(adata, layer, use_raw, gene_symbols)
        names, expression = gene_names(source, gene_symbols), Expression.of(source, layer, cells)
        if source is not adata:
            expression = replace(expression, name="adata.raw.X")
        batches, columns = batches_for_markers(grouping, batch_key)
        counts = count_pairs(grouping.codes, batches, int(batches.max()) + 1)
        function = partial(sum_moments, shape=counts.shape)
        moments = expression.reduced(function, grouping.codes, batches)
        has_no_base = moments.lowest < 0 or (source is adata and not layer and is_scaled(adata))
        base = None if has_no_base else log_base(adata)
        if base and moments.highest > ABOVE_ALL_LOGARITHMS and not _is_aside(grouping, source):
            base = 1
            checks.warn(
                f"{expression.name} is not logarithmised, so depth will dominate the markers. Run "
                "sc_sproga.pp.prepare first, or pass a layer that is."
            )
        profiles = profiles_of(moments, counts)
        return cls(
            grouping, expression, names, table_of(source, "var"), moments, profiles, base, columns
        )

    def without(self, excluded: np.ndarray) -> Self:
        if excluded.all():
            raise ValueError("exclude leaves no gene to rank. Narrow it.")
        return replace(self, excluded=excluded)

    def ranked(self, cluster: int, count: int | None) -> np.ndarray:
        """The columns of the first genes. Ties are not left to rounding errors."""
        keys = -self.profiles.scores[cluster].round(9)
        genes = np.arange(len(keys)) if self.excluded is None else np.flatnonzero(~self.excluded)
        if count is not None and count < len(genes):  # only these can be among the first
            genes = genes[keys[genes] <= np.partition(keys[genes], count)[count]]
        return genes[np.argsort(keys[genes], kind="stable")[:count]]

    def best(self, cluster: int, count: int) -> np.ndarray:
        """Those of `ranked` that are higher in the cluster than elsewhere."""
        genes = self.ranked(cluster, count)
        return genes[self.profiles.scores[cluster, genes] > 1e-9]

    def shown(self, order: np.ndarray, count: int) -> list[np.ndarray]:
        """For plots, the `best` genes of each cluster in `order`, none of them twice."""
        best = {cluster: self.best(cluster, count) for cluster in order}
        owners: dict[int, int] = {}
        for place in range(count - 1, -1, -1):  # a gene goes where it ranks highest
            owners |= {genes[place]: owner for owner, genes in best.items() if place < len(genes)}
        return [genes[[owners[gene] == owner for gene in genes]] for owner, genes in best.items()]

    def text(self, cluster: int, count: int) -> str:
        return ", ".join(map(str, self.gene_names[self.best(cluster, count)]))

    def table(self, count: int | None) -> pd.DataFrame:
        scores, means, n_positive = self.profiles
        sizes, tables = np.bincount(self.grouping.codes), []
        totals, all_positive = sizes @ means, n_positive.sum(axis=0)
        for cluster, (name, size) in enumerate(zip(self.grouping.names, sizes, strict=True)):
            genes, n_others = self.ranked(cluster, count), max(sizes.sum() - size, 1)
            inside, positive = means[cluster, genes], n_positive[cluster, genes]
            outside = (totals[genes] - size * inside) / n_others
            columns = {
                "cluster": name,
                "gene": self.gene_names[genes],
                "score": scores[cluster, genes],
                "logfoldchange": self._log_fold_change(inside, outside),
                "share_inside": positive / size,
                "share_outside": (all_positive[genes] - positive) / n_others,
            }
            tables.append(pd.DataFrame(columns))
        return pd.concat(tables, ignore_index=True)

    def _log_fold_change(self, inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
        if self.log_base is None:
            return np.asarray((inside - outside) / np.log(2))
        levels = np.maximum([inside, outside], 0)
        is_log = (levels.max(axis=0, initial=0) <= ABOVE_ALL_LOGARITHMS) & (self.log_base != 1)
        levels[:, is_log] = np.expm1(levels[:, is_log] * np.log(self.log_base))
        return np.asarray(np.log2((levels[0] + _PSEUDOCOUNT) / (levels[1] + _PSEUDOCOUNT)))


def _source(
    adata: AnnData, layer: str | None, use_raw: bool | None, symbols: str | None
) -> AnnData:
    """`adata`, or an object that holds its `raw`."""
    raw = adata.raw
    if use_raw and (raw is None or layer is not None):
        raise ValueError("use_raw=True needs adata.raw, and no layer. Leave one of them out.")
    if use_raw is None and raw is not None and layer is None and symbols in (None, *raw.var):
        is_poorer = adata.X is None or raw.n_vars > adata.n_vars or is_scaled(adata)
        use_raw = is_poorer and first_values(raw.X).kind == "logarithms"
    return holding(raw.X, loaded(raw.var)) if use_raw else adata


def _is_aside(grouping: Grouping, source: AnnData) -> bool:
    """Whether the run saw only logarithms, and high values are of such as a cytometer's time."""
    run = grouping.own_result
    return (
        run is not None
        and source is grouping.adata
        and not first_values(run.candidates.matrix, run.candidates.genes).needs_logarithms
    )
