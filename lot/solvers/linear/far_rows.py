"""Solving without the rows that lie far from the rest, and adding them afterwards."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lot.geometry.regularizers import Entropy
from lot.problems.precision import Precision
from lot.problems.problem import Problem
from lot.problems.tables import TableCost
from lot.reductions.kernel import Kernel, Side, Sides
from lot.solvers.base import Wrapper
from lot.solvers.budget import Budget
from lot.solvers.linear.tails import numbered_with_rest
from lot.solvers.sinkhorn.annealing import anneal_tightly
from lot.solvers.solution import Solution
from lot.solvers.start import Start


@dataclass(frozen=True, kw_only=True)
class FarRows(Wrapper):
    """Wraps any solver, so that a few far rows, such as codes for missing values, do not slow it.

    A far row's costs differ by thousands of blurs, so a solver would take as many iterations to
    find its potential, and in float64. But it can only be paired with a few rows, and the problem
    between those is small. A problem with no far rows goes to the solver as it is.

    Attributes:
        solver: The solver of the other rows.
        aim: The share of the tolerance that they are solved to, which leaves some for the far ones.
        spare: A far row looks at this many times the partners that all far rows need together.
        min_candidates: And at this many more.
        max_candidates: If the far rows look at more in all, the solver gets the whole problem.
        max_pairs: The same if the small problem would have more pairs.
        tol: The small problem's error, as a share of the lightest far row's mass.
        max_sweeps: At each of that problem's epsilons.

    Example:
        >>> import lot
        >>> y = [*range(49), 999_999]
        >>> lot.solve(range(50), y, epsilon=5.0, solver=FarRows(lot.Sinkhorn())).converged
        True
    """

    aim: float = 0.6
    spare: int = 2
    min_candidates: int = 32
    max_candidates: int = 1 << 24
    max_pairs: int = 1 << 22
    tol: float = 0.01
    max_sweeps: int = 200

    def solve_embedded(self, problem: Problem, init: Start | None, budget: Budget) -> Solution:
        kernel, core = problem.kernel, problem.core
        # Without the far rows, penalties would move other mass, and a mask might allow no plan.
        if core is problem or not kernel.balanced or kernel.forbids:
            return self.solve_inner(problem, init, budget)
        inner = self.solve_inner(
            Precision().applied(core, budget.tol),
            init and init.for_subset(problem, *problem.core_rows),
            budget.with_tol(self.aim * budget.tol),
        )
        rest = budget.for_side_problem(budget.tol)
        if not (sides := self._with_far_rows(problem, inner.coupling.sides, budget)):
            return self.solve_inner(problem, None, rest)
        solution = Solution.of_sides(problem, sides, budget)
        solution.anchors = inner.anchors and sides
        if solution.certified or budget.deadline.passed():
            return solution
        return self.solve_inner(problem, Start.on_rows(sides, problem.epsilon), rest)

    def _with_far_rows(self, problem: Problem, known: Sides, budget: Budget) -> Sides | None:
        """Potentials on the whole clouds, from those `known` on the rest; None if too many are far.

        Less those potentials, the other rows' pairs cost nothing. So all of those rows that no far
        row may take can be merged into one.
        """
        kernel, wholes = problem.kernel, problem.sides()
        near = [cloud.core_rows.nonzero()[:, 0].to(cloud.device) for cloud in problem.clouds]
        far = [cloud.far_rows.to(cloud.device) for cloud in problem.clouds]
        chosen = []
        for side, rule in enumerate((kernel.transposed(), kernel)):
            wholes[side].potential[near[side]] = known[side].potential
            seeking, offered = wholes[1 - side].rows(far[1 - side]), wholes[side].rows(near[side])
            if (candidates := self._candidates(rule, seeking, offered)) is None:
                return None
            chosen.append(torch.cat([far[side], near[side][candidates]]))
        if len(chosen[0]) * len(chosen[1]) > self.max_pairs:
            return None
        few = (wholes[0].rows(chosen[0]), wholes[1].rows(chosen[1]))
        if not (solved := self._solve_few(kernel, few, (len(far[0]), len(far[1])), budget)):
            return None
        for whole, rows, (_, _, shifts) in zip(wholes, chosen, solved, strict=True):
            whole.potential.add_(shifts[-1])
            whole.potential[rows] += shifts[:-1] - shifts[-1]
        return wholes

    def _candidates(self, kernel: Kernel, far: Side, others: Side) -> Tensor | None:
        """The rows of `others` that the far rows of the opposite side may take."""
        if not len(far.points):
            return far.weights.new_zeros(0, dtype=torch.long)
        needed = int((others.weights.sort().values.cumsum(0) < far.weights.sum()).sum()) + 1
        count = min(len(others.points) - 1, self.spare * needed + self.min_candidates)
        if count * len(far.points) > self.max_candidates:
            return None
        level = kernel.touching(far.points, others)
        return kernel.pairs(far.points, level, others).top(count, kernel.scale).unique()

    def _solve_few(
        self, kernel: Kernel, few: Sides, far_counts: tuple[int, int], budget: Budget
    ) -> Sides | None:
        """The changes of these rows' potentials, and last that of all other rows.

        On each side the far rows come first, and then the candidates.
        """
        (x, a, u), (y, b, v), (n, m) = *few, far_counts
        costs = kernel.cost.matrix(x.double(), y.double()) - u[:, None] - v
        costs = torch.nn.functional.pad(costs, (0, 1, 0, 1))
        costs[n:, m:] = 0
        # No far row likes the merged rest more than its candidates.
        if m:
            costs[-1, :m] = _beyond(costs[n:-1, :m])
        if n:
            costs[:n, -1] = _beyond(costs[:n, m:-1].T)
        table = replace(kernel, cost=TableCost(costs), regularizer=Entropy(), epsilon=kernel.blur)
        tol = self.tol * float(torch.cat([a[:n], b[:m]]).min())
        return anneal_tightly(
            table,
            (numbered_with_rest(a), numbered_with_rest(b)),
            max_sweeps=self.max_sweeps,
            budget=Budget(tol=tol, deadline=budget.deadline),
        )


def _beyond(costs: Tensor) -> Tensor:
    """For each column, a cost so far past its largest that the rest's mass cannot outweigh it."""
    return 2 * costs.amax(0) - costs.amin(0)
