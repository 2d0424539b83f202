"""One convex clustering problem, in the general form that contraction leaves it in.

    offset + ½ Σ_i m_i‖x_i − u_i‖² + λ Σ_(i,j) w_ij‖u_i − u_j‖_q + Σ_k t_k·√(Σ_i m_i·u_ik²)

A node of mass m stands for m fused cells, and t_k = γ·ν_k.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..graph.adjacency import Adjacency, Edges
from ..graph.lengths import edge_lengths
from ..groups import Groups
from ..machine.compiled import vector_kernel
from ..machine.vectors import padded
from .norms import column_norms, column_products, surviving_columns


@dataclass(frozen=True)
class Problem:
    """`X` is padded to whole vectors, and `shrinkage` (t) to match; `None` means γ = 0."""

    X: np.ndarray
    mass: np.ndarray
    graph: Adjacency
    lam: float
    norm: float = 2.0
    shrinkage: np.ndarray | None = None
    offset: float = 0.0

    @cached_property
    def edges(self) -> Edges:
        heads, tails, weights = self.graph.edges()
        return Edges(heads, tails, weights.astype(np.float64, copy=False))

    def column_products(self, A: np.ndarray, B: np.ndarray, power: int = 1) -> np.ndarray:
        """Σ_i m_i^power · A_ik · B_ik for each column k, in float64."""
        return np.asarray(column_products(A, B, self.mass**power))

    def loss(self, U: np.ndarray) -> float:
        """The objective without the fusion penalty."""
        value = self.offset + _misfit(self.X, U, self.mass) / 2
        if self.shrinkage is not None:
            value += self.shrinkage @ column_norms(U, self.mass)
        return float(value)

    def objective(self, U: np.ndarray) -> float:
        heads, tails, weights = self.edges
        penalty = (weights * edge_lengths(U, heads, tails, self.norm)).sum()
        return self.loss(U) + self.lam * float(penalty)

    def contract(self, groups: Groups) -> "Problem":
        """The same objective, restricted to centroids that are equal within each group."""
        return self.contracted_to(
            groups, self.graph.contract(groups), *groups.means_and_scatter(self.X, self.mass)
        )

    def contracted_to(
        self, groups: Groups, graph: Adjacency, X: np.ndarray, scatter: float
    ) -> "Problem":
        """`contract`, given the graph between the groups, their means, and their scatter."""
        mass = np.bincount(groups.labels, self.mass)
        return replace(self, X=X, mass=mass, graph=graph, offset=self.offset + scatter / 2)

    def screen(self) -> tuple["Problem", np.ndarray | None]:
        """Drop the columns with ‖x_k‖ ≤ t_k, which are zero at every λ.

        Returns the smaller problem and the columns that it keeps, or `None` if that is all.
        """
        if self.shrinkage is None:
            return self, None
        alive, dropped_objective = surviving_columns(self.X, self.mass, self.shrinkage)
        if not self.shrinkage[~alive].any():  # only padding
            return self, None
        kept = np.flatnonzero(alive)
        return replace(
            self,
            X=padded(self.X[:, kept]),
            shrinkage=padded(self.shrinkage[None, kept])[0],
            offset=self.offset + dropped_objective,
        ), kept


@vector_kernel
def _misfit(X: np.ndarray, U: np.ndarray, mass: np.ndarray) -> float:
    """Σ_i m_i‖x_i − u_i‖², for `X` and `U` of nodes × width."""
    total = 0.0
    for i in range(X.shape[0]):
        row = 0.0
        for k in range(X.shape[1]):
            row += (np.float64(X[i, k]) - U[i, k]) ** 2
        total += mass[i] * row
    return total
