"""The files that `cluster` writes, and the checks that come before any work."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from anndata import AnnData

from .._io.atomic import check_writable, replacing, write_csv, write_h5ad
from .._io.market.matrix_files import is_matrix_market
from .._io.read import is_zarr
from .journal import Journal, echo
from .maps import add_maps
from .result import Result

_PLOTS = ("embedding", "tree", "path", "convergence", "genes", "abundance")
_OWN_HEADERS = (
    ["cell", "cluster", "attached"],
    ["gene", "score", "selected"],
    ["split", "inside", "lam"],
    ["cluster", "gene", "score"],
    ["cluster", "condition", "share"],
)


class OutputPaths(NamedTuple):
    output: Path
    labels: Path | None
    genes: Path | None
    splits: Path | None
    markers: Path | None
    abundance: Path | None
    report: Path | None
    plots: Path | None

    def check(self, sources: list[Path], side_inputs: list[Path]) -> None:
        """Raise if an output cannot be written, or would overwrite an input or another output.

        The result may replace a single input file, since it holds all of that file's data.
        """
        if self.output.suffix != ".h5ad":
            raise ValueError(
                f"The output is written as .h5ad, so name it that way, not {self.output}."
            )
        tables = [path for path in self[1:-1] if path is not None]  # not the result or the plots
        for path in (self.output, *tables):
            check_writable(path)
        pictures = [self.plots / f"{name}.png" for name in _PLOTS] if self.plots else []
        # Names that differ only in letter case are one file on macOS and Windows.
        taken: set[str] = set()
        for path in (self.output, *tables, *pictures):
            if (name := str(path.resolve()).casefold()) in taken:
                raise ValueError(
                    f"{path} is named twice, and would be overwritten. Pick another name."
                )
            taken.add(name)
            is_lone_source = path is self.output and len(sources) == 1 and sources[0].is_file()
            inputs = side_inputs if is_lone_source else [*sources, *side_inputs]
            check_not_input(path, inputs, is_table=path in tables)
        if self.plots is not None:
            nearest = next(
                path
                for path in (self.plots.resolve(), *self.plots.resolve().parents)
                if path.exists()
            )
            if not nearest.is_dir() or not os.access(nearest, os.W_OK):
                raise ValueError(
                    f"Cannot write to {self.plots}: {nearest} is no folder, or is read-only."
                )

    def write(self, result: Result, journal: Journal, *, umap: bool) -> None:
        """Write the result first. An error in any later file loses only that file."""
        if umap or self.plots is not None or self.report is not None:
            with journal.attempting("a map of the cells", was_asked_for=umap):
                add_maps(result, journal, is_asked_for=umap, with_tsne=self.plots is not None)
        write_h5ad(result.adata, self.output)
        echo(f"Wrote {self.output}.")
        for path, table in (
            (self.labels, result.label_table),
            (self.genes, result.gene_table),
            (self.splits, result.split_table),
            (self.markers, result.marker_table),
            (self.abundance, lambda: result.abundance),
        ):
            if path is not None:
                with journal.attempting(str(path), was_asked_for=True):
                    write_csv(table(), path)
                    echo(f"Wrote {path}.")
        if self.plots is not None:
            _write_plots(result, self.plots, journal)
        if self.report is not None:
            with journal.attempting(str(self.report), was_asked_for=True):
                write_report(result.adata, self.report, key=result.key, gene_symbols=result.symbols)


def is_same_file(a: Path, b: Path) -> bool:
    """Whether two paths are one file, also through a link or in another letter case."""
    return a.samefile(b) if a.exists() and b.exists() else a.resolve() == b.resolve()


def check_not_input(path: Path, inputs: Sequence[Path], *, is_table: bool = False) -> None:
    for source in inputs:
        if is_same_file(path, source):
            raise ValueError(f"{path} is named twice, and would be overwritten. Pick another name.")
        if _is_part_of_input(path, source, is_table=is_table):
            raise ValueError(
                f"{path} is part of the input, and would be overwritten. Write it elsewhere."
            )


def _is_part_of_input(path: Path, source: Path, *, is_table: bool) -> bool:
    """Whether `path` is in a Zarr input, or is a file beside a matrix that we did not write."""
    folder = (source if source.is_dir() else source.parent).resolve()
    is_inside = any(
        is_same_file(above, folder)
        for above in (path.parent, path.resolve(), *path.resolve().parents)
    )
    if source.is_dir() and is_zarr(source):
        return is_inside
    if not (
        is_table and is_inside and path.exists() and (source.is_dir() or is_matrix_market(source))
    ):
        return False
    if path.suffix == ".html":
        return False
    try:
        return list(pd.read_csv(path, nrows=0))[:3] not in _OWN_HEADERS
    except pd.errors.EmptyDataError:
        return False
    except Exception:  # whatever it is, it is no table of ours
        return True


def _write_plots(result: Result, folder: Path, journal: Journal) -> None:
    import matplotlib.pyplot as plt

    from .. import pl

    plt.switch_backend("agg")
    adata, key, symbols = result.adata, result.key, result.symbols
    options: dict[str, dict[str, Any]] = {
        "embedding": {"key": key},
        "tree": {"key": key, "gene_symbols": symbols, "by": result.by},
        "path": {"key": key},
        "convergence": {"key": key},
    }
    if result.can_be_compared:
        options["genes"] = {"key": key, "gene_symbols": symbols}
        if result.condition is not None:
            design = {"condition": result.condition, "sample": result.sample}
            options["abundance"] = {"groupby": key, **design}
    for name, arguments in options.items():
        with journal.attempting(str(path := folder / f"{name}.png"), was_asked_for=True):
            folder.mkdir(parents=True, exist_ok=True)
            getattr(pl, name)(adata, show=False, **arguments)
            save_figure(path)


def write_report(adata: AnnData, path: Path, **options: Any) -> None:
    import matplotlib.pyplot as plt

    from .._report import report

    plt.switch_backend("agg")
    report(adata, path, **options)
    echo(f"Wrote {path}.")


def save_figure(path: Path) -> None:
    import matplotlib.pyplot as plt

    with replacing(path) as temporary:
        plt.savefig(temporary, format=path.suffix[1:] or "png", dpi=200, bbox_inches="tight")
    plt.close()
    echo(f"Wrote {path}.")
