"""`pp.prepare`."""

from collections.abc import Sequence, Sized
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata import history
from .._adata.accessors import takes_accessors
from .._adata.batches import Batches
from .._adata.features import gene_expression
from .._adata.inputs.embeddings import plain_pcs
from .._adata.inputs.options import DEFAULT_GRAPH_KEY
from .._adata.inputs.stored_graph import StoredGraph
from .._adata.matrix import storage
from .._adata.matrix.expression import gene_mask
from .._adata.preparation.filters import cells_to_keep, with_earlier_filters
from .._adata.preparation.gene_choice import choose_genes
from .._adata.preparation.previous import MARKS, PrepareArguments, PreviousCall, holds
from .._adata.preparation.start import StartingValues, for_later_calls, starting_point, values_from
from .._adata.quality import Quality
from .._adata.reporting import announced, say
from .._adata.slots import Changes, check_anndata, commit, without_none
from .._adata.wording import counted, either, option
from .._io.feature_lists import FeatureList, select_features
from ..core import checks


@takes_accessors
def prepare(
    adata: AnnData,
    *,
    batch_key: str | Sequence[str] | Literal[False] | None = None,
    min_counts: float | None = None,
    min_genes: int | None = None,
    max_mito: float | None = None,
    exclude: FeatureList | Literal[False] | None = None,
    features: FeatureList | Literal[False] | None = None,
    keep_receptors: bool | None = None,
    n_top_genes: int | None = None,
    normalize: bool | None = None,
    encoding: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Go from counts to what :func:`sc_sproga.tl.sproga` wants.

    It measures the cells' quality, filters them as asked, normalises each to the median total,
    takes log(1 + x) and marks variable genes, all as Scanpy's own steps do. Logarithms and scaled
    values are left alone. If anything fails, `adata` stays as it was.

    Call it again after dropping cells: it starts from the counts that it kept. An argument that you
    leave out keeps its earlier value, and `False` or an empty list takes it back. See
    :doc:`preparing`.

    Parameters
    ----------
    adata
        Cells × genes, in memory or with a Dask array as `X`, which stays lazy.
    batch_key
        Columns of `obs` with each cell's sample. Genes are then judged within each sample.
    min_counts, min_genes
        Leave out cells with fewer counts, or with fewer genes.
    max_mito
        Leave out cells with a higher percentage, from 0 to 100, of mitochondrial counts.
    exclude
        Features that must not shape the clusters: names, wildcards such as `"MT-*"`, regular
        expressions such as `"^RP[LS]"`, a file of these, or a mask. They stay in `adata`, but do
        not count towards the total that a cell is normalised by.
    features
        The only features to cluster on, in the same forms. All of them are used. By default
        genes are chosen, and not the antibodies or tags that `var["feature_types"]` shows.
    keep_receptors
        Whether the V, D and J segments of B- and T-cell receptors may be variable genes. They tell
        clones apart, not cell types. Either way they count towards the totals.
    n_top_genes
        How many variable genes to mark, unless you have marked some yourself. By default 2,000;
        with `batch_key` there are more, so that a state is kept that only some samples have.
    normalize
        Whether to normalise and take logarithms. By default for counts, TPM and RPKM.
    encoding
        The encoding of a file given as `exclude` or `features`. By default it is guessed.
    copy
        Whether to return a changed copy, and leave `adata` alone.

    Returns
    -------
    `None`, or with `copy=True` the copy. Sets:

    `X`, `layers["counts"]`, `uns["log1p"]`
        The logarithms, and the values that they came from. If that layer holds other values
        already, these go to `layers["input"]`.
    `obs["total_counts"]`, `obs["n_genes_by_counts"]`, `obs["pct_counts_mt"]`
        As in `sc.pp.calculate_qc_metrics`, over all genes. Your own columns of these names stay.
    `var["highly_variable"]`
        The genes that may shape the clusters. If that differs from marks of your own, those are
        kept as `"highly_variable_input"`.
    `uns["sproga_prepare"]`
        The record of what was done.

    Examples
    --------
    >>> counts = sc_sproga.read("b.h5ad")
    >>> sc_sproga.pp.prepare(counts, min_genes=20, max_mito=20, exclude="^RP[LS]")
    """
    _check_in_reach(adata)
    previous = PreviousCall.of(adata)
    with announced("preparing the cells and genes") as details, checks.noting_warnings() as noted:
        given = _checked(
            previous.var,
            encoding,
            batch_key=batch_key,
            min_counts=min_counts,
            min_genes=min_genes,
            max_mito=max_mito,
            exclude=exclude,
            features=features,
            keep_receptors=keep_receptors,
            n_top_genes=n_top_genes,
            normalize=normalize,
        )
        arguments = _with_remembered(given, _still_possible(given, previous))
        allowed = _allowed_features(previous.var, arguments)
        start = starting_point(previous, allowed, arguments)

        ours = previous.our_columns(start.contents)
        quality = Quality.of(adata, start.contents, outdated=ours)
        keep, filters = cells_to_keep(start.contents, quality, arguments)
        is_of_other_counts = (
            start.state != "ours"
            and start.contents.needs_logarithms
            and "total_counts" in previous.part("quality").get("columns", ())
            and not ("total_counts" in ours and holds(adata, "total_counts", quality.total_counts))
        )
        _warn_of_remembered(given, arguments, start, filters, is_of_other_counts=is_of_other_counts)
        batches = arguments.batch_key and Batches.checked(adata, arguments.batch_key, keep)
        is_new = copy or adata.is_view or not keep.all()
        cells = storage.subset_cells(adata, keep) if is_new else adata
        changes: Changes = {
            ("obs", name): column[keep]
            for name, column in quality.columns().items()
            if name not in adata.obs or (name in ours and not holds(adata, name, column))
        }

        basis, new_values, values = values_from(cells, start, allowed, previous)
        marks, new_marks, genes = choose_genes(basis, arguments, allowed, batches or None, previous)
        if previous.has_unrecorded_batches and given.batch_key is None:
            if _asks_for_other_genes(given, previous) or new_values or not keep.all():
                checks.warn(
                    "Version 0.2 chose the genes within batches, but did not note their column. "
                    f"These were chosen without batches. Pass {option('batch_key')} once more."
                )
            else:
                marks, new_marks, genes = gene_mask(adata, MARKS), {}, dict(previous.part("genes"))
        _warn_if_count_is_passed_over(given, genes)
        changes |= new_values | new_marks

        record = for_later_calls(previous, arguments, start, allowed, marks, changes) | {
            "filters": with_earlier_filters(filters, previous.part("filters"), given),
            "values": values,
            "genes": genes,
            "n_cells_at_first": history.n_cells_at_first(adata),
        }
        is_as_before = bool(previous.record) and keep.all() and not changes
        still_true = previous.record.get("warnings", ()) if is_as_before else ()
        record["warnings"] = np.array(list(dict.fromkeys([*still_true, *noted])), object)
        has_other_batches = arguments.batch_key != previous.arguments.batch_key
        if not is_as_before or has_other_batches or any(value is not None for value in given):
            changes["uns", history.PREPARATION] = record
        if new_values or (new_marks and (MARKS in adata.var or not marks.all())):
            _warn_of_stored_pcs(adata, picks_genes=not allowed.all())
        commit(cells, changes)
        if is_new and not copy:
            adata._init_as_actual(cells)  # as Scanpy's filters do
        say(*history.describe_preparation(record | {"filters": filters}))
        details.append(f"kept {cells.n_obs:,} cells, and marked genes in var[{MARKS!r}]")
        return cells if copy else None


def _check_in_reach(adata: AnnData) -> None:
    check_anndata(adata)
    if adata.isbacked or not (
        adata.X is None or storage.in_memory(adata.X) or storage.is_dask(adata.X)
    ):
        raise ValueError(
            "A backed AnnData cannot be prepared, since X stays in its file. Load it with "
            "adata.to_memory(), or open the file with anndata.experimental.read_lazy, whose Dask "
            "arrays stay lazy."
        )


def _checked(var: pd.DataFrame, encoding: str | None, **arguments: Any) -> PrepareArguments:
    """Check the arguments of this call. An argument that takes back an earlier one is `False`."""
    given = without_none(arguments)
    for name, value in list(given.items()):
        is_empty = isinstance(value, Sized) and not isinstance(value, str) and not len(value)
        if name in ("keep_receptors", "normalize"):
            given[name] = bool(value)
        elif value is False or is_empty:
            given[name] = False
        elif name == "batch_key":
            given[name] = Batches.columns_of(value)
        elif name in ("exclude", "features"):
            given[name], items = select_features(name, value, var, encoding)
            given |= {"patterns": items} if name == "exclude" else {}
        elif name in ("min_genes", "n_top_genes"):
            given[name] = checks.whole(name, value, least=name == "n_top_genes")
        elif checks.nonnegative(name, value) > 100 and name == "max_mito":
            raise ValueError(f"max_mito is a percentage, from 0 to 100, not {value}.")
    if given.get("exclude") is False:
        given["patterns"] = False
    return PrepareArguments(**given)


def _still_possible(given: PrepareArguments, previous: PreviousCall) -> PrepareArguments:
    """The earlier arguments, without a `batch_key` whose column is gone."""
    gone = [name for name in previous.arguments.batch_key or () if name not in previous.adata.obs]
    if not gone or given.batch_key is not None:
        return previous.arguments
    checks.warn(
        f"An earlier call had {option('batch_key', gone[0])}, but that column is gone from "
        f"adata.obs, so genes were chosen without batches. Name others in {option('batch_key')}."
    )
    return previous.arguments._replace(batch_key=None)


def _warn_of_remembered(
    given: PrepareArguments,
    arguments: PrepareArguments,
    start: StartingValues,
    filters: dict[str, Any],
    *,
    is_of_other_counts: bool,
) -> None:
    """Name each argument of an earlier call that changes the outcome of this one anew."""
    effects = {
        name: f"left out {counted(applied['n_cells'], 'cell')}"
        for name, applied in filters.items()
        if applied["n_cells"]
    }
    if arguments.normalize is False and start.contents.needs_logarithms and not start.normalize:
        effects["normalize"] = f"left the {start.contents.description} as they are"
    if is_of_other_counts:
        names = "batch_key", "exclude", "features", "keep_receptors", "n_top_genes"
        effects |= dict.fromkeys(names, "shaped the choice of genes in these new counts")
    for name, effect in effects.items():
        if getattr(given, name) is None and (value := getattr(arguments, name)) is not None:
            shown = option(name) if isinstance(value, np.ndarray) else option(name, value)
            undo = f"{name}={name == 'normalize'}"
            checks.warn(
                f"{shown} is remembered from an earlier call, and {effect}. Pass it again to "
                f"confirm that, or {either(undo, 'start from the first files')} to take it back."
            )


def _with_remembered(given: PrepareArguments, previous: PrepareArguments) -> PrepareArguments:
    # `normalize=True` is not remembered, or a later call could take logarithms twice.
    kept = without_none(previous._replace(normalize=previous.normalize and None)._asdict())
    arguments = kept | without_none(given._asdict())
    return PrepareArguments(
        **{name: v for name, v in arguments.items() if v is not False or name == "normalize"}
    )


def _asks_for_other_genes(given: PrepareArguments, previous: PreviousCall) -> bool:
    asked = given.exclude, given.features, given.keep_receptors, given.n_top_genes
    return (
        any(value is not None for value in asked)
        or previous.has_lost_cells
        or not previous.has_our_marks
    )


def _allowed_features(var: pd.DataFrame, arguments: PrepareArguments) -> np.ndarray:
    """A mask of the features that may shape the clusters."""
    allowed = gene_expression(var) if arguments.features is None else arguments.features
    allowed = allowed if arguments.exclude is None else allowed & ~arguments.exclude
    if len(var) and not allowed.any():
        raise ValueError(
            f"{option('exclude')} leaves no feature to cluster on, or none of {option('features')} "
            "is left. Narrow the one, or name others."
        )
    return allowed


def _warn_if_count_is_passed_over(given: PrepareArguments, genes: dict[str, Any]) -> None:
    reasons = {
        "marked": f"var[{genes.get('moved_to', MARKS)!r}] has your own marks. Delete that column",
        "named": f"{option('features')} names the genes. Pass {option('features', False)}",
    }
    if given.n_top_genes and genes["rule"] in reasons and given.n_top_genes != genes["n_chosen"]:
        checks.warn(
            f"{option('n_top_genes', given.n_top_genes)} has no effect, since "
            f"{reasons[genes['rule']]} to have them chosen anew."
        )


def _warn_of_stored_pcs(adata: AnnData, *, picks_genes: bool) -> None:
    """Warn that stored PCs or graphs are outdated, since a run trusts them as Scanpy does.

    The command computes new PCs when flags choose the genes, so then it needs no warning.
    """
    graphs = StoredGraph.find(adata, "neighbors"), StoredGraph.prepared_at(adata, DEFAULT_GRAPH_KEY)
    remedy = either(
        "Run sc.pp.pca and sc.pp.neighbors again, or pass mask_var='highly_variable' to tl.sproga.",
        "" if picks_genes else "For new PCs, remove them from the input.",
    )
    if remedy and (plain_pcs(adata) or any(graphs)):
        checks.warn(
            "adata holds PCs or a graph from before these values or this choice of genes, and a "
            f"run would cluster on those. {remedy}"
        )
