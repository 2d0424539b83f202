"""What the commands do."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import get, pp, tl
from .._adata.features import symbols_to_show
from .._adata.slots import check_destination, free_name, lookup
from .._io.atomic import check_writable
from .._io.feature_lists import files_among
from .._io.read import read_input
from .._io.reading import ReadOptions
from .._io.study.samples import Source, find_samples
from .._io.text import check_encoding
from .._read import read
from .._result.read import StoredResult
from .._result.schema import SLOTS, Record, ReportDefaults, is_result
from ..core import checks
from .explore import write_page
from .journal import Journal, echo
from .outputs import OutputPaths, check_not_input, is_same_file, save_figure, write_report
from .result import Result, print_summary

_PREPARE_ARGUMENTS = ("min_counts", "min_genes", "max_mito", "keep_receptors", "normalize")
# A main split has at least this share of the cells on either side.
_MAIN_SHARE = 0.05
# The samples explain a split if their share in `get.splits` is at least this.
_EXPLAINED_SHARE = 0.75


def run_demo(output: Path, journal: Journal) -> None:
    import matplotlib.pyplot as plt
    import scanpy as sc

    from .. import pl

    report, page = output.with_suffix(".html"), output.with_name(f"{output.stem}_explore.html")
    for path in (output, report, page):
        check_writable(path)
    plt.switch_backend("agg")
    adata = sc.datasets.pbmc68k_reduced()
    journal.say(f"Clustering the {adata.n_obs} PBMCs that come with Scanpy.")
    tl.sproga(adata, "auto")
    print_summary(Result(adata))
    echo(
        "These are the populations that the data sets apart. For subtypes, go finer with "
        "tl.subcluster or tl.cut."
    )
    pl.embedding(adata, "umap", reference="bulk_labels", show=False)
    save_figure(output)
    write_report(adata, report)
    write_page(adata, page, by="bulk_labels", title="700 blood cells")


def run_report(
    journal: Journal,
    *,
    source: Path,
    output: Path,
    key: str,
    gene_symbols: str | None,
    by: Sequence[str],
    names: Path | None,
    exclude: Sequence[str],
    encoding: str | None,
    **options: Any,
) -> None:
    check_encoding(encoding)
    check_writable(output)
    check_not_input(output, [source, *filter(None, [names]), *files_among(exclude)])
    adata = read_input(source, encoding=encoding).adata
    needs_run = options["groupby"] is None or names is not None
    if needs_run and (key not in adata.uns or key not in adata.obs):
        raise ValueError(
            f"{source} holds no result {key!r}. Pass the output of sc-sproga cluster, and with "
            "--key any --key-added of that run. For other labels, name their column with --groupby."
        )
    if names is not None:
        with warnings.catch_warnings():
            # These speak of saving the object, and it is not saved.
            warnings.filterwarnings("ignore", "The name .* has a slash|Removed .* from adata.uns")
            tl.annotate(adata, names, key, encoding=encoding)
    symbols = _symbol_column(adata, gene_symbols, journal)
    options |= {"by": by or None, "exclude": exclude or None, "gene_symbols": symbols}
    write_report(adata, output, key=key, encoding=encoding, **options)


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
    sample: str | None,
    subcluster: bool,
    umap: bool,
    **arguments: Any,
) -> None:
    """The other `arguments` are the output paths, and the options of read, prepare and sproga."""
    outputs = OutputPaths(*(arguments.pop(name) for name in OutputPaths._fields))
    read_arguments = {name: arguments.pop(name) for name in ReadOptions._fields}
    prepare_arguments = {name: arguments.pop(name) for name in _PREPARE_ARGUMENTS}
    key, use_rep, batches = arguments["key_added"], arguments["use_rep"], list(batch_key) or None
    samples = find_samples([source, *more_sources])
    paths = list(samples.values())
    checks.at_most_one(resolution=arguments["resolution"], n_clusters=arguments["n_clusters"])
    if arguments["resolution"] is not None:
        checks.nonnegative_or_auto("resolution", arguments["resolution"])
    check_destination(None, key)
    outputs.check(paths, [*filter(None, [metadata]), *files_among([*features, *exclude])])
    if outputs.abundance and condition is None:
        raise ValueError("--abundance compares conditions. Name their column with --condition.")

    inputs = paths[0] if len(paths) == 1 and isinstance(source, Path) else samples
    adata = read(
        inputs, metadata=metadata, join_on=join_on or None, use_rep=use_rep, **read_arguments
    )
    for flag, columns in (("--by", by), ("--batch-key", batch_key), ("--sample", [sample])):
        for column in filter(None, columns):
            lookup(adata, "obs", column, flag)
    symbols = _symbol_column(adata, gene_symbols, journal)

    n_read = adata.n_obs + int(adata.uns["sproga_read"]["inputs"]["n_empty"].sum())
    prepare_arguments["encoding"] = read_arguments["encoding"]
    prepare_arguments["keep_receptors"] = prepare_arguments["keep_receptors"] or None
    pp.prepare(
        adata,
        batch_key=batches,
        features=features or None,
        exclude=exclude or None,
        **prepare_arguments,
    )
    if condition is not None:  # a design that allows no comparison is refused before the work
        _check_design(adata, condition, sample)
    is_whole = adata.n_obs == n_read and not read_arguments["feature_type"]
    if not is_whole and is_same_file(outputs.output, paths[0]):
        raise ValueError(
            f"Writing over {paths[0]} would lose what was left out. Pick another name for -o."
        )
    # Stored PCs ignore --features and --exclude. Passing mask_var makes tl.sproga compute new PCs.
    picks_genes = bool(
        features or (exclude and len(adata.uns["sproga_prepare"]["genes"]["excluded"]))
    )
    if picks_genes and use_rep not in (None, "X"):
        journal.warn("--features and --exclude cannot change the embedding that --use-rep names.")
    for note in _move_clashing_slots(adata, key):
        journal.say(note)

    mask_var = "highly_variable" if picks_genes else ...
    tl.sproga(adata, mask_var=mask_var, batch_key=batches, **arguments)
    of_run = Record.load(adata, key)
    n_before_edits = len(journal.warnings)
    if of_run.tree.n_distinct == 1:
        raise ValueError(
            "All cells are the same in what was clustered: a stored embedding, the genes marked "
            "highly_variable, or the genes that the penalty left. Name another with --use-rep, or "
            "remove that annotation."
        )
    if subcluster:
        tl.subcluster(adata, key=key)
    result = Result(adata, key, symbols, by, condition, sample)
    if len(paths) > 1 and not batch_key:
        with journal.attempting("the comparison of clusters and samples"):
            _warn_if_samples_explain_splits(result, journal)
    with journal.attempting("the summary"):
        print_summary(result)
    stored = StoredResult.open(adata, key)
    earlier, later = journal.warnings[:n_before_edits], journal.warnings[n_before_edits:]
    adata.uns[key] = stored.changed(
        notes=journal.notes,
        warnings=[text for text in earlier if text not in of_run.cut_warnings],
        cut_warnings=[*stored.record.cut_warnings, *later],
        report=ReportDefaults(by, condition, sample),
    ).record.saved()
    outputs.write(result, journal, umap=umap)


def _check_design(adata: AnnData, condition: str, sample: str | None) -> None:
    """Raise now if the conditions cannot be compared. Two made-up groups stand in for clusters."""
    column, groups = free_name("group", adata.obs), np.arange(adata.n_obs) % 2
    obs = adata.obs.reset_index(drop=True).assign(**{column: pd.Categorical(groups)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        get.abundance(AnnData(obs=obs), condition, sample, column)


def _warn_if_samples_explain_splits(result: Result, journal: Journal) -> None:
    splits = get.splits(result.adata, "sample", result.key, n_genes=0)
    sizes = splits[["n_left", "n_right"]].min(axis=1)
    main = splits[(splits["inside"] == "") & (sizes >= _MAIN_SHARE * result.adata.n_obs)]
    if count := (main["sample"] >= _EXPLAINED_SHARE).sum():
        journal.warn(
            f"The samples explain {count} of the {len(main)} main splits, so some clusters may be "
            "samples rather than cell types. If the samples should hold the same types, pass "
            "--batch-key sample."
        )


def _move_clashing_slots(adata: AnnData, key: str) -> Iterator[str]:
    """Rename the input's slots that a result under `key` would overwrite, unless they are ours."""
    if is_result(adata, key):
        yield f"Replacing the earlier result {key!r}. --key-added keeps it."
        return
    slots = {attribute: ["{}" + suffix for suffix in SLOTS[attribute]] for attribute in SLOTS}
    slots["obs"] += ["{}", "{}_confidence"]
    slots["uns"] = ["{}", "{}_colors", "dendrogram_{}"]
    new_key = free_name(f"{key}_input", {*adata.obs, *adata.uns})
    for attribute, patterns in slots.items():
        mapping = getattr(adata, attribute)
        for pattern in patterns:
            if (name := pattern.format(key)) in mapping:
                new = free_name(pattern.format(new_key), mapping)
                mapping[new] = mapping.pop(name)
                yield f"Moved the input's {attribute}[{name!r}] to {new!r}."


def _symbol_column(adata: AnnData, given: str | None, journal: Journal) -> str | None:
    """The column of `var` to name genes by: the `given` one, or else a column of symbols."""
    if given is not None:
        lookup(adata, "var", given, "--gene-symbols")
        return given
    if (found := symbols_to_show(adata.var)) is None:
        return None
    journal.say(f"Naming genes by var[{found!r}]. --gene-symbols picks another column.")
    return str(found)
