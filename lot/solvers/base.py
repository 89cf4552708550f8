"""The one interface of all solvers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch

from lot.geometry.measures import PointCloud
from lot.geometry.validation import require_field_types
from lot.problems.discount import Discount
from lot.problems.problem import Problem, Rows
from lot.reductions.precision import full_precision
from lot.solvers.budget import Budget
from lot.solvers.solution import Solution
from lot.solvers.start import Start


class Solver(ABC):
    """A way to solve a `Problem`. A subclass writes `solve`, and keeps its settings as fields.

    Example:
        >>> import lot
        >>> problem = lot.solve([0, 1], [2, 3], epsilon=0.05).problem
        >>> lot.Sinkhorn().solve(problem, None, Budget(tol=0.001)).outcome.value
        'tolerance'
    """

    @property
    def name(self) -> str:
        """What recipes and messages call it."""
        return type(self).__name__

    @abstractmethod
    def solve(
        self, problem: Problem, init: Start | None = None, budget: Budget = Budget()
    ) -> Solution:
        """Find the plan.

        Args:
            problem: What to solve.
            init: Potentials to begin from, if there are any. A solver may ignore them.
            budget: The tolerance and the limits. Give each `Iteration` to its `report`.
        """

    def obstacle(self, problem: Problem) -> str | None:
        """Why this solver cannot serve the problem, or None if it can."""
        if not problem.discrete:
            return "it needs two point clouds, and a side of this problem is a continuous measure"
        return None

    def require_suitable(self, problem: Problem) -> None:
        if obstacle := self.obstacle(problem):
            found = f"the solver {self.name} cannot serve this problem: {obstacle}"
            raise ValueError(f"{found}; leave the solver at 'auto', which serves every problem")


def run_solver(solver: Solver, problem: Problem, init: Start | None, budget: Budget) -> Solution:
    """Call any solver, and judge its answer by lot's own checks."""
    solver.require_suitable(problem)
    with torch.enable_grad():  # A user's solver may differentiate the dual.
        solution = solver.solve(problem, init, budget)
    if not isinstance(solution, Solution) or solution.problem is not problem:
        remedy = "return lot.Solution.from_potentials(problem, u, v), or from_entries"
        raise ValueError(f"the solver {solver.name} gave no solution of its problem: {remedy}")
    return solution.judged_by(budget)


class CloudSolver(Solver):
    """A solver that sees only points with mass, and a cost that holds any row terms."""

    #: Stands for a tolerance of 0, which no such solver could reach.
    finest_tol = 1e-3

    def __post_init__(self) -> None:
        require_field_types(self)

    @abstractmethod
    def solve_embedded(self, problem: Problem, init: Start | None, budget: Budget) -> Solution:
        """`solve`, for a problem that is its own `embedded` form and has no weight of zero."""

    @torch.no_grad()
    @full_precision()
    def solve(
        self, problem: Problem, init: Start | None = None, budget: Budget = Budget()
    ) -> Solution:
        self.require_suitable(problem)
        rows, columns = (rows_with_mass(cloud) for cloud in problem.clouds)
        support = problem.embedded.subset(rows, columns)
        if init and support is not problem:
            init = init.for_subset(problem, rows, columns)
        reachable = budget if budget.tol else budget.with_tol(self.finest_tol)
        if discount := Discount.for_solving(support):
            sides = self.solve_embedded(discount.problem, None, reachable).coupling.sides
            solution = Solution.of_sides(support, discount.undone(sides), reachable)
        else:
            solution = self.solve_embedded(support, init, reachable)
        if support is not problem:
            solution = solution.with_coupling(solution.coupling.extended_to(problem, rows, columns))
        return solution.judged_by(budget)


@dataclass(frozen=True)
class Wrapper(CloudSolver):
    """Adds something to another solver, and goes by that one's name.

    Attributes:
        solver: Any solver.
    """

    solver: Solver

    @property
    def name(self) -> str:
        return self.solver.name

    def solve_inner(self, problem: Problem, init: Start | None, budget: Budget) -> Solution:
        """The wrapped solver's answer to an embedded problem."""
        solver = self.solver
        # This `solve` would only embed the problem again, at a cost to small solves.
        if isinstance(solver, CloudSolver) and type(solver).solve is CloudSolver.solve:
            return solver.solve_embedded(problem, init, budget).judged_by(budget)
        return run_solver(solver, problem, init, budget)

    def obstacle(self, problem: Problem) -> str | None:
        if own := super().obstacle(problem):
            return f"inside {type(self).__name__} {own}"
        return self.solver.obstacle(problem)


def rows_with_mass(cloud: PointCloud) -> Rows:
    return None if cloud.uniform or cloud.weights.all() else cloud.weights > 0
