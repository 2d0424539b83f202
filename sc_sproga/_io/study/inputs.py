"""From the paths of samples to one AnnData, and the record of what was read."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._adata import history
from ..._adata.features import LEAST_GENES
from ..._adata.inputs.embeddings import integrated_embeddings, plain_pcs
from ..._adata.matrix.expression import Expression
from ..._adata.matrix.storage import as_block, subset_cells
from ..._adata.matrix.values import Contents, describe, first_rows
from ..._adata.reporting import say
from ..._adata.wording import counted, listing
from ...core import checks
from ...core.genes.rows import row_totals, without_logarithms
from ...core.genes.variable import LEAST_CELLS
from .. import limits
from ..read import check_flags_used, read_input, unsuited_flags
from ..reading import Format, ReadOptions
from .genes import shared_genes
from .joining import BARCODE, SAMPLE, join_samples
from .repeats import refuse_repeated_cells

_SUBLIBRARY = "sublibrary"
_MOST_GENES_RECORDED = 100
# Samples that were each normalised to their own median total seldom differ by a larger factor.
_MOST_RATIO_OF_TOTALS = 3
# A gene that is expressed in this share of a sample's cells may mark a cell type.
_NOTABLE_SHARE = 0.01


class Study(NamedTuple):
    adata: AnnData
    record: dict[str, Any]
    column: str | None
    """The column of `obs` that names each cell's input, if there are several."""


class _SampleInput(NamedTuple):
    adata: AnnData
    contents: Contents
    facts: dict[str, Any]
    notes: list[str]


def read_study(samples: Mapping[str, Path], options: ReadOptions, embedding: str | None) -> Study:
    """Read and join the samples. If there are several, `embedding` is the only embedding kept."""
    parts: dict[str, _SampleInput] = {}
    for name, path in samples.items():
        n_cells = sum(part.adata.n_obs for part in parts.values())
        with limits.after(n_cells, sum(part.contents.values.n_nonzero for part in parts.values())):
            parts[name] = _read_one(name, path, options, is_one_of_many=len(samples) > 1)
    inputs = pd.DataFrame([part.facts for part in parts.values()])
    record: dict[str, Any] = {
        "inputs": {
            name: np.array(column, column.to_numpy().dtype) for name, column in inputs.items()
        },
        "notes": [note for part in parts.values() for note in part.notes],
    }
    if len(parts) == 1:
        return Study(parts.popitem()[1].adata, record, None)
    return _joined(parts, options, embedding, record)


def _joined(
    parts: dict[str, _SampleInput],
    options: ReadOptions,
    embedding: str | None,
    record: dict[str, Any],
) -> Study:
    """Check that the inputs fit together, and join them. `parts` is emptied, to free memory."""
    kinds = [Format(part.facts["format"]) for part in parts.values()]
    given = {name for name, value in options._asdict().items() if value is not None}
    check_flags_used(given.intersection(*map(unsuited_flags, kinds)), "any of these inputs")
    _check_alike(list(parts.values()))
    titles = {name: part.facts["path"] for name, part in parts.items()}
    genes = shared_genes({titles[name]: part.adata.var for name, part in parts.items()})
    _warn_of_other_totals(list(parts.values()), genes.columns)
    _warn_of_lost_genes(list(parts.values()), genes.columns)
    if all(part.contents.kind == "scaled" and "std" in part.adata.var for part in parts.values()):
        pairs = zip(parts.values(), genes.columns, strict=True)  # var['std'] marks scaled values
        genes.var["std"] = np.mean([p.adata.var["std"].to_numpy()[c] for p, c in pairs], axis=0)
    noted = [
        part.adata.uns["log1p"]
        for part in parts.values()
        if "log1p" in part.adata.uns and not part.contents.needs_logarithms
    ]
    # Parse splits the same samples over its sublibraries, and names each cell's sample itself.
    are_sublibraries = set(kinds) == {Format.PARSE} and all(
        SAMPLE in part.adata.obs for part in parts.values()
    )
    cells = {name: part.adata for name, part in parts.items()}
    parts.clear()
    column, notes = _SUBLIBRARY if are_sublibraries else SAMPLE, list[str]()
    adata = join_samples(cells, titles, genes, column, embedding, notes)
    refuse_repeated_cells(
        adata, adata.obs[BARCODE], adata.obs[column].cat.codes.to_numpy(), list(titles.values())
    )
    if noted:
        adata.uns["log1p"] = noted[0]
    record["notes"] += notes
    record["joined"] = {
        "column": column,
        "n_genes": adata.n_vars,
        "n_genes_left_out": len(genes.left_out),
        "genes_left_out": np.array(genes.left_out[:_MOST_GENES_RECORDED], object),
    }
    say(*notes, *history.describe_joining(record))
    return Study(adata, record, column)


@contextmanager
def _about(subject: str) -> Iterator[None]:
    """Say which of several inputs a warning or an error is about."""
    try:
        with checks.warning_about(subject):
            yield
    except (ValueError, TypeError, MemoryError) as error:
        raise type(error)(f"{subject}{error}") from error


