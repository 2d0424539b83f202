"""What each of our plots must show of the result that it draws."""

import numpy as np
import pandas as pd


def check_plot(plot, adata, key="sproga", **options):
    """Draw a plot, and compare what it shows with the result. Returns its axes."""
    ax = plot(adata, key=key, show=False, **options)
    ax.figure.draw_without_rendering()
    sizes = pd.Series(np.asarray(adata.obs[key])).value_counts()  # obs may be lazy
    _CHECKS[plot.__name__](ax, sizes, adata.uns[key])
    return ax


def _words(ax):
    legend = ax.get_legend().texts if ax.get_legend() else []
    return {text.get_text() for text in (*ax.texts, *legend)}


def _embedding(ax, sizes, record):
    assert len(ax.collections[0].get_offsets()) == sizes.sum()
    assert set(sizes.index) <= _words(ax)


def _tree(ax, sizes, record):
    assert {f"{name}  (n = {size:,})" for name, size in sizes.items()} <= _words(ax)
    brackets = [
        line for line in ax.lines if line.get_marker() == "None" and len(line.get_xdata()) == 4
    ]
    assert len(brackets) == len(sizes) - 1
    lengths = np.sort([bar.get_width() for bar in ax.patches])
    # The bar of a tiny cluster is drawn longer, so that it can be seen.
    np.testing.assert_allclose(lengths / lengths[-1], np.sort(sizes) / sizes.max(), atol=0.05)


def _genes(ax, sizes, record):
    rows, genes = ([t.get_text() for t in axis.get_ticklabels()] for axis in (ax.yaxis, ax.xaxis))
    assert sorted(rows) == sorted(sizes.index)
    assert ax.images[0].get_array().shape == (len(rows), len(set(genes)))


def _path(ax, sizes, record):
    trails = np.asarray(record["path"]["trails"])
    starts = np.asarray(ax.collections[len(trails) - 1].get_offsets())
    assert len(starts)
    assert {*map(tuple, starts)} <= {*map(tuple, trails[0].astype(float))}
    assert set(sizes.index) <= _words(ax)


def _grid(ax, sizes, record):
    shown = np.sort(ax.images[0].get_array().compressed())
    np.testing.assert_allclose(shown, np.sort(record["grid"]["gap_statistic"]))


def _convergence(ax, sizes, record):
    is_one_solve = "lam" in record["params"]
    steps = record["solution"]["history"][:, 0] if is_one_solve else record["path"]["lams"][1:]
    np.testing.assert_allclose(ax.lines[0].get_xdata(), steps)


_CHECKS = {
    "embedding": _embedding,
    "tree": _tree,
    "genes": _genes,
    "path": _path,
    "grid": _grid,
    "convergence": _convergence,
}
