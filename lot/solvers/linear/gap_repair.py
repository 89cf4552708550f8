"""Solving again, if a plan's marginals or its cost fail their check."""

from dataclasses import dataclass

from lot.problems.problem import Problem
from lot.solvers.base import Wrapper
from lot.solvers.budget import Budget
from lot.solvers.checks.certificate import CostCertificate
from lot.solvers.linear.multiscale import Multiscale
from lot.solvers.sinkhorn.annealing import anneal_tightly
from lot.solvers.solution import Solution
from lot.solvers.start import Start


@dataclass(frozen=True, kw_only=True)
class GapRepair(Wrapper):
    """Wraps any solver, and mends a plan in which a little mass has failed to cross a wide gap.

    Such a plan can meet the tolerance on its marginals and still have the wrong cost. The remedies
    are tried from the cheapest up, and a plan that passes its checks needs none.

    Attributes:
        solver: The solver that goes first.
        polishes: How often sweeps may go on from its answer, to a smaller marginal error.
        max_polished_ratio: That helps while the bound on the cost's error is under this many times
            its limit, as small errors that all lean one way add up. Above that, a gap is the cause.
        polish_aim: The share to reach of the marginal error that would just meet the limit.
        polish_sweeps: The most sweeps in a polish.
        by_cells: The solver that a large problem then gets, whose levels are tight.
        tight_tol: After that, the points are solved to this error, from a blur that spans all gaps.
        max_sweeps: At each epsilon of such a solve.
        max_visits: Fewer sweeps are taken, if they would visit more pairs than this.
        min_sweeps: If that leaves fewer than these, which would mend nothing, none are.

    Example:
        >>> import lot
        >>> hasty = lot.Sinkhorn(max_iterations=1)
        >>> lot.solve([0, 1, 99], [2, 98, 99], epsilon=1.0, solver=GapRepair(hasty)).converged
        True
    """

    polishes: int = 2
    max_polished_ratio: float = 100.0
    polish_aim: float = 0.6
    polish_sweeps: int = 30
    by_cells: Multiscale = Multiscale(tight_tol=1e-4)
    tight_tol: float = 1e-6
    max_sweeps: int = 200
    max_visits: int = 1 << 34
    min_sweeps: int = 30

    def solve_embedded(self, problem: Problem, init: Start | None, budget: Budget) -> Solution:
        solution = self._polished(self.solve_inner(problem, init, budget), budget)
        budget = budget.for_side_problem(budget.tol)

        def needs_repair() -> bool:
            return not solution.converged and not budget.deadline.passed()

        if init and not init.state and needs_repair():
            # An earlier plan of quite another problem is a worse start than none.
            solution = self._polished(self.solve_inner(problem, None, budget), budget)
        has_cells = self.by_cells.pays_off(problem) and not self.by_cells.obstacle(problem)
        if has_cells and solution.cost_error_ratio > 1 and needs_repair():
            again = self._polished(self.by_cells.solve_embedded(problem, None, budget), budget)
            solution = again if again.marginal_error <= budget.tol else solution
        sweeps = min(self.max_sweeps, self.max_visits // problem.pairs)
        if sweeps >= self.min_sweeps and needs_repair():
            tight = budget.with_tol(min(self.tight_tol, budget.tol))
            sides = anneal_tightly(problem.kernel, problem.sides(), max_sweeps=sweeps, budget=tight)
            if sides and not budget.deadline.passed():
                again = Solution.of_sides(problem, sides, budget)
                solution = again if again.marginal_error <= solution.marginal_error else solution
        return solution

    def _polished(self, solution: Solution, budget: Budget) -> Solution:
        if not solution.coupling.epsilon:
            return solution  # Sweeps would blur a list of entries.
        problem = solution.problem
        aim = CostCertificate().aimed_ratio(problem, error=solution.marginal_error, tol=budget.tol)
        # A large solution from cells has had no pass over all pairs, and one may be out of reach.
        for _ in range(0 if solution.anchors and aim == 1 else self.polishes):
            ratio = solution.cost_error_ratio
            if not aim < ratio < self.max_polished_ratio or budget.deadline.passed():
                break
            tol = self.polish_aim * solution.marginal_error * aim / ratio
            solved = self.by_cells.sparse.improve(
                problem.kernel,
                solution.coupling.sides,
                widening=1,
                max_sweeps=self.polish_sweeps,
                budget=budget.for_side_problem(tol),
            )
            polished = Solution.of_sides(problem, solved.sides, budget)
            if not polished.measure(known_sums=solved.sums).converged and solution.converged:
                break
            solution = polished
        return solution
