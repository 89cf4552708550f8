"""Whether any plan avoids the forbidden pairs."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lot.geometry.costs import Cost
from lot.geometry.measures import Measure
from lot.geometry.randomness import stream
from lot.geometry.regularizers import Entropy
from lot.problems.problem import Problem
from lot.problems.tables import TableCost
from lot.reductions.kernel import Kernel, Side
from lot.solvers.budget import Budget
from lot.solvers.sinkhorn.annealing import solve_at


@dataclass(frozen=True, kw_only=True)
class Feasibility:
    """Looks for rows that hold more mass than all their allowed partners do (Hall's condition).

    Attributes:
        scanned_points: A user's cost is searched for +inf between this many points a side.
        scanned_numbers: Or between fewer, if they would hold more numbers than this.
        tol: Sinkhorn's algorithm runs on the allowed pairs to this error.
        max_sweeps: Or for this long. By then, rows that lack partners have the highest potentials.
        max_shortfall: Less missing mass than this is rounding.
    """

    scanned_points: int = 1024
    scanned_numbers: int = 1 << 18
    tol: float = 1e-7
    max_sweeps: int = 100
    max_shortfall: float = 1e-6

    @torch.no_grad()
    def forbids_pairs(self, cost: Cost, source: Measure, target: Measure) -> bool:
        if cost.reversed() is cost:
            return False  # A built-in cost.
        if isinstance(cost, TableCost):
            return bool(cost.costs.max() == torch.inf)
        count = max(64, min(self.scanned_points, self.scanned_numbers // source.dim))
        x, y = (side.reference.points for side in (source, target))
        x, y = (one[torch.randperm(len(one), generator=stream("scan"))[:count]] for one in (x, y))
        return bool(cost.matrix(x.double(), y.double().to(x.device)).isposinf().any())

    def require(self, problem: Problem) -> None:
        """Raise an error that names the rows, if no plan avoids the forbidden pairs."""
        problem = problem.embedded
        if not (problem.kernel.forbids and problem.discrete):
            return
        kernel = Kernel(
            _Allowed(problem.kernel.cost), Entropy(), epsilon=1.0, blur=1.0, dtype=torch.float64
        )
        rows = [cloud.weights.nonzero()[:, 0] for cloud in problem.clouds]
        source, target = (side.rows(kept) for side, kept in zip(problem.sides(), rows, strict=True))
        _require_a_partner(kernel, source, target, numbers=rows[0], name="source")
        _require_a_partner(kernel.transposed(), target, source, numbers=rows[1], name="target")
        if problem.kernel.balanced:
            budget = Budget(tol=self.tol)
            solved = solve_at(kernel, (source, target), max_sweeps=self.max_sweeps, budget=budget)
            self._require_enough_partners(kernel.transposed(), *solved.sides)

    def _require_enough_partners(self, reverse: Kernel, source: Side, target: Side) -> None:
        """Only the sets of the rows with the highest potentials need be tried."""
        order = source.potential.argsort(descending=True)
        ranked = source.rows(order).with_potential(-torch.arange(len(order)).to(source.potential))
        first = reverse.pairs(target.points, 0 * target.weights, ranked).largest(1.0).neg().round()
        reached = torch.bincount(first.long(), target.weights, len(order)).cumsum(0)
        shortfall, last = (ranked.weights.cumsum(0) - reached).max(0)
        if shortfall > self.max_shortfall:
            raise ValueError(
                f"the problem is infeasible: {int(last) + 1} source rows hold "
                f"{float(shortfall + reached[last]):.2%} of the mass, but the pairs that they are "
                f"allowed reach only {float(reached[last]):.2%} of the target; allow more pairs, "
                "change the weights, or give a source_penalty and a target_penalty"
            )


def _require_a_partner(
    kernel: Kernel, own: Side, other: Side, *, numbers: Tensor, name: str
) -> None:
    alone = kernel.pairs(own.points, own.potential, other).largest(1.0).isinf().nonzero()
    if len(alone):
        found = f"row {int(numbers[alone[0]])} of the {name} (counted from 0)"
        raise ValueError(f"the problem is infeasible: every pair of {found} is forbidden")


class _Allowed(Cost):
    """0 for an allowed pair, and +inf for a forbidden one."""

    def __init__(self, cost: Cost) -> None:
        self.cost = cost

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.zeros_like(self.cost.paired(x, y))  # Only the level of potentials uses this.

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        costs = self.cost.matrix(x, y)
        return costs.masked_fill(costs < torch.inf, 0)
