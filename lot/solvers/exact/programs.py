"""The linear program on some of the pairs, with an upper bound on each potential.

A bound is a price at which a point may leave its mass unplaced. So the program is feasible on any
pairs, and its potentials stay near those from which the pairs were chosen.
"""

from typing import NamedTuple, Protocol

import numpy as np
import torch

from lot.reductions.backends import fused_for
from lot.reductions.native import Native
from lot.reductions.native.simplex import SpanningTree
from lot.solvers.budget import Deadline
from lot.solvers.exact.flows import Flows


class Arcs(NamedTuple):
    """Pairs, and their finite costs in float64."""

    rows: np.ndarray
    columns: np.ndarray
    costs: np.ndarray

    def where(self, kept: np.ndarray) -> "Arcs":
        return Arcs(*(one[kept] for one in self))


class Vertex(NamedTuple):
    """A program's answer. It is optimal, unless the deadline has passed."""

    flows: Flows
    u: np.ndarray
    v: np.ndarray


class Program(Protocol):
    #: The least slack that it can tell from none.
    tolerance: float

    def solve(self, bounds: np.ndarray, pairs: Arcs | np.ndarray, deadline: Deadline) -> Vertex:
        """For the n + m bounds, on some arcs or on a whole matrix of costs."""


def native_simplex() -> Native | None:
    found = fused_for(torch.device("cpu"), torch.float32)
    return found if isinstance(found, Native) else None


class WarmSimplex:
    """Each solve goes on from the last one's tree."""

    def __init__(
        self, native: Native, a: np.ndarray, b: np.ndarray, *, tolerance: float, rounding: float
    ) -> None:
        self.tolerance = tolerance
        self._tree = SpanningTree(native, a, b, tolerance=tolerance, rounding=rounding)

    def solve(self, bounds: np.ndarray, pairs: Arcs | np.ndarray, deadline: Deadline) -> Vertex:
        if isinstance(pairs, Arcs):
            self._tree.offer(bounds, arcs=pairs)
        else:
            self._tree.offer(bounds, matrix=pairs)
        while not self._tree.pivot() and not deadline.passed():
            pass
        return Vertex(Flows(*self._tree.flows), *self._tree.potentials)


class Highs:
    """SciPy's solver, for when the C library is not there. Each solve starts afresh."""

    precision = 1e-10  # The finest that it accepts.

    def __init__(self, a: np.ndarray, b: np.ndarray, *, scale: float) -> None:
        self._n, self._masses, self._scale = len(a), np.concatenate([a, b]), scale
        self.tolerance = 10 * self.precision * scale

    def solve(self, bounds: np.ndarray, pairs: Arcs | np.ndarray, deadline: Deadline) -> Vertex:
        from scipy import optimize, sparse

        assert isinstance(pairs, Arcs)
        (rows, columns, costs), n, unit = pairs, self._n, self._masses.mean()
        ends = np.concatenate([rows, columns + n]), np.tile(np.arange(len(costs)), 2)
        incidence = sparse.csc_array((np.ones(2 * len(costs)), ends), (len(bounds), len(costs)))
        # Less the bounds, the costs are small, and an unplaced mass is a constraint's slack.
        found = optimize.linprog(
            (costs - bounds[rows] - bounds[columns + n]) / self._scale,
            A_ub=incidence,
            b_ub=self._masses / unit,
            options={
                "primal_feasibility_tolerance": self.precision,
                "dual_feasibility_tolerance": self.precision,
                "time_limit": max(deadline.remaining(), 1e-3),
            },
        )
        if found.status and not deadline.passed():
            raise RuntimeError(f"SciPy could not solve the linear program: {found.message}")
        masses, potentials = np.zeros(len(costs), np.int64), bounds
        if not found.status:
            masses = np.rint(found.x * unit).astype(np.int64)
            potentials = bounds + self._scale * found.ineqlin.marginals
        return Vertex(Flows(rows, columns, masses).where(masses > 0), *np.split(potentials, [n]))
