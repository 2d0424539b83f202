"""The previous call of `pp.prepare`: its arguments, and which of its slots are unchanged."""

from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._result.schema import DEFAULT_KEY, Record
from ...core.genes.rows import normalised_logarithms, row_totals, without_logarithms
from .. import history
from ..features import mitochondrial, receptor_segments
from ..inputs.options import DEFAULT_N_TOP_GENES
from ..matrix import storage
from ..matrix.expression import gene_mask, holding
from ..matrix.values import Contents, describe, first_rows
from ..quality import COLUMNS, Quality
from ..slots import loaded, table_of, without_none

MARKS = "highly_variable"
_ROWS_AT_ONCE = 10_000
# Logarithms are kept in float32.
_ROUNDING = 2e-5


class PrepareArguments(NamedTuple):
    """The arguments of a call, with `exclude` and `features` as masks."""

    batch_key: list[str] | None = None
    min_counts: float | None = None
    min_genes: int | None = None
    max_mito: float | None = None
    exclude: np.ndarray | None = None
    patterns: list[str] | None = None
    """The names and patterns that were passed as `exclude`."""
    features: np.ndarray | None = None
    keep_receptors: bool | None = None
    n_top_genes: int | None = None
    normalize: bool | None = None

    def record(self) -> dict[str, Any]:
        """The arguments as they are stored. `feature_list` stores the two masks."""
        plain = without_none(self._replace(exclude=None, features=None)._asdict())
        return {
            name: np.array(value, object) if isinstance(value, list) else value
            for name, value in plain.items()
        }


def feature_list(var: pd.DataFrame, mask: np.ndarray) -> dict[str, np.ndarray]:
    """A mask in a form that outlasts the dropping or the renaming of genes."""
    return {"names": np.array(var.index[mask], object), "places": np.flatnonzero(mask)}


def digest(names: pd.Index) -> str:
    """A hash by which a set of genes is recognised, in any order."""
    return sha256("\n".join(sorted(map(str, names))).encode(errors="replace")).hexdigest()[:16]


