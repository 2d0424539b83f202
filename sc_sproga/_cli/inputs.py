"""From the command's inputs to one AnnData of cells."""

from collections.abc import Mapping
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

from anndata import AnnData

from .._adata.matrix.expression import Expression
from .._io import limits
from .._io.annotations import listing
from .._io.read import check_flags_used, read_input, unsuited_flags
from .._io.study.joining import join_samples
from ..core.genes.values import Values
from .cells import keep_cells
from .journal import Journal


class Study(NamedTuple):
    adata: AnnData
    values: Values
    is_whole: bool
    """Whether nothing of the input was left out."""


def read_study(
    samples: Mapping[str, Path],
    flags: dict[str, Any],
    least: tuple[float | None, int | None],
    use_rep: str | None,
    journal: Journal,
) -> Study:
    """`flags` are for the readers, and `least` are `--min-counts` and `--min-genes`."""
    if len(samples) == 1:
        return _read_one(next(iter(samples.values())), flags, least, journal, None)
    parts: dict[str, Study] = {}
    unused = {name for name, value in flags.items() if value is not None}
    for name, path in samples.items():
        journal.subject = f"{path}: "
        n_cells = sum(part.adata.n_obs for part in parts.values())
        with limits.after(n_cells, sum(part.values.n_nonzero for part in parts.values())):
            parts[name] = _read_one(path, flags, least, journal, unused)
        journal.subject = ""
    _check_alike(parts, samples)
    check_flags_used(unused, "any of these inputs")

    cells, titles = (
        {name: part.adata for name, part in parts.items()},
        {n: str(p) for n, p in samples.items()},
    )
    values = reduce(Values.plus, (part.values for part in parts.values()))
    parts.clear()
    with journal.collecting() as notes:
        adata = join_samples(cells, titles, None if use_rep == "X" else use_rep, notes)
    journal.say(f"Joined {adata.n_obs:,} cells of {len(samples):,} samples: {listing(samples)}.")
    return Study(adata, values, is_whole=False)


def _read_one(
    path: Path,
    flags: dict[str, Any],
    least: tuple[float | None, int | None],
    journal: Journal,
    unused: set[str] | None,
) -> Study:
    """In a study, a flag need only suit some input, and is then struck from `unused`."""
    adata, kind, notes, n_empty = read_input(path, is_one_of_many=unused is not None, **flags)
    if unused is not None:
        unused &= unsuited_flags(kind)
    journal.say(*notes)
    n_read = adata.n_obs
    if n_read < 2:
        raise ValueError(
            f"At least two cells are needed, but the input has {n_read} with any counts. "
            "Check that it is the right file."
        )
    values = Expression.of(adata, None).values
    with journal.collecting() as notes:
        adata = keep_cells(adata, values, n_empty, *least, notes)
    source = "" if journal.subject else f" from {path}"
    journal.say(f"Read {adata.n_obs:,} cells and {adata.n_vars:,} genes{source} ({kind}).")
    if adata.n_obs < n_read:
        values = Expression.of(adata, None).values
    return Study(adata, values, adata.n_obs == n_read and not flags["feature_type"])


def _check_alike(parts: Mapping[str, Study], paths: Mapping[str, Path]) -> None:
    (first, one), *others = ((paths[name], part.values) for name, part in parts.items())
    for path, other in others:
        if other.needs_logarithms != one.needs_logarithms:
            raise ValueError(
                f"{path} holds {other.description}, but {first} holds {one.description}, so they "
                "cannot be clustered together. Pass the counts of both."
            )
