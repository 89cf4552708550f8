"""The entropic plan of a cloud with itself, under a symmetric cost."""

from dataclasses import dataclass

import torch

from lot.problems.problem import Problem
from lot.reductions.precision import full_precision
from lot.solvers.budget import Budget
from lot.solvers.sinkhorn.loop import SinkhornLoop
from lot.solvers.sinkhorn.sweeps import SymmetricSweeper
from lot.solvers.solution import Solution


@dataclass(frozen=True, kw_only=True)
class SymmetricSinkhorn:
    """The loss's shortcut for its two terms that have one potential.

    Attributes:
        max_pairs: Past this, the multiscale solver's fewer passes win.
        max_sweeps: Each at least halves the error.
    """

    max_pairs: int = 1 << 29
    max_sweeps: int = 40

    @torch.no_grad()
    @full_precision()
    def solve(self, problem: Problem, budget: Budget) -> Solution | None:
        """None if the sweeps do not reach the tolerance."""
        side = problem.sides()[0]
        sweeper, plain = SymmetricSweeper(problem.kernel, side), SinkhornLoop(memory=0)
        best = plain.iterate(sweeper, max_sweeps=self.max_sweeps, budget=budget)
        if not (best and best.marginal_error <= budget.tol):
            return None
        side = side.with_potential(best.following)
        return Solution.of_sides(problem, (side, side), budget, totals=best.marginal_error)
