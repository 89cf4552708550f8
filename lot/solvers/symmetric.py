"""The entropic plan of a cloud with itself, under a symmetric cost.

It has one potential. Averaging that with its own closed form at least halves the error each time
(Feydy et al. 2019), at any epsilon.
"""

import torch
from torch import Tensor

from lot.geometry.problem import Problem
from lot.networks.potentials import VectorPotential
from lot.solvers.dense import FLOOR
from lot.solvers.solution import Solution
from lot.solvers.sweeps import LIGHTEST, unpriced

MOST_SYMMETRIC_PAIRS = 1 << 29  # Past this, the coarse start's fewer passes win.
_MOST_SWEEPS, _SWEEPS_PER_WAIT = 40, 4


def solve_symmetric(problem: Problem, tol: float) -> Solution | None:
    kernel, cloud = problem.kernel, problem.source.reference
    x, a, u = side = unpriced(cloud.points, cloud.weights)
    for _ in range(_MOST_SWEEPS):
        following, sums = kernel.balance(x, side._replace(potential=u), u)
        error = float((a * (sums - kernel.row_marginal.density(u)).abs()).sum())
        u = ((u + following) / 2).where(a > 0, following)
        if error <= tol:
            return Solution(problem, VectorPotential(u), VectorPotential(u), tol, totals=error)
    return None


def sweep_symmetric(t: Tensor, a: Tensor, tol: float) -> Tensor:
    """The one potential (k, n) of a batch like that of `sweep_densely`."""
    kernel, a = t.clamp_min(FLOOR).exp2_(), a.clamp_min(LIGHTEST).float()[:, None]
    scaling = torch.ones_like(a)
    for _ in range(_MOST_SWEEPS // _SWEEPS_PER_WAIT):
        for _ in range(_SWEEPS_PER_WAIT):
            sums = scaling * ((a * scaling) @ kernel)
            scaling = scaling * sums.rsqrt()
        if not float((a * (sums - 1).abs()).sum(2).max()) > 2 * tol:
            break
    return scaling[:, 0].log2()