def _read_one(name: str, path: Path, options: ReadOptions, *, is_one_of_many: bool) -> _SampleInput:
    subject = f"{path}: " * is_one_of_many
    with checks.warning_about(subject):
        adata, kind, notes, n_empty = read_input(
            path, is_one_of_many=is_one_of_many, **options._asdict()
        )
    notes = [subject + note for note in notes]
    say(*notes)
    with _about(subject):
        if adata.n_obs < 2:
            raise ValueError(
                f"At least two cells are needed, but the input has {adata.n_obs} with any counts. "
                "Check that it is the right file."
            )
        values = Expression.of(adata, None).values_of_genes()
        is_used = row_totals(as_block(adata.X))[1] > 0
        if is_used.sum() < 2:
            raise ValueError(
                f"Only {is_used.sum()} of {adata.n_obs:,} barcodes are left, and two are needed. "
                "The matrix is all zero there; check the file."
            )
        contents = describe(adata, None, values)
        if not is_used.all():
            is_used |= _keeps_empty_cells(contents, int((~is_used).sum()))
    if not is_used.all():
        adata = subset_cells(adata, is_used)
        contents = describe(adata, None, values)
    facts = {
        "sample": name,
        "path": str(path),
        "format": str(kind),
        "n_cells": adata.n_obs,
        "n_genes": adata.n_vars,
        "n_empty": n_empty + int((~is_used).sum()),
    }
    say(*history.describe_input(facts))
    return _SampleInput(adata, contents, facts, notes)


def _keeps_empty_cells(contents: Contents, n_empty: int) -> bool:
    """Whether rows of zeros are cells. Among the counts of a transcriptome they are empty droplets.

    A processed file has been filtered already, and may have been cut down to a few genes.
    """
    adata, is_processed = contents.adata, not contents.needs_logarithms
    has_few_genes = adata.n_vars < LEAST_GENES
    if plain_pcs(adata) or integrated_embeddings(adata) or (is_processed and has_few_genes):
        return True
    if is_processed or has_few_genes:
        checks.warn(
            f"Left out {n_empty:,} of {adata.n_obs:,} cells, which are zero in all "
            f"{adata.n_vars:,} features. They may be real cells, if the file lacks other features."
        )
    return False


def _check_alike(parts: list[_SampleInput]) -> None:
    def scale_of(part: _SampleInput) -> str:
        if part.contents.needs_logarithms:
            return "linear"
        if (base := part.contents.base) is None:
            return part.contents.description
        return f"logarithms to base {'e' if base == np.e else format(base, 'g')}"

    def holds(part: _SampleInput) -> str:
        what = scale_of(part) if part.contents.kind == "logarithms" else part.contents.description
        return f"{part.facts['path']} holds {what}"

    first, *others = parts
    for other in others:
        if scale_of(other) != scale_of(first) and not _both_look_like_cytometry(first, other):
            raise ValueError(
                f"{holds(other)}, but {holds(first)}, so they cannot be clustered together. Pass "
                "the counts of both."
            )


def _warn_of_other_totals(parts: list[_SampleInput], shared: list[np.ndarray]) -> None:
    """Warn if one input was normalised to, say, 10,000 counts a cell and another to a million."""
    totals = {}
    for part, genes in zip(parts, shared, strict=True):
        if (base := part.contents.base) is not None and len(genes) >= LEAST_GENES:
            linear = without_logarithms(first_rows(part.adata.X)[:, genes], base)
            totals[part.facts["path"]] = float(np.median(row_totals(linear)[0]))
    if totals and max(totals.values()) > _MOST_RATIO_OF_TOTALS * min(totals.values()):
        low, *_, high = sorted(totals, key=totals.__getitem__)
        checks.warn(
            f"{low} holds logarithms of cells with a total of about {totals[low]:,.0f}, but {high} "
            f"of {totals[high]:,.0f}, so the clusters may follow the files. Pass the counts of "
            "both."
        )


def _warn_of_lost_genes(parts: list[_SampleInput], shared: list[np.ndarray]) -> None:
    """Warn of expressed genes that are left out because another input does not list them."""
    shares: dict[str, float] = {}
    for part, genes in zip(parts, shared, strict=True):
        adata = part.adata
        if (is_lost := ~np.isin(np.arange(adata.n_vars), genes)).any():
            n_on = Expression.of(adata, None).only(is_lost).overall.n_positive[0]
            for name, count in zip(adata.var_names[is_lost], n_on, strict=True):
                if count >= max(_NOTABLE_SHARE * adata.n_obs, LEAST_CELLS):
                    shares[name] = max(shares.get(name, 0), count / adata.n_obs)
    if shares:
        names = sorted(shares, key=lambda name: (-shares[name], name))
        checks.warn(
            f"Left out {counted(len(names), 'gene')} that some inputs express and others do not "
            f"list: {listing(names, 20)}. If those list only the genes that they detected, join "
            "them with anndata.concat(join='outer', fill_value=0)."
        )


def _both_look_like_cytometry(*pair: _SampleInput) -> bool:
    """Whether both inputs look like cytometry, whose slightly negative values are not scaling."""
    return all(
        not part.contents.needs_logarithms
        and "log1p" not in part.adata.uns
        and "std" not in part.adata.var
        and part.contents.values.total > 0.1 * part.contents.values.n_nonzero
        for part in pair
    )
