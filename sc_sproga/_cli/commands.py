"""What the commands do."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from anndata import AnnData

from .. import pp, tl
from .._adata import history
from .._adata.features import symbol_column
from .._adata.matrix.expression import gene_names
from .._adata.preparation.gene_choice import MARKS
from .._adata.reporting import say
from .._adata.result.evidence import explained_splits
from .._adata.result.read import StoredResult
from .._adata.result.replacing import set_aside_namesakes
from .._adata.result.write import keep_journal
from .._adata.slots import check_destination, lookup
from .._groups.conditions import Design
from .._groups.samples import sample_column, samples_for
from .._io.atomic import check_writable
from .._io.cluster_names import read_cluster_names
from .._io.feature_lists import files_among
from .._io.read import read_input
from .._io.reading import Options
from .._io.study.joining import SAMPLE
from .._io.study.samples import Source, find_samples
from .._read import read
from ..core.clustering import Request
from .journal import Journal, echo
from .outputs import Outputs, check_not_input, is_same_file, save_figure, write_report
from .result import Result, print_summary

_OF_PREPARE = ("min_counts", "min_genes", "max_mito", "keep_receptors", "normalize")


def run_demo(output: Path, journal: Journal) -> None:
    import matplotlib.pyplot as plt
    import scanpy as sc

    from .. import pl

    for path in (output, report := output.with_suffix(".html")):
        check_writable(path)
    plt.switch_backend("agg")
    adata = sc.datasets.pbmc68k_reduced()
    journal.say(f"Clustering the {adata.n_obs} PBMCs that come with Scanpy.")
    tl.sproga(adata, "auto")
    print_summary(Result(adata))
    echo(
        "These are the populations that the data sets apart. For subtypes, go finer with "
        "tl.split or tl.cut."
    )
    pl.embedding(adata, "umap", reference="bulk_labels", show=False)
    save_figure(output)
    write_report(adata, report)


def run_report(
    journal: Journal,
    *,
    source: Path,
    output: Path,
    key: str,
    gene_symbols: str | None,
    by: Sequence[str],
    names: Path | None,
    **options: Any,
) -> None:
    check_writable(output)
    check_not_input(output, [source, *filter(None, [names])])
    adata = read_input(source).adata
    if key not in adata.uns:
        raise ValueError(
            f"{source} holds no result {key!r}. Pass the output of sc-sproga cluster, and with "
            "--key any --key-added of that run."
        )
    if names is not None:
        notes: list[str] = []
        renaming = read_cluster_names(names, StoredResult.open(adata, key).labels.categories, notes)
        say(*notes)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of what could not be saved, and nothing is
            tl.annotate(adata, renaming, key)
    symbols = _symbol_column(adata, gene_symbols, journal)
    write_report(adata, output, key=key, by=by or None, gene_symbols=symbols, **options)


def run_cluster(
    journal: Journal,
    *,
    source: Source,
    more_sources: Sequence[Source],
    metadata: Path | None,
    join_on: Sequence[str],
    features: Sequence[str],
    exclude: Sequence[str],
    batch_key: Sequence[str],
    gene_symbols: str | None,
    by: Sequence[str],
    condition: str | None,
    **arguments: Any,
) -> None:
    """The other `arguments` are the fields of `Outputs`, and those of the three steps."""
    outputs = Outputs(*(arguments.pop(name) for name in Outputs._fields))
    of_read = {name: arguments.pop(name) for name in Options._fields}
    of_prepare = {name: arguments.pop(name) for name in _OF_PREPARE}
    key, use_rep, batches = arguments["key_added"], arguments["use_rep"], list(batch_key) or None
    samples = find_samples([source, *more_sources])
    paths = list(samples.values())
    Request.checked(arguments["resolution"], arguments["n_clusters"], None, None)
    check_destination(None, key)
    outputs.check(paths, [*filter(None, [metadata]), *files_among([*features, *exclude])])
    if outputs.abundance and condition is None:
        raise ValueError("--abundance compares conditions. Name their column with --condition.")

    inputs = paths[0] if len(paths) == 1 and isinstance(source, Path) else samples
    adata = read(inputs, metadata=metadata, join_on=join_on or None, use_rep=use_rep, **of_read)
    for flag, columns in (("--by", by), ("--batch-key", batch_key)):
        for column in columns:
            lookup(adata, "obs", column, flag)
    symbols = _symbol_column(adata, gene_symbols, journal)

    pp.prepare(
        adata, batch_key=batches, features=features or None, exclude=exclude or None, **of_prepare
    )
    sample = None
    if condition is not None:  # a design that allows no comparison is refused before the work
        sample = samples_for(condition, sample_column(adata, batch_key))
        Design.checked(adata, np.ones(adata.n_obs, bool), condition, sample)
    is_whole = adata.n_obs == history.n_barcodes_read(adata) and not of_read["feature_type"]
    if not is_whole and is_same_file(outputs.output, paths[0]):
        raise ValueError(
            f"Writing over {paths[0]} would lose what was left out. Pick another name for -o."
        )
    # Stored PCs know nothing of these flags, and naming the genes asks for new ones.
    picks_genes = bool(features or (exclude and history.has_excluded_features(adata)))
    if picks_genes and use_rep not in (None, "X"):
        journal.warn("--features and --exclude cannot change the embedding that --use-rep names.")
    for note in set_aside_namesakes(adata, key):
        journal.say(note)
    outputs.check_space(adata)

    tl.sproga(adata, mask_var=MARKS if picks_genes else ..., batch_key=batches, **arguments)
    _check_result(
        StoredResult.open(adata, key), journal, is_uncorrected=len(paths) > 1 and not batch_key
    )
    result = Result(adata, key, symbols, by, condition, sample)
    with journal.attempting("the summary"):
        print_summary(result)
    keep_journal(adata, key, journal.notes, journal.warnings, by, condition)
    outputs.write(result, journal)


def _check_result(stored: StoredResult, journal: Journal, *, is_uncorrected: bool) -> None:
    if stored.tree.n_distinct == 1:
        raise ValueError(
            "All cells are the same in what was clustered: a stored embedding, the genes marked "
            "highly_variable, or the genes that the penalty left. Name another with --use-rep, or "
            "remove that annotation."
        )
    with journal.attempting("the comparison of clusters and samples"):
        if is_uncorrected and (explained := explained_splits(stored, SAMPLE)).any():
            journal.warn(
                f"The samples explain {explained.sum()} of the {len(explained)} main splits, so "
                "some clusters may be samples rather than cell types. If the samples should hold "
                "the same types, pass --batch-key sample."
            )


def _symbol_column(adata: AnnData, given: str | None, journal: Journal) -> str | None:
    """The column of `var` to name genes by: the one given, or a usual one that adds something."""
    if given is not None:
        lookup(adata, "var", given, "--gene-symbols")
        return given
    found = symbol_column(adata.var)
    if found is None or (gene_names(adata, found) == adata.var_names).mean() > 0.5:
        return None
    journal.say(f"Naming genes by var[{found!r}]. --gene-symbols picks another column.")
    return str(found)
