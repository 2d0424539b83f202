"""Whether a small group is real. The tree, `tl.split` and `"auto"` share these rules.

A group's conductance is the share of its volume, the weight of its cells' edges, that leaves it.
"""

from typing import Any

from .. import thresholds


def is_loose(size: Any, sibling: Any, share: float, leaving: Any, volume: Any) -> Any:
    """Whether a side is under `share` of its sibling, and does not keep its edges to itself."""
    return (size < share * sibling) & (leaving >= thresholds.LOOSE_CONDUCTANCE * volume)


def is_rare(n_cells: Any, conductance: Any) -> Any:
    """Whether a group is too small for modularity to see, and yet holds together."""
    return (n_cells <= thresholds.MOST_RARE_CELLS) & (
        conductance < thresholds.MOST_RARE_CONDUCTANCE
    )
