"""`pl.convergence`."""

from collections.abc import Mapping

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from .._adata.accessors import takes_accessors
from .._result.read import StoredResult
from .._result.schema import PathRecord
from ..core.path.following import Path
from ..core.solve.solution import Solution
from ._style import FAINT, axes_for, finish

# Where a gap of exactly zero is drawn.
_FLOOR = 1e-12


@takes_accessors
def convergence(
    result: AnnData | Path | Solution | Mapping[str, Solution],
    *,
    key: str = "sproga",
    ax: Axes | None = None,
    show: bool | None = None,
    save: bool | str | None = None,
) -> Axes | None:
    """Show the duality gap: by iteration for a solve at one λ, or by λ along a path.

    Parameters
    ----------
    result
        An `AnnData` with a result of :func:`sc_sproga.tl.sproga`, what :func:`sc_sproga.solve` or
        :func:`sc_sproga.solve_path` returned, or several solutions by name.
    key, ax, show, save
        As in :func:`embedding`.

    Examples
    --------
    >>> sc_sproga.pl.convergence(adata)
    """
    stored = StoredResult.open(result, key) if isinstance(result, AnnData) else None
    ax = axes_for(ax, 5.4, 3.6)
    if stored is not None:
        if stored.params.lam is not None and stored.record.solution is not None:
            _draw_solves(ax, {stored.params.solver: stored.record.solution.history})
        else:
            _draw_path(ax, stored.record.path)
        ax.axhline(stored.params.tol, color=FAINT, linestyle="--", linewidth=1, label="tol")
    elif isinstance(result, Path):
        _draw_path(ax, result)
    else:
        solutions = {"gap": result} if isinstance(result, Solution) else result
        _draw_solves(ax, {name: solution.history for name, solution in solutions.items()})
    ax.set(yscale="log", ylabel="relative duality gap")
    ax.spines["top"].set_visible(False)
    ax.legend(frameon=False, fontsize=8, ncols=4, loc="lower left", bbox_to_anchor=(0, 1))
    return finish(ax, "convergence", show, save)


def _draw_solves(ax: Axes, histories: Mapping[str, np.ndarray]) -> None:
    for name, history in histories.items():
        ax.plot(history[:, 0], np.maximum(history[:, 1], _FLOOR), marker=".", label=name)
    ax.set_xlabel("iteration")
    ax.spines["right"].set_visible(False)


def _draw_path(ax: Axes, path: Path | PathRecord) -> None:
    solved = path.lams > 0
    lams, gaps, n_iter = path.lams[solved], path.gaps[solved], path.n_iter[solved]
    effort = ax.twinx()
    effort.fill_between(lams, n_iter, step="mid", color=FAINT, alpha=0.3, linewidth=0)
    effort.set(ylabel="iterations (shaded)", ylim=(0, 2.5 * n_iter.max(initial=1)))
    effort.grid(False)
    effort.spines["top"].set_visible(False)
    ax.plot(
        *((lams, np.maximum(gaps, _FLOOR)) if len(lams) else (1, _FLOOR)), marker=".", label="gap"
    )
    ax.set(xscale="log", xlabel="λ")
