"""anndata's accessors, such as `A.obsm["pca"]`, in place of the plain names of slots."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from ..core.machine.blas import single_threaded_blas

P = ParamSpec("P")
T = TypeVar("T")

# The attribute of AnnData in which each argument names something.
_ATTRIBUTES = {
    **dict.fromkeys(["use_rep", "basis"], "obsm"),
    **dict.fromkeys(["mask_var", "gene_symbols"], "var"),
    **dict.fromkeys(["restrict_to", "batch_key", "groupby", "by", "reference", "key"], "obs"),
    **dict.fromkeys(["condition", "sample", "covariates", "split_by"], "obs"),
    "layer": "layers",
    "obsp": "obsp",
    "adjacency": "obsp",
    "neighbors_key": "uns",
    "genes": "gene",
    "key_added": "any",
}


def takes_accessors(function: Callable[P, T]) -> Callable[P, T]:
    """Let a public function see only plain names, and run it with BLAS on one thread."""
    signature = inspect.signature(function)

    @wraps(function)
    @single_threaded_blas
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        if not any(map(_holds_accessor, (*arguments, *options.values()))):
            return function(*arguments, **options)
        given = signature.bind(*arguments, **options).arguments
        for name in given.keys() & _ATTRIBUTES.keys():
            was_accessor, given[name] = _is_accessor(given[name]), _plain(name, given[name])
            if name == "adjacency" and was_accessor:
                given[name] = _stored_graph(given["adata"], given[name])
        return function(**given)  # type: ignore[call-arg]

    return call


def _is_accessor(value: Any) -> bool:
    """Recognise an accessor by its module, since older versions of anndata lack the class."""
    return any(kind.__module__.startswith("anndata.acc") for kind in type(value).__mro__)


def _holds_accessor(value: Any) -> bool:
    return any(map(_is_accessor, value if isinstance(value, list | tuple) else [value]))


def _plain(argument: str, value: Any) -> Any:
    if isinstance(value, list | tuple) and _holds_accessor(value):
        return [_plain(argument, item) for item in value]
    if not _is_accessor(value):
        return value
    attribute, name = _slot_of(value)
    wanted = _ATTRIBUTES[argument]
    if (attribute, name) == ("layers", None) and argument in ("use_rep", "layer"):
        return "X" if argument == "use_rep" else None
    is_graph = (argument, attribute) == ("neighbors_key", "obsp")
    if isinstance(name, str) and (wanted in (attribute, "any") or is_graph):
        return name
    example = "A.X[:, 'name']" if wanted == "gene" else f"A.{wanted}['name']"
    raise TypeError(f"{argument} cannot be {value!r}. Pass a plain name, or one like {example}.")


def _slot_of(accessor: Any) -> tuple[str | None, Any]:
    kinds = {kind.__name__ for kind in type(accessor).__mro__}
    if "LayerAcc" in kinds:
        return "layers", accessor.k
    if "MultiAcc" in kinds or "GraphAcc" in kinds:
        return accessor.dim + ("m" if "MultiAcc" in kinds else "p"), accessor.k
    if "ItemAcc" in kinds and len(accessor.path) == 1:
        return "uns", accessor.path[0]
    if "AdRef" in kinds and isinstance(accessor.idx, tuple):
        return "gene", accessor.idx[1] if _slot_of(accessor.acc)[0] == "layers" else None
    if "AdRef" in kinds and not hasattr(accessor.acc, "k"):
        return accessor.acc.dim, accessor.idx
    return None, None


def _stored_graph(adata: Any, key: str) -> Any:
    if key not in adata.obsp:
        raise KeyError(f"adjacency names {key!r}, which is not in adata.obsp. Compute it first.")
    return adata.obsp[key]
