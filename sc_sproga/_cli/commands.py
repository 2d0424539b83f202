"""What the commands do."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np
from anndata import AnnData

from .. import tl
from .._adata.batches import Batches
from .._adata.groups.grouping import Grouping
from .._adata.groups.markers import Markers
from .._adata.matrix.expression import gene_names
from .._adata.result.evidence import explained_splits
from .._adata.result.read import StoredResult
from .._adata.slots import check_destination, lookup
from .._io.annotations import symbol_column
from .._io.atomic import check_writable
from .._io.feature_lists import files_among, read_items
from .._io.read import read_input
from .._io.reading import Options
from .._io.study.joining import SAMPLE
from .._io.study.metadata import add_metadata, read_metadata
from .._io.study.samples import find_samples
from ..core.clustering import Request
from .features import allowed_features
from .inputs import read_study
from .journal import Journal
from .outputs import Outputs, check_not_input, is_same_file, save_figure, write_report
from .preparing import Features, prepare_values, set_aside_namesakes

_MOST_CLUSTERS_LISTED = 50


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
    _print_summary(Markers.of(Grouping.checked(adata, "sproga")))
    click.echo(
        "These are the populations that the data sets apart. For subtypes, go finer with "
        "tl.split or tl.cut."
    )
    pl.embedding(adata, "umap", reference="bulk_labels", show=False)
    save_figure(output)
    write_report(adata, report, "sproga", None)


def run_report(
    journal: Journal, source: Path, output: Path, key: str, gene_symbols: str | None
) -> None:
    check_writable(output)
    check_not_input(output, [source])
    adata = read_input(source).adata
    if key not in adata.uns:
        raise ValueError(
            f"{source} holds no result {key!r}. Pass the output of sc-sproga cluster, and with "
            "--key any --key-added of that run."
        )
    write_report(adata, output, key, _symbol_column(adata, gene_symbols, journal))


def run_cluster(
    journal: Journal,
    *,
    source: Path,
    more_sources: Sequence[Path],
    metadata: Path | None,
    features: Sequence[str],
    exclude: Sequence[str],
    batch_key: Sequence[str],
    normalize: bool | None,
    min_counts: float | None,
    min_genes: int | None,
    gene_symbols: str | None,
    by: Sequence[str],
    **arguments: Any,
) -> None:
    """The other `arguments` are the fields of `Outputs` and `Options`, and those of `tl.sproga`."""
    outputs = Outputs(*(arguments.pop(name) for name in Outputs._fields))
    flags = {name: arguments.pop(name) for name in Options._fields}
    key, samples = arguments["key_added"], find_samples([source, *more_sources])
    Request.checked(arguments["resolution"], arguments["n_clusters"], None, None)
    check_destination(None, key)
    side_inputs = [*filter(None, [metadata]), *files_among([*features, *exclude])]
    outputs.check(list(samples.values()), side_inputs)
    if by and not (outputs.splits or outputs.plots or outputs.report):
        raise ValueError(
            "--by adds to the table of splits and the tree. Pass --splits or --plots too."
        )
    with journal.collecting() as notes:
        table = None if metadata is None else read_metadata(metadata, notes)
        wanted, excluded = read_items(features, notes), read_items(exclude, notes)
    if features and not wanted:
        raise ValueError("--features names no feature. Check that its file is not empty.")

    least = min_counts, min_genes
    adata, values, is_whole = read_study(samples, flags, least, arguments["use_rep"], journal)
    if not is_whole and is_same_file(outputs.output, source):
        raise ValueError(
            f"Writing over {source} would lose what was left out. Pick another name for -o."
        )
    with journal.collecting() as notes:
        if metadata is not None and table is not None:
            add_metadata(adata, table, metadata, samples, notes)
        for column in by:
            lookup(adata, "obs", column, "--by")
        batches = _batch_codes(adata, batch_key)
        allowed = allowed_features(adata.var, wanted, excluded, notes)
        mask = prepare_values(
            adata, values, normalize, Features(allowed, bool(wanted), batches), notes
        )
        notes += set_aside_namesakes(adata, key)
    if mask is not ... and arguments["use_rep"] not in (None, "X"):
        journal.warn("--features and --exclude cannot change the embedding that --use-rep names.")
    symbols = _symbol_column(adata, gene_symbols, journal)
    outputs.check_space(adata)

    tl.sproga(adata, mask_var=mask, batch_key=list(batch_key) or None, **arguments)
    _check_result(
        StoredResult.open(adata, key), journal, is_uncorrected=len(samples) > 1 and not batch_key
    )
    markers = Markers.of(Grouping.checked(adata, key, least=1), symbols)
    _print_summary(markers)
    for name, lines in (("notes", journal.notes), ("warnings", journal.warnings)):
        adata.uns[key][name] = np.array(lines, object)
    outputs.write(markers, symbols, by)


def _batch_codes(adata: AnnData, columns: Sequence[str]) -> np.ndarray | None:
    for column in columns:
        lookup(adata, "obs", column, "--batch-key")
    return Batches.checked(adata, columns, np.ones(adata.n_obs, bool)).codes if columns else None


def _check_result(stored: StoredResult, journal: Journal, *, is_uncorrected: bool) -> None:
    if stored.tree.n_distinct == 1:
        raise ValueError(
            "All cells are the same in what was clustered: a stored embedding, the genes marked "
            "highly_variable, or the genes that the penalty left. Name another with --use-rep, or "
            "remove that annotation."
        )
    if is_uncorrected and (explained := explained_splits(stored, SAMPLE)).any():
        journal.warn(
            f"The samples explain {explained.sum()} of the {len(explained)} main splits, so some "
            "clusters may be samples rather than cell types. If the samples should hold the same "
            "types, pass --batch-key sample."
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


def _print_summary(markers: Markers) -> None:
    grouping = markers.grouping
    adata, key, sizes = grouping.adata, grouping.column, np.bincount(grouping.codes)
    n_selected = adata.var[f"{key}_selected"].sum()
    click.echo(f"{adata.uns[key]['input']['summary']}.")
    click.echo(f"Found {len(sizes):,} clusters, and {n_selected:,} genes that separate them.")
    click.echo("cluster    cells  markers")
    for cluster, name in enumerate(grouping.names[:_MOST_CLUSTERS_LISTED]):
        click.echo(f"{name:>7} {sizes[cluster]:>8,}  {markers.text(cluster, 5)}")
