"""Whether any plan avoids the forbidden pairs."""

import torch
from torch import Tensor

from lot.geometry.costs import Cost
from lot.geometry.measures import Measure
from lot.geometry.problem import Problem
from lot.geometry.randomness import stream
from lot.geometry.regularizers import Entropy
from lot.geometry.tables import TableCost
from lot.reductions.kernel import Kernel, Side
from lot.solvers.budget import Deadline
from lot.solvers.sweeps import solve_by_sweeps, unpriced

_SCANNED_POINTS, _SCANNED_NUMBERS = 1024, 1 << 18  # Forbidden pairs that matter show among these.
_TOL, _SWEEPS = 1e-7, 100  # By then the rows that lack partners stand out by their potentials.
_SHORTFALL = 1e-6  # Less missing mass than this is rounding.


@torch.no_grad()
def forbids_pairs(cost: Cost, source: Measure, target: Measure) -> bool:
    if cost.reversed() is cost:
        return False  # A built-in cost.
    if isinstance(cost, TableCost):
        return bool(cost.costs.max() == torch.inf)
    count = max(64, min(_SCANNED_POINTS, _SCANNED_NUMBERS // source.dim))
    x, y = (side.reference.points for side in (source, target))
    x, y = (one[torch.randperm(len(one), generator=stream("scan"))[:count]] for one in (x, y))
    return bool(cost.matrix(x.double(), y.double().to(x.device)).isposinf().any())


class _Allowed(Cost):
    """0 for an allowed pair, and +inf for a forbidden one."""

    def __init__(self, cost: Cost) -> None:
        self.cost = cost

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.zeros_like(self.cost.paired(x, y))  # Only the level of potentials uses this.

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        costs = self.cost.matrix(x, y)
        return costs.masked_fill(costs < torch.inf, 0)


def require_feasible(problem: Problem) -> None:
    """Raise an error if some rows hold more mass than all their allowed partners do (Hall)."""
    if not (problem.kernel.forbids and problem.discrete):
        return
    kernel = Kernel(_Allowed(problem.kernel.cost), Entropy(), 1.0, 1.0, torch.float64)
    clouds = [measure.reference for measure in problem.measures]
    rows = [cloud.weights.nonzero()[:, 0] for cloud in clouds]
    sides = [unpriced(one.points, one.weights).rows(i) for one, i in zip(clouds, rows, strict=True)]
    for side, name in enumerate(("source", "target")):
        rule, own, other = (kernel, kernel.transposed())[side], sides[side], sides[1 - side]
        alone = rule.pairs(own.points, own.potential, other).largest(1.0).isinf().nonzero()
        if len(alone):
            found = f"row {int(rows[side][alone[0]])} of the {name} (counted from 0)"
            raise ValueError(f"the problem is infeasible: every pair of {found} is forbidden")
    if problem.kernel.balanced:
        swept = solve_by_sweeps(kernel, sides[0], sides[1], _TOL, _SWEEPS, Deadline())
        _require_partners(kernel.transposed(), swept.source, swept.target)


def _require_partners(reverse: Kernel, source: Side, target: Side) -> None:
    """Rows that lack partners have the highest potentials, so only those sets need be tried."""
    order = source.potential.argsort(descending=True)
    ranked = source.rows(order)._replace(potential=-torch.arange(len(order)).to(source.potential))
    first = reverse.pairs(target.points, 0 * target.weights, ranked).largest(1.0).neg().round()
    reached = torch.bincount(first.long(), target.weights, len(order)).cumsum(0)
    shortfall, last = (ranked.weights.cumsum(0) - reached).max(0)
    if shortfall > _SHORTFALL:
        raise ValueError(
            f"the problem is infeasible: {int(last) + 1} source rows hold "
            f"{float(shortfall + reached[last]):.2%} of the mass, but the pairs that they are "
            f"allowed reach only {float(reached[last]):.2%} of the target; allow more pairs, "
            "change the weights, or give a source_penalty and a target_penalty"
        )
