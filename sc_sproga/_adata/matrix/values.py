"""What a matrix holds: its kind of values, their base, and where its counts are.

`describe` alone decides that, for every step.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ...core import checks
from ...core.genes.blocks import Block
from ...core.genes.selection import dispersions
from ...core.genes.sums import GeneSums, sum_genes
from ...core.genes.values import ABOVE_ALL_LOGARITHMS, DESCRIPTIONS, Kind, Values
from ...core.genes.variable import LEAST_CELLS, normalised_dispersions
from .. import history
from ..slots import loaded, table_of
from . import storage
from .expression import Expression, holding

FIRST_CELLS = 200
"""So many rows nearly always show the kind of all, and spare a pass over the matrix."""
# Scaling gives a gene the deviation 1. Clipping lowers that of rare genes, so the common are asked.
_COMMON_GENES, _DEVIATION_TOLERANCE = 0.9, 0.25
# What is left of a zero that was scaled in float32, and scaled back.
_ROUNDING = 1e-4


@dataclass(frozen=True)
class Contents:
    adata: AnnData
    kind: Kind
    values: Values

    @property
    def needs_logarithms(self) -> bool:
        return self.kind not in ("logarithms", "scaled")

    @property
    def description(self) -> str:
        return DESCRIPTIONS[self.kind]

    @property
    def base(self) -> float | None:
        """That of logarithms, which as in Scanpy is e unless another is noted."""
        if self.kind != "logarithms":
            return None
        noted = loaded(self.adata.uns.get("log1p"))
        base = noted.get("base") if isinstance(noted, Mapping) else None
        return float(np.asarray(base).item() if base is not None and np.size(base) == 1 else np.e)

    @cached_property
    def counts_layer(self) -> str | None:
        """The layer where `pp.prepare` has kept the counts, or where users usually do."""
        names = history.layer_of_counts(self.adata), "counts"
        present = (name for name in names if name and name in self.adata.layers)
        return next((name for name in present if glance(self.adata, name).needs_logarithms), None)

    @cached_property
    def counts(self) -> AnnData | None:
        """For the contents of `X`: an object whose `X` holds the counts, which may be `raw`."""
        adata = self.adata
        if self.needs_logarithms:
            return adata
        if self.counts_layer is not None:
            return holding(adata.layers[self.counts_layer], loaded(adata.var))
        if adata.raw is None:
            return None
        raw = holding(adata.raw.X, loaded(adata.raw.var))
        return raw if glance(raw).needs_logarithms else None

    @property
    def features(self) -> pd.DataFrame:
        """The `var` of the counts if there are any, since `raw` may have more genes."""
        return table_of(self.adata if self.counts is None else self.counts, "var")

    def warn_unless_logarithms(self, matrix: str) -> None:
        if self.needs_logarithms:
            checks.warn(
                f"{matrix} looks like {self.description}, so depth and a few abundant genes will "
                "dominate. Run sc_sproga.pp.prepare first, or sc.pp.normalize_total and "
                "sc.pp.log1p."
            )


def describe(adata: AnnData, layer: str | None, values: Values | None) -> Contents:
    """The contents of `X` or a layer, from the `values` that a pass has found in it.

    What Scanpy has noted of `X` comes before a guess. But a note outlives its matrix, as after
    `adata.X = counts`, so it must also fit the values.
    """
    assert values is not None
    guessed = Contents(adata, values.kind, values)
    if layer is not None or values.lowest < 0 or not values.n_fractional:
        return guessed
    if _is_scaled_without_centring(adata):
        return replace(guessed, kind="scaled")
    if "log1p" in adata.uns and values.highest <= ABOVE_ALL_LOGARITHMS:
        return replace(guessed, kind="logarithms")
    return guessed


def glance(
    adata: AnnData, layer: str | None = None, genes: np.ndarray | slice = slice(None)
) -> Contents:
    """`describe` from the first cells alone."""
    matrix = adata.X if layer is None else adata.layers[layer]
    return describe(adata, layer, Values.of(first_rows(matrix)[:, genes]))


def first_rows(matrix: Any) -> Any:
    return storage.as_block(loaded(matrix[:FIRST_CELLS]))


def gene_dispersions(contents: Contents, expression: Expression) -> np.ndarray | None:
    """Scores that rank the genes of `expression`, or `None` if scaling has made them all alike.

    Scanpy notes what it has scaled by, so its scaling can be undone.
    """
    scores = dispersions(expression.overall)
    if contents.kind != "scaled":
        return scores
    variances = expression.overall.total_scatter / (expression.shape[0] - 1)
    if not _have_unit_deviations(np.sqrt(variances)):
        return np.asarray(variances)
    means, deviations = (_noted_by_scale(contents.adata, name) for name in ("mean", "std"))
    if means is None or deviations is None:
        return None
    offsets = means * (contents.values.lowest < 0)
    function = partial(_sums_before_scaling, offsets=offsets, deviations=deviations)
    before = expression.fold(function, GeneSums.plus)
    is_seen = (before.n_positive[0] >= LEAST_CELLS) & (before.total_scatter > 0) & (variances > 0)
    variances, scores = before.total_scatter / (expression.shape[0] - 1), np.zeros(len(is_seen))
    scores[is_seen] = normalised_dispersions(before.mean[is_seen], variances[is_seen])
    return np.where(is_seen, scores, -np.inf)


def _sums_before_scaling(
    block: Block, genes: np.ndarray, *, offsets: np.ndarray, deviations: np.ndarray
) -> GeneSums:
    """Those of the normalised counts, from a few rows at a time."""

    def of_rows(first: int) -> GeneSums:
        rows = checks.densified(block[first : first + FIRST_CELLS]) * deviations + offsets
        rows[rows < _ROUNDING] = 0
        return sum_genes(rows, genes, np.zeros(len(rows), np.int64), 1, log_base=np.e)

    return reduce(GeneSums.plus, map(of_rows, range(0, max(block.shape[0], 1), FIRST_CELLS)))


def _noted_by_scale(adata: AnnData, name: str) -> np.ndarray | None:
    """The genes' means or deviations before `sc.pp.scale`."""
    column = np.asarray(loaded(adata.var[name])) if name in adata.var else None
    return column if column is not None and column.dtype.kind == "f" else None


def _is_scaled_without_centring(adata: AnnData) -> bool:
    if (before := _noted_by_scale(adata, "std")) is None:
        return False
    now = np.sqrt(Expression.of(adata, None).overall.total_scatter / (adata.n_obs - 1))
    return _have_unit_deviations(now) and not np.isclose(now, before, rtol=0.02)[now > 0].all()


def _have_unit_deviations(deviations: np.ndarray) -> bool:
    return bool(abs(np.quantile(deviations, _COMMON_GENES) - 1) < _DEVIATION_TOLERANCE)
