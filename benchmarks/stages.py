"""The time of each stage of the steps from counts to markers and a map."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pkgutil import resolve_name
from typing import Any
from unittest.mock import patch

# A stage's time leaves out that of the stages that it calls.
STAGES = {
    "Logarithms and variable genes": "sc_sproga.pp.prepare",
    "PCs": "sc_sproga._adata.inputs.reading.balanced_components",
    "Neighbours": "sc_sproga._adata.inputs.edges.find_neighbors",
    "Path": "sc_sproga.core.fusion.follow_path",
    "Tree": "sc_sproga.core.fusion.build_tree",
    "Populations and taxonomy": "sc_sproga.core.fusion.Fusion.with_populations",
    "Graphs, genes and slots": "sc_sproga.tl.sproga",
    "Markers": "sc_sproga.get.markers",
    "Map": "sc_sproga.tl.umap",
}


@contextmanager
def timed_stages(clock: Callable[[], float]) -> Iterator[Counter[str]]:
    """The seconds that the enclosed calls spend in each stage."""
    seconds: Counter[str] = Counter()

    def timed(stage: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            start = clock() - seconds.total()
            result = function(*arguments, **options)
            seconds[stage] += clock() - seconds.total() - start
            return result

        return call

    with ExitStack() as patches:
        for stage, name in STAGES.items():
            patches.enter_context(patch(name, timed(stage, resolve_name(name))))
        yield seconds
