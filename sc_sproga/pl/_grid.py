"""`pl.grid`."""

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from .._adata.accessors import takes_accessors
from .._result.read import StoredResult
from ._style import axes_for, finish


@takes_accessors
def grid(
    result: AnnData | pd.DataFrame,
    *,
    key: str = "sproga",
    ax: Axes | None = None,
    show: bool | None = None,
    save: bool | str | None = None,
) -> Axes | None:
    """Show the gap statistic over λ and γ, with the numbers of clusters and genes at each point.

    Parameters
    ----------
    result
        An `AnnData` after :func:`sc_sproga.tl.grid`, or the table that it returned.
    key, ax, show, save
        As in :func:`embedding`.

    Examples
    --------
    >>> points = sc_sproga.datasets.simulate(1)[::6].copy()
    >>> table = sc_sproga.tl.grid(points, n_references=2)
    >>> sc_sproga.pl.grid(points)
    """
    table = result if isinstance(result, pd.DataFrame) else _stored_table(result, key)
    lams, columns = np.unique(table["lam"], return_inverse=True)
    gammas, rows = np.unique(table["gamma"], return_inverse=True)
    values = np.full((len(gammas), len(lams)), np.nan)
    values[rows, columns] = table["gap_statistic"]

    ax = axes_for(ax, 2.0 + 0.62 * len(lams), 1.3 + 0.48 * len(gammas))
    image = ax.imshow(values, cmap="Blues", origin="lower", aspect="auto", interpolation="nearest")
    for x, y, point in zip(columns, rows, table.to_dict("records"), strict=True):
        dark = values[y, x] > 0.4 * np.nanmin(values) + 0.6 * np.nanmax(values)
        text = f"{point['n_clusters']:,}\n{point['n_genes']:,}"
        ax.text(x, y, text, ha="center", va="center", size=8, color="white" if dark else "black")
        if point["chosen"]:
            ax.add_patch(
                Rectangle(
                    (x - 0.5, y - 0.5), 1, 1, fill=False, color="darkorange", lw=2.5, clip_on=False
                )
            )
    ax.set_xticks(range(len(lams)), [f"{lam:.3g}" for lam in lams], size=8)
    ax.set_yticks(range(len(gammas)), [f"{gamma:.3g}" for gamma in gammas], size=8)
    ax.set(xlabel="λ", ylabel="γ")
    ax.set_title("Clusters above, genes below; the chosen point is framed", size=9)
    ax.figure.colorbar(image, ax=ax, label="gap statistic", aspect=18)
    return finish(ax, "grid", show, save)


def _stored_table(adata: AnnData, key: str) -> pd.DataFrame:
    record = StoredResult.open(adata, key).record
    if record.grid is None:
        raise KeyError(f"adata.uns[{key!r}] holds no grid. Run sc_sproga.tl.grid first.")
    return pd.DataFrame(dict(record.grid))