@dataclass(frozen=True)
class PreviousCall:
    """If there was no previous call, the record is empty."""

    adata: AnnData
    record: history.Record

    @classmethod
    def of(cls, adata: AnnData) -> Self:
        return cls(adata, history.record_of(adata, history.PREPARATION))

    def part(self, name: str) -> history.Record:
        """One part of the record. It may be missing or incomplete after `anndata.concat`."""
        return self.record.get(name, {})  # type: ignore[no-any-return]

    @cached_property
    def var(self) -> pd.DataFrame:
        return table_of(self.adata, "var")

    def mask(self, name: str) -> np.ndarray | None:
        """A stored `feature_list`, as a mask over the present features."""
        if "names" not in (listed := self.part("lists").get(name, {})):
            return None
        names, index = np.asarray(listed["names"], object), self.var.index
        if len(index) == self.record.get("n_genes"):
            places = np.asarray(listed["places"], np.int64)
            is_renamed = not pd.Index(names).isin(index).all()
            if is_renamed or (index[places] == names).all():
                return np.isin(np.arange(len(index)), places)
        return np.asarray(index.isin(names))

    @cached_property
    def allowed(self) -> np.ndarray:
        """The features that counted towards a cell's total."""
        if (excluded := self.mask("excluded")) is None:
            excluded = self.var.index.isin(self.part("genes").get("excluded", ()))
        return np.asarray(~excluded)

    @cached_property
    def arguments(self) -> PrepareArguments:
        if "wishes" not in self.record and "rule" in self.part("genes"):
            return self._arguments_of_version_0_2()
        plain = {name: np.asarray(value).tolist() for name, value in self.part("wishes").items()}
        return PrepareArguments(
            **plain, exclude=self.mask("exclude"), features=self.mask("features")
        )

    def _arguments_of_version_0_2(self) -> PrepareArguments:
        """Infer the arguments from what was done, since version 0.2 did not store them."""
        genes, values, allowed = self.part("genes"), self.part("values"), self.allowed
        rule, count = str(genes["rule"]), int(genes.get("n_chosen", DEFAULT_N_TOP_GENES))
        is_counted = rule in ("variable", "variance") and count != DEFAULT_N_TOP_GENES
        is_counted |= rule == "all" and count > DEFAULT_N_TOP_GENES
        segments = receptor_segments(self.var) & allowed
        is_linear = values.get("kind") in ("counts", "fractional counts", "linear")
        limits = {name: limit.get("limit") for name, limit in self.part("filters").items()}
        return PrepareArguments(
            **limits,
            exclude=None if rule == "named" or allowed.all() else ~allowed,
            patterns=[str(item) for item in genes.get("exclude", ())] or None,
            features=allowed if rule == "named" else None,
            keep_receptors=bool(segments.any() and not len(genes.get("receptor_segments", ()))),
            n_top_genes=count if is_counted else None,
            normalize=False if is_linear and "counts_layer" not in values else None,
        )

    @property
    def has_unrecorded_batches(self) -> bool:
        """Version 0.2 noted how many batches the genes were chosen in, but not their column."""
        n_batches = int(self.part("genes").get("n_batches", 1))
        return n_batches > 1 and self.arguments.batch_key is None

    @property
    def has_lost_cells(self) -> bool:
        """Whether cells have been dropped since, by the records of a run or of earlier steps."""
        adata, run = self.adata, Record.find(self.adata, DEFAULT_KEY)
        filtered = sum(applied.get("n_cells", 0) for applied in self.part("filters").values())
        return adata.n_obs < (
            run.tree.n_cells if run else history.n_cells_at_first(adata) - filtered
        )

    @property
    def has_our_marks(self) -> bool:
        if MARKS not in self.var:
            return False
        marks, ours = gene_mask(self.adata, MARKS), self.mask("marked")
        if ours is None:
            return bool(self.part("genes").get("digest") == digest(self.var.index[marks]))
        return bool((marks == ours).all())

    @property
    def layer(self) -> str | None:
        """The layer in which the call kept the counts, unless that layer has been removed."""
        name = history.layer_of_counts(self.adata)
        return name if name is not None and name in self.adata.layers else None

    def state_of_x(self, *, is_thorough: bool) -> Literal["ours", "cut", "changed"]:
        """Whether `X` still holds the logarithms that the call wrote.

        "ours" means that it does. "cut" means that it does, but genes or the layer of counts have
        been dropped since. Only the first cells are checked, unless the check `is_thorough` and the
        matrices are in memory.
        """
        adata, target = self.adata, self.part("values").get("target_sum")
        if target is None or adata.X is None:
            return "changed"
        matrices = [adata.X, *([adata.layers[self.layer]] if self.layer else [])]
        if not (is_thorough and all(map(storage.in_memory, matrices))):
            matrices = [first_rows(matrix) for matrix in matrices]
        matrices, totals = [storage.as_block(matrix) for matrix in matrices], []
        for first in range(0, matrices[0].shape[0], _ROWS_AT_ONCE):
            logarithms, *counts = (matrix[first : first + _ROWS_AT_ONCE] for matrix in matrices)
            linear = without_logarithms(logarithms, np.e)
            if counts and not _are_logarithms_of(logarithms, row_totals(linear)[0], counts[0]):
                return "changed"
            totals.append(row_totals(linear, self.allowed)[0])
        shares = np.concatenate(totals) / float(target)
        shares = shares[shares != 0]
        if (np.abs(shares - 1) < _ROUNDING).all():
            return "ours" if self.layer else "cut"
        could_be_cut = adata.n_vars < self.part("values").get("n_genes", np.inf)
        is_cut = could_be_cut and shares.min() > 0 and shares.max() < 1 + _ROUNDING
        return "cut" if is_cut and np.ptp(shares) > _ROUNDING else "changed"

    def our_columns(self, contents: Contents) -> list[str]:
        """The quality columns in `obs` that the call wrote, and that the user has not changed."""
        written = self.part("quality").get("columns", COLUMNS if self.part("quality") else ())
        if not (present := [str(name) for name in written if name in self.adata.obs]):
            return []
        if self.layer is not None and contents.adata.X is not self.adata.layers[self.layer]:
            contents = describe(holding(self.adata.layers[self.layer], self.var))
        var = contents.features
        others, mitochondria = (self.mask(name) for name in ("other_types", "mitochondrial"))
        if others is None or mitochondria is None or len(var) != len(self.var):
            had_any = bool(self.part("quality").get("n_mitochondrial_genes"))
            others, mitochondria = np.zeros(len(var), bool), mitochondrial(var) & had_any
        measured = Quality.measured(contents, ~others, mitochondria).columns()
        return [name for name in present if holds(self.adata, name, measured.get(name))]


def holds(adata: AnnData, column: str, values: np.ndarray | None) -> bool:
    """Whether a column of `obs` has these numbers, rounding aside."""
    if values is None or column not in adata.obs:
        return False
    stored = np.asarray(loaded(adata.obs[column]))
    return stored.dtype.kind in "iuf" and np.allclose(stored, values, 1e-6, 0, equal_nan=True)


def _are_logarithms_of(logarithms: Any, totals: np.ndarray, counts: Any) -> bool:
    """Whether `logarithms` equals log1p of `counts`, with each cell scaled to its total."""
    if not np.isfinite(totals).all():
        return False
    of_counts = row_totals(counts)[0]
    divisors = np.divide(of_counts, totals, np.ones(len(totals)), where=of_counts * totals > 0)
    expected = normalised_logarithms(counts, divisors)
    if sparse.issparse(expected) != sparse.issparse(logarithms):
        expected, logarithms = sparse.csr_matrix(expected), sparse.csr_matrix(logarithms)
    return bool(abs(expected - logarithms).max() < 10 * _ROUNDING)
