"""Passes over the graph: the pull of a cell's neighbours, λ·Σ_j w_ij·ℙ((u_i − u_j)/μ).

Rows are padded to whole vectors (`vectors.padded`). A call writes only to rows `start:stop`, and
sums in the order of the adjacency, so the number of threads cannot change a result.
"""

from typing import Any

import numpy as np

from ..machine.compiled import inlined, kernel, vector_kernel
from ..machine.vectors import (
    LANES,
    lane,
    larger,
    load,
    prefetch_row,
    prefetch_row_once,
    quad,
    root,
    smaller,
    splat,
    store,
    totals,
)
from .norms import project

# The rows of `sweep`'s report.
OBJECTIVE, RESIDUAL, SLACK, SHORTEST = range(4)
# How many edges ahead the rows of neighbours are requested from memory.
_LOOKAHEAD = 12
_ROWS_AHEAD = 6
# The curvature at a cell is at most twice its stiffness, and the heavy-ball method is stable while
# step × curvature < 2·(1 + momentum). These stay a tenth inside that limit.
_DAMPING, _BOOST = 1.1, 0.6


@inlined
def _sum(four: Any) -> Any:
    return (lane(four, 0) + lane(four, 1)) + (lane(four, 2) + lane(four, 3))


@inlined
def _pull_row(
    i: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    V: np.ndarray,
    lam: float,
    mu: float,
    out: np.ndarray,
    row: int,
    width: int,
) -> tuple[float, float, float, float]:
    """Write the pull on cell `i` for q = 2 to `out[row]`, taking four neighbours at a time.

    Each edge acts as a spring of stiffness λw/max(d, μ). Returns the sums over the edges of that
    stiffness, of the penalty λwd and of the part of it lost to smoothing, and the least d.
    """
    zero = splat(V, 0.0)
    for k in range(0, width, LANES):
        store(out, row, k, zero)
    radius, shortest = quad(V, mu, mu, mu, mu), quad(V, np.inf, np.inf, np.inf, np.inf)
    stiffness = penalty = slack = none = quad(V, 0.0, 0.0, 0.0, 0.0)
    last, end = indptr[i + 1] - 1, len(indices) - 1
    for e in range(indptr[i], last + 1, 4):
        # Past the end of the row, the last neighbour stands in with no weight.
        ea, eb = np.uint64(e), np.uint64(min(e + 1, last))
        ec, ed = np.uint64(min(e + 2, last)), np.uint64(min(e + 3, last))
        a, b, c, d = indices[ea], indices[eb], indices[ec], indices[ed]
        strength = quad(
            V,
            lam * weights[ea],
            lam * weights[eb] * (eb != ea),
            lam * weights[ec] * (ec != eb),
            lam * weights[ed] * (ed != ec),
        )
        sa = sb = sc = sd = zero
        for k in range(0, width, LANES):
            own = load(V, i, k)
            da, db = own - load(V, a, k), own - load(V, b, k)
            dc, dd = own - load(V, c, k), own - load(V, d, k)
            sa, sb, sc, sd = sa + da * da, sb + db * db, sc + dc * dc, sd + dd * dd
        for ahead in range(_LOOKAHEAD, _LOOKAHEAD + 4):
            prefetch_row(V, indices[np.uint64(min(e + ahead, end))])
        length = root(totals(sa, sb, sc, sd))
        spring = strength / larger(length, radius)
        stiffness, penalty = stiffness + spring, penalty + strength * length
        slack = slack + spring * length * larger(radius - length, none)
        shortest = smaller(shortest, length)
        sa, sb = splat(V, lane(spring, 0)), splat(V, lane(spring, 1))
        sc, sd = splat(V, lane(spring, 2)), splat(V, lane(spring, 3))
        for k in range(0, width, LANES):
            own = load(V, i, k)
            total = load(out, row, k) + sa * (own - load(V, a, k)) + sb * (own - load(V, b, k))
            store(out, row, k, total + sc * (own - load(V, c, k)) + sd * (own - load(V, d, k)))
    least = min(lane(shortest, 0), lane(shortest, 1), lane(shortest, 2), lane(shortest, 3))
    return _sum(stiffness), _sum(penalty), _sum(slack), least


