"""Which genes may shape the clusters: the marks in `var["highly_variable"]`."""

import re
from collections.abc import Mapping
from functools import partial
from hashlib import sha256
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from ...core import checks
from ...core.genes.blocks import Block
from ...core.genes.markers import Moments, sum_moments
from ...core.genes.rows import least_positive, row_totals, without_logarithms
from ...core.genes.selection import dispersions, top
from ...core.genes.variable import variable_genes
from ..batches import Batches
from ..features import receptor_segments
from ..inputs.options import DEFAULT_N_TOP_GENES
from ..matrix.expression import Expression, gene_mask
from ..slots import Changes, free_name, loaded, table_of
from ..wording import listing, option

MARKS = "highly_variable"
# What flow and mass cytometers record beside the markers.
_OF_THE_INSTRUMENT = re.compile(
    r"time|(event|cell)[ _.]?length|event[ _.]?(#|num\w*)|[fsb]sc([ _.-]\w{1,6}){0,3}|"
    r"center|offset|residual|(bc|bead|mahalanobis)[ _.]?\w*dist|file[ _.]?number",
    re.IGNORECASE,
)
_MOST_CHANNELS = 200
# A total this near to a whole number of the cell's lowest value is a count of molecules.
_NEARLY_WHOLE = 0.05


class Wishes(NamedTuple):
    """What the user asked of the genes."""

    allowed: np.ndarray
    """A mask of those that `features` and `exclude` leave."""
    are_named: bool
    """Whether all of those are to be used, and not only the most variable."""
    patterns: list[str]
    """What `exclude` was given."""
    keep_receptors: bool
    n_top_genes: int
    batches: Batches | None

    @property
    def are_defaults(self) -> bool:
        is_set = self.are_named or self.keep_receptors or self.batches or not self.allowed.all()
        return not is_set and self.n_top_genes == DEFAULT_N_TOP_GENES


class Scale(NamedTuple):
    """What the values that are to be clustered are."""

    log_base: float | None
    """`None` for values that are no logarithms."""
    is_scaled: bool = False
    is_at_median_total: bool = False


def choose_genes(
    adata: AnnData, expression: Expression, scale: Scale, wishes: Wishes, earlier: Mapping[str, Any]
) -> tuple[Changes, dict[str, Any]]:
    """The marks and their record, or nothing if those of an `earlier` call stand."""
    var, allowed = table_of(adata, "var"), wishes.allowed
    _warn_of_instrument(var.index[allowed])
    own, column = None, earlier.get("moved_to", MARKS)
    are_ours = MARKS in var and earlier.get("digest") == digest(var.index[gene_mask(adata, MARKS)])
    if are_ours and wishes.are_defaults:
        return {}, {}
    if not are_ours:
        own = gene_mask(adata, column := MARKS) if MARKS in var else None
    elif column in var and (earlier["rule"] == "marked" or column != MARKS):
        own = gene_mask(adata, column)
    is_segment = allowed & (not wishes.keep_receptors and not wishes.are_named)
    is_segment &= receptor_segments(var)
    if is_segment.sum() == allowed.sum():  # a matrix of receptors alone is meant to show clones
        is_segment[:] = False
    usable = allowed & ~is_segment
    if own is not None and not wishes.are_named and (own & usable).any():
        rule, marks, is_segment = "marked", own & usable, is_segment & own
    else:
        rule, marks = _new_marks(expression, scale, wishes, usable)
    record = {
        "rule": rule,
        "n_chosen": int(marks.sum()),
        "n_batches": len(wishes.batches.names) if wishes.batches and rule == "variable" else 1,
        "excluded": np.array(var.index[~allowed], object),
        "exclude": np.array(wishes.patterns, object),
        "receptor_segments": np.array(var.index[is_segment], object),
        "digest": digest(var.index[marks]),
    }
    changes: Changes = {("var", MARKS): marks}
    if own is not None and column != MARKS:
        record["moved_to"] = str(column)
    elif own is not None and (marks == own).all():
        changes = {}
    elif own is not None:
        record["moved_to"] = free_name(f"{MARKS}_input", var)
        changes["var", str(record["moved_to"])] = loaded(adata.var[MARKS])
    return changes, record


def digest(names: pd.Index) -> str:
    """By which a set of genes is known again, in any order."""
    return sha256("\n".join(sorted(map(str, names))).encode(errors="replace")).hexdigest()[:16]


def _new_marks(
    expression: Expression, scale: Scale, wishes: Wishes, usable: np.ndarray
) -> tuple[str, np.ndarray]:
    if wishes.are_named or usable.sum() <= wishes.n_top_genes:
        return "named" if wishes.are_named else "all", usable
    if scale.is_scaled:
        scores = np.where(usable, dispersions(expression.overall), -np.inf)
        return "variance", top(scores, wishes.n_top_genes)
    batches = wishes.batches.codes if wishes.batches else np.zeros(expression.shape[0], np.int64)
    sizes, base = np.bincount(batches), scale.log_base
    moments = expression.reduced(partial(linear_moments, count=len(sizes), base=base), batches)
    if base is not None and not scale.is_at_median_total:
        factor = _factor_to_median_total(expression, base, wishes.allowed)
        moments = moments._replace(by_cluster=moments.by_cluster * [factor, factor**2, 1])
    marks = variable_genes(moments, sizes, usable, wishes.n_top_genes)
    return ("variable", marks) if marks.any() else ("all", usable)


def linear_moments(
    block: Block, genes: np.ndarray, batches: np.ndarray, *, count: int, base: float | None
) -> Moments:
    """Those of each of `count` groups, after undoing any logarithms to `base`."""
    return sum_moments(block, genes, batches, batches, (count, 1), base)


def _factor_to_median_total(expression: Expression, base: float, allowed: np.ndarray) -> float:
    """What takes values that were normalised to 10,000 or a million to the median total instead.

    Genes are compared within bins of their mean, so the total would change the choice. A cell's
    lowest value stands for one molecule, which shows how deep the cell was.
    """
    totals, units = expression.per_cell(partial(_totals_and_units, base=base, mask=allowed)).T
    totals, units = totals[totals > 0], units[totals > 0]
    molecules = totals / units
    if not len(totals) or np.mean(np.abs(molecules - np.rint(molecules)) < _NEARLY_WHOLE) < 0.5:
        return 1.0
    factor = float(np.median(1 / units))
    return 1.0 if abs(factor - 1) < 1e-3 else factor


def _totals_and_units(block: Block, _: np.ndarray, *, base: float, mask: np.ndarray) -> np.ndarray:
    linear = without_logarithms(block, base)
    return np.column_stack([row_totals(linear, mask)[0], least_positive(linear)])


def _warn_of_instrument(names: pd.Index) -> None:
    found = [name for name in names[:_MOST_CHANNELS] if _OF_THE_INSTRUMENT.fullmatch(name)]
    if found and len(names) <= _MOST_CHANNELS:
        checks.warn(
            f"{listing(found)} look like a cytometer's own measures and no markers. On their "
            "larger scale they can decide the clusters. Leave them out with "
            f"{option('exclude', ','.join(found))}."
        )
