"""Iterating with `pull.sweep`, which reads the graph and each matrix once."""

from typing import NamedTuple

import numpy as np

from ..machine.threads import map_blocks, over_rows
from ..machine.vectors import width_tag
from .norms import column_norms
from .problem import Problem
from .pull import OBJECTIVE, RESIDUAL, SHORTEST, SLACK, sweep

# The norm of a gene is smoothed within this share of μ, so that its ridge stays finite.
_GENE_SMOOTHING = 0.1


class Pass(NamedTuple):
    """What a pass saw at the point that it started from."""

    objective: float
    residual: float
    """The part of the duality gap that more iterations would close."""
    slack: float
    """The part that smoothing leaves."""
    shortest: np.ndarray
    """The length of each node's shortest edge."""


def take_pass(
    problem: Problem, mu: float, V: np.ndarray, last_V: np.ndarray, ages: np.ndarray
) -> Pass:
    """Overwrite `last_V` with the iterate after `V`. `ages` are the steps since a restart."""
    ridge, gene_penalty, gene_slack = None, 0.0, 0.0
    if (shrinkage := problem.shrinkage) is not None:
        norms = column_norms(V, problem.mass)
        weights = shrinkage / np.maximum(norms, _GENE_SMOOTHING * mu)
        ridge, gene_penalty = weights[None].astype(V.dtype), float(shrinkage @ norms)
        gene_slack = gene_penalty - float(weights @ norms**2)
    report = np.empty((4, len(V)), V.dtype)
    given = (*problem.graph, problem.X, problem.mass, problem.lam, mu, ridge)
    over_rows(
        sweep, problem.graph.indptr, V.shape[1], *given, V, last_V, ages, report, width_tag(V)
    )
    by_block = map_blocks(lambda nodes: report[:SHORTEST, nodes].sum(1, np.float64), len(V), 4)
    totals = np.sum(by_block, axis=0).tolist()
    objective = problem.offset + totals[OBJECTIVE] + gene_penalty
    return Pass(objective, totals[RESIDUAL], totals[SLACK] + gene_slack, report[SHORTEST])