@kernel
def pull_euclidean(
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    V: np.ndarray,
    lam: float,
    mu: float,
    pull: np.ndarray,
    stiffness: np.ndarray,
) -> None:
    """Write the `pull` on each node for q = 2, and the summed `stiffness` (nodes) of its edges.

    `V` and `pull` are nodes × padded width, and the graph is in CSR form.
    """
    for i in range(start, stop):
        stiffness[i] = _pull_row(i, indptr, indices, weights, V, lam, mu, pull, i, V.shape[1])[0]


@vector_kernel
def pull_polyhedral(
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    V: np.ndarray,
    lam: float,
    mu: float,
    pull: np.ndarray,
    stiffness: np.ndarray,
    norm: float,
) -> None:
    """`pull_euclidean` for q = 1 or ∞, with the same arrays.

    In these norms even a long edge can have the stiffness λw/μ.
    """
    width = V.shape[1]
    alpha = np.empty(width)
    for i in range(start, stop):
        pull[i, :] = 0.0
        stiffness[i] = 0.0
        for e in range(indptr[i], indptr[i + 1]):
            j, strength = indices[e], lam * weights[e]
            for k in range(width):
                alpha[k] = (V[i, k] - V[j, k]) * (1 / mu)
            project(alpha, norm)
            for k in range(width):
                pull[i, k] += strength * alpha[k]
            stiffness[i] += strength / mu


@kernel
def sweep(
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    X: np.ndarray,
    mass: np.ndarray,
    lam: float,
    mu: float,
    ridge: np.ndarray | None,
    V: np.ndarray,
    last_V: np.ndarray,
    age: np.ndarray,
    report: np.ndarray,
    tag: tuple[int, ...],
) -> None:
    """A whole iteration for q = 2 in one pass. The next `V` overwrites `last_V`.

    `X`, `V` and `last_V` are nodes × padded width, `mass` and `age` have an entry for each node,
    and `report` is 4 × nodes.

    This is the heavy-ball method, which needs two matrices where FISTA needs three. Each cell has
    its own step and its own momentum, which restarts (`age` = 0) when it points uphill. `report`
    gets each cell's share of the objective at `V` and of the two parts of the duality gap there,
    and the length of its shortest edge. `tag` is `width_tag(V)`.

    The gene penalty enters as its quadratic upper bound at `V`, whose weight for each column is in
    the single row of `ridge`. `report` does not count it in the objective.
    """
    width = LANES * len(tag) if len(tag) else V.shape[1]
    scratch = np.empty((1, width), V.dtype)
    for i in range(start, stop):
        prefetch_row_once(X, i + _ROWS_AHEAD)
        prefetch_row_once(last_V, i + _ROWS_AHEAD)
        stiffness, penalty, slack, shortest = _pull_row(
            i, indptr, indices, weights, V, lam, mu, scratch, 0, width
        )
        own_mass = splat(V, mass[i])
        misfit = steepness = uphill = splat(V, 0.0)
        for k in range(0, width, LANES):
            offset = load(V, i, k) - load(X, i, k)
            gradient = own_mass * offset + load(scratch, 0, k)
            if ridge is not None:
                gradient = gradient + own_mass * load(ridge, 0, k) * load(V, i, k)
            store(scratch, 0, k, gradient)
            misfit, steepness = misfit + offset * offset, steepness + gradient * gradient
            uphill = uphill + gradient * (load(V, i, k) - load(last_V, i, k))
        sums = totals(misfit, steepness, uphill, uphill)
        if lane(sums, 2) > 0:
            age[i] = 0
        beta = age[i] / (age[i] + 3)
        momentum, reach = splat(V, beta), splat(V, 1 + _BOOST * beta)
        curvature = splat(V, mass[i] + _DAMPING * stiffness)
        step = reach / curvature
        age[i] += 1
        for k in range(0, width, LANES):
            if ridge is not None:
                step = reach / (curvature + own_mass * load(ridge, 0, k))
            own = load(V, i, k)
            store(
                last_V,
                i,
                k,
                own + momentum * (own - load(last_V, i, k)) - step * load(scratch, 0, k),
            )
        report[OBJECTIVE, i] = (mass[i] * lane(sums, 0) + penalty) / 2
        report[RESIDUAL, i] = lane(sums, 1) / mass[i] / 2
        report[SLACK, i] = slack / 2
        report[SHORTEST, i] = shortest
