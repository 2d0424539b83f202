"""The values that a call starts from, their logarithms, and the record for later calls."""

from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData

from ...core import checks
from .. import history
from ..features import feature_types, gene_expression, mitochondrial
from ..matrix.expression import Expression, holding
from ..matrix.values import Contents, describe
from ..slots import Changes, without_none
from ..wording import option
from .gene_choice import GivenValues, ValuesToJudge
from .logarithms import Normalisation, are_equal, check_varies, keeping_counts
from .previous import PrepareArguments, PreviousCall, feature_list


class StartingValues(NamedTuple):
    contents: Contents
    layer: str | None
    """The layer to start from, if the previous call kept the counts there."""
    normalize: bool
    state: str | None
    """What has become of the logarithms of an earlier call, as `PreviousCall.state_of_x` says."""


def starting_point(
    previous: PreviousCall, allowed: np.ndarray, arguments: PrepareArguments
) -> StartingValues:
    def contents_of(adata: AnnData) -> Contents:
        return describe(adata, None, Expression.of(adata, None).only(allowed).values_of_genes())

    adata, layer = previous.adata, previous.layer
    was_normalised = history.layer_of_counts(adata) is not None
    state = previous.state_of_x(is_thorough=True) if was_normalised else None
    if layer is not None and state == "ours":
        if arguments.normalize is False:
            checks.warn(
                f"X holds the logarithms of an earlier call, which {option('normalize')} does not "
                f"undo. For the counts, set adata.X = adata.layers[{layer!r}] first."
            )
        return StartingValues(
            contents_of(holding(adata.layers[layer], previous.var)), layer, True, state
        )
    if layer is not None and state == "changed" and are_equal(adata.layers[layer], adata.X):
        contents = contents_of(holding(adata.X, previous.var))  # without Scanpy's outdated notes
        return StartingValues(contents, layer, arguments.normalize is not False, None)
    contents = contents_of(adata)
    if arguments.normalize is not False and (mixture := contents.describe_mixture("adata.X")):
        raise ValueError(mixture)
    if was_normalised and not contents.needs_logarithms:
        return StartingValues(contents, None, False, state)
    normalize = contents.needs_logarithms if arguments.normalize is None else arguments.normalize
    if normalize and contents.values.lowest < 0:
        raise ValueError(f"Negative values cannot be normalised. Leave out {option('normalize')}.")
    return StartingValues(contents, None, normalize, None)


def values_from(
    cells: AnnData, start: StartingValues, allowed: np.ndarray, previous: PreviousCall
) -> tuple[ValuesToJudge, Changes, dict[str, Any]]:
    """The values to choose genes on, the slots of any new logarithms, and the record."""
    contents, before = start.contents, previous.part("values")
    record: dict[str, Any] = {"kind": contents.kind}
    changes: Changes = {}
    if start.normalize:
        normalisation = Normalisation.of(cells, start.layer, allowed)
        layer, changes = (start.layer, {}) if start.layer else keeping_counts(cells)
        is_same = normalisation.target == before.get("target_sum") and start.state == "ours"
        if not (is_same and (allowed == previous.allowed).all()):
            changes |= {("X", ""): normalisation.logarithms(), ("uns", "log1p"): {"base": None}}
        check_varies(changes.get(("X", ""), cells.X), is_normalised=True)
        record |= {"counts_layer": layer, "target_sum": normalisation.target}
        record |= {"n_cells": cells.n_obs, "n_genes": cells.n_vars}
        record |= {"n_outside_totals": int((~allowed).sum())}
        return normalisation, changes, record

    check_varies(cells.X, is_normalised=False)
    basis: ValuesToJudge = GivenValues(Expression.of(cells, None), contents)
    if start.state == "cut":
        _warn_if_outdated(cells, previous, allowed)
        return basis, changes, dict(before)
    if start.state == "changed" and (kept := previous.layer):
        record["earlier_counts_layer"] = kept
        checks.warn(
            "X has changed since pp.prepare normalised it, so it stays as it is. To start from "
            f"the counts again, set adata.X = adata.layers[{kept!r}] first."
        )
    if (start.state == "changed" or contents.kind == "scaled") and contents.counts_layer:
        basis = Normalisation.of(cells, contents.counts_layer, allowed)
    return basis, changes, record


def _warn_if_outdated(cells: AnnData, previous: PreviousCall, allowed: np.ndarray) -> None:
    """Warn if `X` cannot be normalised again, though the cells or the arguments have changed."""
    mitochondria = previous.mask("mitochondrial")
    is_same = cells.n_obs == previous.part("values").get("n_cells", cells.n_obs)
    is_same &= mitochondria is None or (mitochondria == mitochondrial(previous.var)).all()
    if not is_same or (allowed != previous.allowed).any():
        checks.warn(
            "Genes or the counts have been dropped since pp.prepare normalised the cells, so X and "
            "the columns of quality stay as they are. To renew them, prepare the cells with all "
            "their counts, and drop genes afterwards."
        )


def for_later_calls(
    previous: PreviousCall,
    arguments: PrepareArguments,
    start: StartingValues,
    allowed: np.ndarray,
    marks: np.ndarray,
    changes: Changes,
) -> dict[str, Any]:
    """The part of the record from which a later call learns this call's arguments and slots."""
    var, is_gene = previous.var, gene_expression(previous.var)
    types, written = feature_types(var), previous.part("quality").get("columns", ())
    masks = {
        "exclude": arguments.exclude,
        "features": arguments.features,
        "excluded": ~allowed,
        "marked": marks,
        "mitochondrial": mitochondrial(var),
        "other_types": ~is_gene,
    }
    if start.state == "cut":  # these two describe X and the columns, which have stayed
        masks |= {"excluded": ~previous.allowed, "mitochondrial": previous.mask("mitochondrial")}
    columns = {*map(str, written), *(name for slot, name in changes if slot == "obs")}
    return {
        "n_genes": len(var),
        "wishes": arguments.record(),
        "lists": {name: feature_list(var, mask) for name, mask in without_none(masks).items()},
        "quality": {
            "n_mitochondrial_genes": int(mitochondrial(start.contents.features).sum()),
            "columns": np.array(sorted(columns), object),
            "other_types": np.array([] if types is None else sorted({*types[~is_gene]}), object),
        },
    }
