"""Sinkhorn's algorithm on all pairs."""

import math
from dataclasses import dataclass

from lot.geometry.validation import require_positive
from lot.problems.epsilon import DefaultBlur
from lot.problems.problem import Problem
from lot.solvers.base import CloudSolver
from lot.solvers.budget import Budget
from lot.solvers.checks.certificate import CostCertificate
from lot.solvers.sinkhorn.annealing import anneal
from lot.solvers.sinkhorn.loop import SinkhornLoop
from lot.solvers.solution import Solution
from lot.solvers.start import Start


@dataclass(frozen=True, kw_only=True)
class Sinkhorn(CloudSolver):
    """Gives each side its best potential against the other's, in turn, with a falling epsilon.

    It serves any two point clouds, under any cost and regularizer. An iteration is a pass over all
    pairs, in memory that is linear in the points.

    Attributes:
        max_iterations: At the problem's own epsilon. A solve that needs more has stalled.
        aim: The share of the tolerance to reach. A plan that only just met it would fail a check
            that samples its rows.
        small_pairs: A problem with no more pairs is so cheap that it is solved further.
        small_aim: The share of the tolerance to reach then.
        tiny_pairs: The same for a problem that is smaller still.
        tiny_aim: Its share.
        loop: The settings of the loop: acceleration, annealing and caching.

    Example:
        >>> import lot
        >>> lot.solve([0, 1], [2, 3], solver=Sinkhorn(max_iterations=50)).converged
        True
    """

    name = "sinkhorn"

    max_iterations: int = 2000
    aim: float = 0.6
    small_pairs: int = 1 << 22
    small_aim: float = 1 / 10
    tiny_pairs: int = 1 << 19
    tiny_aim: float = 1 / 30
    loop: SinkhornLoop = SinkhornLoop()

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(max_iterations=self.max_iterations, aim=self.aim)

    def solve_embedded(self, problem: Problem, init: Start | None, budget: Budget) -> Solution:
        if init and init.fits(problem):
            sides, widening = init.sides(problem), init.widening(problem)
        else:
            sides, widening = problem.sides(), cold_widening(problem)
        solved = anneal(
            problem.kernel,
            sides,
            widening=widening,
            max_sweeps=self.max_iterations,
            budget=budget.with_tol(self._aim(problem) * budget.tol),
            loop=self.loop,
        )
        if CostCertificate().is_enough(problem, solved, tol=budget.tol):
            return Solution.of_sides(problem, solved.sides, budget, totals=solved.marginal_error)
        return Solution.of_sides(problem, solved.sides, budget)

    def _aim(self, problem: Problem) -> float:
        if problem.pairs <= self.tiny_pairs:
            return self.tiny_aim
        return self.small_aim if problem.pairs <= self.small_pairs else self.aim


def easy_widening(problem: Problem) -> float:
    """The factor on epsilon at which sweeps converge quickly from any start."""
    return max(1.0, 2 * DefaultBlur.share * problem.spread / problem.kernel.blur)


def cold_widening(problem: Problem) -> float:
    """The same with far rows, which only find partners in a blur as wide as their costs differ."""
    stretch = math.prod(
        (float(whole.squared_radii.max()) / (core.variance or math.inf)) ** 0.5
        for whole, core in zip(problem.clouds, problem.core.clouds, strict=True)
        if core is not whole
    )
    return easy_widening(problem) * max(1.0, stretch)
