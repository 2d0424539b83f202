"""Sparse convex clustering of single cells, for Scanpy and for plain arrays."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import datasets, get, pl, pp, tl
    from ._estimator import ConvexClustering
    from ._explore import explore
    from ._read import read
    from ._report import report
    from ._solve import solve, solve_path
    from .core.path.following import Path
    from .core.solve.solution import Solution

__version__ = version("sc-sproga")
__all__ = [
    "ConvexClustering",
    "Path",
    "Solution",
    "datasets",
    "explore",
    "get",
    "pl",
    "pp",
    "read",
    "report",
    "solve",
    "solve_path",
    "tl",
]

# Names load on first use: Scanpy takes seconds to import, and `solve` and `--help` do without it.
_HOMES = {
    "ConvexClustering": "._estimator",
    "Path": ".core.path.following",
    "Solution": ".core.solve.solution",
    "explore": "._explore",
    "read": "._read",
    "report": "._report",
    "solve": "._solve",
    "solve_path": "._solve",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in _HOMES:
            return getattr(import_module(_HOMES[name], __name__), name)
        if name in __all__:
            return import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
