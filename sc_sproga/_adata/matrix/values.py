"""What a matrix holds: its kind of values, their base, and where its counts are.

`describe` decides that for every step, from all cells.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ...core import checks
from ...core.genes.selection import dispersions
from ...core.genes.values import (
    ABOVE_ALL_LOGARITHMS,
    DESCRIPTIONS,
    LEAST_TELLING,
    Kind,
    Values,
    scales_of_cells,
)
from .. import history
from ..slots import loaded, table_of
from . import storage
from .expression import Expression, holding

FIRST_CELLS = 200
"""Comparing so many rows nearly always settles whether two matrices are equal."""
# Scaled genes have a deviation of 1. Clipping lowers that of rare genes, so only common ones count.
_COMMON_GENES, _DEVIATION_TOLERANCE = 0.9, 0.25
_LEAST_CELLS = 5


@dataclass(frozen=True)
class Contents:
    adata: AnnData
    kind: Kind
    values: Values
    layer: str | None = None

    @property
    def needs_logarithms(self) -> bool:
        return self.kind not in ("logarithms", "scaled")

    @property
    def description(self) -> str:
        return DESCRIPTIONS[self.kind]

    @property
    def base(self) -> float | None:
        """The base of the logarithms. As in Scanpy it is e, unless `uns["log1p"]` has another."""
        if self.kind != "logarithms":
            return None
        noted = loaded(self.adata.uns.get("log1p"))
        base = noted.get("base") if isinstance(noted, Mapping) else None
        return float(np.asarray(base).item() if base is not None and np.size(base) == 1 else np.e)

    @cached_property
    def _of_counts_layer(self) -> "Contents | None":
        names = dict.fromkeys([history.layer_of_counts(self.adata), "counts"])
        layers = (
            describe(self.adata, name) for name in names if name and name in self.adata.layers
        )
        return next((contents for contents in layers if contents.needs_logarithms), None)

    @property
    def counts_layer(self) -> str | None:
        """The layer where `pp.prepare` has kept the counts, or where users usually do."""
        return None if self._of_counts_layer is None else self._of_counts_layer.layer

    @cached_property
    def of_counts(self) -> "Contents | None":
        """The contents of the counts behind `adata.X`: from `X`, a layer or `raw`."""
        adata = self.adata
        if self.needs_logarithms:
            return self
        if (found := self._of_counts_layer) is not None:
            counts = holding(adata.layers[found.layer], loaded(adata.var))
            return replace(found, adata=counts, layer=None)
        if adata.raw is None:
            return None
        raw = describe(holding(adata.raw.X, loaded(adata.raw.var)))  # without notes of logarithms
        return raw if raw.needs_logarithms else None

    @property
    def counts(self) -> AnnData | None:
        """An object whose `X` holds those counts."""
        return None if self.of_counts is None else self.of_counts.adata

    @property
    def features(self) -> pd.DataFrame:
        """The `var` of the counts if there are any, since `raw` may have more genes."""
        return table_of(self.adata if self.counts is None else self.counts, "var")

    def describe_mixture(self, matrix: str) -> str | None:
        """A message if some cells hold counts and others logarithms, as after `anndata.concat`."""
        n_whole = self.values.n_nonzero - self.values.n_fractional
        # In float32, one logarithm in a million is whole by chance.
        if min(n_whole - 1e-4 * self.values.n_nonzero, self.values.n_fractional) < LEAST_TELLING:
            return None
        scales = Expression.of(self.adata, self.layer).per_cell(scales_of_cells)
        n_counts, n_logarithms = scales.sum(axis=0)
        # Odd cells occur in any matrix. In a mixture, nearly all cells are plainly of either kind.
        if min(n_counts, n_logarithms) < _LEAST_CELLS or n_counts + n_logarithms < 0.5 * len(
            scales
        ):
            return None
        return (
            f"In {matrix}, {n_counts:,} cells hold raw counts, but {n_logarithms:,} hold "
            "logarithms or scaled values, so they cannot be clustered together. Pass the counts of "
            "all cells. pp.prepare keeps the counts that it has normalised in layers['counts']."
        )

    def warn_unless_logarithms(self, matrix: str) -> None:
        if mixture := self.describe_mixture(matrix):
            checks.warn(mixture)
        elif self.needs_logarithms:
            checks.warn(
                f"{matrix} looks like {self.description}, so depth and a few abundant genes will "
                "dominate. Run sc_sproga.pp.prepare first, or sc.pp.normalize_total and "
                "sc.pp.log1p."
            )


def describe(adata: AnnData, layer: str | None = None, values: Values | None = None) -> Contents:
    """The contents of `X` or a layer. Unless a pass has found its `values`, this makes one.

    What Scanpy has noted of `X` comes before a guess. But a note outlives its matrix, as after
    `adata.X = counts`, so it must also fit the values.
    """
    values = values or Expression.of(adata, layer).values_of_genes()
    guessed = Contents(adata, values.kind, values, layer)
    if layer is not None or values.lowest < 0 or not values.n_fractional:
        return guessed
    if _is_scaled_without_centring(adata):
        return replace(guessed, kind="scaled")
    if "log1p" in adata.uns and values.highest <= ABOVE_ALL_LOGARITHMS:
        return replace(guessed, kind="logarithms")
    return guessed


def holding_raw(adata: AnnData) -> AnnData:
    """An object whose `X` is `adata.raw.X`. `uns["log1p"]` applies to it, and `var["std"]` not."""
    raw = holding(adata.raw.X, loaded(adata.raw.var).drop(columns="std", errors="ignore"))
    raw.uns = {name: adata.uns[name] for name in ["log1p"] if name in adata.uns}
    return raw


def richest_logarithms(adata: AnnData) -> AnnData:
    """`adata`; or its `raw`, if that holds logarithms while `X` is scaled or has fewer genes."""
    if adata.raw is None:
        return adata
    raw = holding_raw(adata)
    is_poorer = adata.X is None or raw.n_vars > adata.n_vars or describe(adata).kind == "scaled"
    return raw if is_poorer and describe(raw).values.kind == "logarithms" else adata


def first_rows(matrix: Any) -> Any:
    return storage.as_block(loaded(matrix[:FIRST_CELLS]))


def gene_dispersions(contents: Contents, expression: Expression) -> np.ndarray | None:
    """Scores that rank the genes of `expression`, or `None` if scaling has made them all alike.

    Scaled genes rank by their deviation before scaling, which keeps out the noise of rare genes.
    """
    if contents.kind != "scaled":
        return dispersions(expression.overall)
    deviations = _deviations(expression)
    if not _have_unit_deviations(deviations):
        return deviations
    before = _deviations_before_scaling(contents.adata)
    # Scanpy notes a deviation of 1 for a gene that is constant.
    return None if before is None else np.where(deviations > 0, before[expression.genes], 0)


def _deviations(expression: Expression) -> np.ndarray:
    return np.asarray(np.sqrt(expression.overall.total_scatter / (expression.shape[0] - 1)))


def _deviations_before_scaling(adata: AnnData) -> np.ndarray | None:
    """The deviations that `sc.pp.scale` has stored in `var["std"]`."""
    column = np.asarray(loaded(adata.var["std"])) if "std" in adata.var else None
    return column if column is not None and column.dtype.kind == "f" else None


def _is_scaled_without_centring(adata: AnnData) -> bool:
    if (before := _deviations_before_scaling(adata)) is None:
        return False
    now = _deviations(Expression.of(adata, None))
    return _have_unit_deviations(now) and not np.isclose(now, before, rtol=0.02)[now > 0].all()


def _have_unit_deviations(deviations: np.ndarray) -> bool:
    return bool(abs(np.quantile(deviations, _COMMON_GENES) - 1) < _DEVIATION_TOLERANCE)
