"""Which genes may shape the clusters: the marks in `var["highly_variable"]`."""

import re
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ...core import checks
from ...core.genes.blocks import Block
from ...core.genes.rows import least_positive, row_totals, without_logarithms
from ...core.genes.selection import top
from ...core.genes.sums import GeneSums
from ...core.genes.variable import variable_genes
from ..batches import Batches
from ..features import receptor_segments
from ..inputs.options import DEFAULT_N_TOP_GENES
from ..matrix.expression import Expression, gene_mask
from ..matrix.values import Contents, gene_dispersions
from ..slots import Changes, free_name, loaded
from ..wording import listing, option
from .logarithms import Normalisation
from .previous import MARKS, PrepareArguments, PreviousCall, digest

# What flow and mass cytometers record beside the markers.
_OF_THE_INSTRUMENT = re.compile(
    r"time|(event|cell)[ _.]?length|event[ _.]?(#|num\w*)|[fsb]sc([ _.-]\w{1,6}){0,3}|"
    r"center|offset|residual|(bc|bead|mahalanobis)[ _.]?\w*dist|file[ _.]?number",
    re.IGNORECASE,
)
_MOST_CHANNELS = 200
# A cell holds counts of molecules if its total over its lowest value is this near to a whole
# number.
_NEARLY_WHOLE = 0.05


class GivenValues(NamedTuple):
    """Values that genes are judged on as they are, where we have no counts to normalise."""

    expression: Expression
    contents: Contents


ValuesToJudge: TypeAlias = Normalisation | GivenValues


def choose_genes(
    basis: ValuesToJudge,
    arguments: PrepareArguments,
    allowed: np.ndarray,
    batches: Batches | None,
    previous: PreviousCall,
) -> tuple[np.ndarray, Changes, dict[str, Any]]:
    """The mask of chosen genes, the changes to `var`, and the record of the choice."""
    adata, var, are_named = previous.adata, previous.var, arguments.features is not None
    _warn_of_instrument(var.index[allowed])
    column = _column_of_users_marks(previous)
    own = None if column is None else gene_mask(adata, column)
    is_segment = allowed & receptor_segments(var) & (not arguments.keep_receptors and not are_named)
    if is_segment.sum() == allowed.sum():  # a matrix of receptors alone is meant to show clones
        is_segment[:] = False
    usable = allowed & ~is_segment
    if are_named:
        rule, marks = "named", usable
    elif own is not None and (own & usable).any():
        rule, marks, is_segment = "marked", own & usable, is_segment & own
    else:
        rule, marks = _new_marks(basis, arguments, allowed, usable, batches)
    record = {
        "rule": rule,
        "n_chosen": int(marks.sum()),
        "n_batches": len(batches.names) if batches and rule == "variable" else 1,
        "with_states": bool(
            rule == "variable" and marks.sum() > (arguments.n_top_genes or DEFAULT_N_TOP_GENES)
        ),
        "excluded": np.array(var.index[~allowed], object),
        "exclude": np.array(arguments.patterns or [], object),
        "receptor_segments": np.array(var.index[is_segment], object),
        "digest": digest(var.index[marks]),
    }
    changes: Changes = {}
    if MARKS not in var or (marks != gene_mask(adata, MARKS)).any():
        changes["var", MARKS] = marks
    if column == MARKS and changes:
        column = free_name(f"{MARKS}_input", var)
        changes["var", column] = loaded(adata.var[MARKS])
    if column not in (None, MARKS):
        record["moved_to"] = column
    return marks, changes, record


def _column_of_users_marks(previous: PreviousCall) -> str | None:
    genes, column = previous.part("genes"), MARKS
    if previous.has_our_marks:
        column = str(genes.get("moved_to", MARKS))
        if column == MARKS and genes.get("rule") != "marked":
            return None
    return column if column in previous.var else None


def _new_marks(
    basis: ValuesToJudge,
    arguments: PrepareArguments,
    allowed: np.ndarray,
    usable: np.ndarray,
    batches: Batches | None,
) -> tuple[str, np.ndarray]:
    count = arguments.n_top_genes or DEFAULT_N_TOP_GENES
    if usable.sum() <= count:
        return "all", usable
    base, factor, by_cell = None, 1.0, []
    if isinstance(basis, Normalisation):
        expression, by_cell = basis.counts, [1 / basis.divisors]
    else:
        expression, contents = basis
        if contents.kind == "scaled":
            if (scores := gene_dispersions(contents, expression)) is None:
                return "all", usable
            return "variance", top(np.where(usable, scores, -np.inf), count)
        if (base := contents.base) is not None:
            factor = _factor_to_median_total(expression, base, allowed)

    def at_median_total(sums: GeneSums) -> GeneSums:
        return sums._replace(sums=factor * sums.sums, squares=factor**2 * sums.squares)

    everyone = np.zeros(expression.shape[0], np.int64)
    overall = expression.plain_sums(everyone, *by_cell, log_base=base)
    parts = (
        expression.sums_in_parts(batches.codes, *by_cell, log_base=base) if batches else [overall]
    )
    with_states = arguments.n_top_genes is None and batches is not None and len(batches.names) > 1
    marks = variable_genes(
        at_median_total(overall),
        map(at_median_total, parts),
        usable,
        count,
        with_states=with_states,
    )
    return ("variable", marks) if marks.any() else ("all", usable)


def _factor_to_median_total(expression: Expression, base: float, allowed: np.ndarray) -> float:
    """The factor that rescales values from a total of 10,000 or a million to the median total.

    Genes are compared within bins of their mean, so the total would change the choice. A cell's
    lowest value stands for one molecule, which shows how many counts the cell had.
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
