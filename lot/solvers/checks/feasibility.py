"""Whether any plan avoids the forbidden pairs."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lot.geometry.components import ProjectedCost
from lot.geometry.costs import Cost, is_built_in
from lot.geometry.measures import Measure, PointCloud
from lot.geometry.randomness import stream
from lot.geometry.regularizers import Entropy
from lot.geometry.repeatable import totals_by
from lot.problems.problem import Problem
from lot.problems.tables import TableCost
from lot.reductions.kernel import Kernel, Side
from lot.reductions.precision import full_precision
from lot.solvers.sinkhorn.loop import SinkhornLoop
from lot.solvers.sinkhorn.sweeps import ScalingSweeper


@dataclass(frozen=True, kw_only=True)
class Feasibility:
    """Looks for rows that hold more mass than all their allowed partners do (Hall's condition).

    Attributes:
        scanned_points: A user's cost is searched for +inf between this many points a side.
        scanned_numbers: Or between fewer, if they would hold more numbers than this.
        scanned_partners: Every row is also tried with this many, so that one whose costs are all
            +inf or NaN is sure to be found.
        tol: Sinkhorn's algorithm runs on the allowed pairs to this error.
        max_sweeps: Or for this long. By then, rows that lack partners have the highest potentials.
        max_shortfall: Less missing mass than this is rounding.
    """

    scanned_points: int = 1024
    scanned_numbers: int = 1 << 18
    scanned_partners: int = 8
    tol: float = 1e-7
    max_sweeps: int = 100
    max_shortfall: float = 1e-6

    @torch.no_grad()
    def forbids_pairs(self, cost: Cost, source: Measure, target: Measure) -> bool:
        """Whether a scan finds a cost of +inf. A row with a cost of NaN or -inf is refused."""
        if is_built_in(cost.cost if isinstance(cost, ProjectedCost) else cost):
            return False
        if isinstance(cost, TableCost):
            return bool(cost.costs.max() == torch.inf)
        count = max(64, min(self.scanned_points, self.scanned_numbers // source.dim))
        clouds = (source.reference, target.reference)
        x, y = (
            cloud.sample(count, stream("scan", side)).double() for side, cloud in enumerate(clouds)
        )
        few = self.scanned_partners
        by_rows = _scanned(cost, clouds[0], y[:few])
        by_columns = _scanned(cost.reversed(), clouds[1], x[:few])
        _require_numbers(source=by_rows, target=by_columns)
        if by_rows.isposinf().any() or by_columns.isposinf().any():
            return True
        return bool(cost.matrix(x, y.to(x.device)).isposinf().any())

    @torch.no_grad()
    @full_precision()
    def require(self, problem: Problem) -> None:
        """Raise an error that names the rows, if no plan avoids the forbidden pairs."""
        if not (problem.discrete and (problem := problem.embedded).kernel.forbids):
            return
        kernel = Kernel(
            _Allowed(problem.kernel.cost), Entropy(), epsilon=1.0, blur=1.0, dtype=torch.float64
        )
        rows = [cloud.weights.nonzero()[:, 0] for cloud in problem.clouds]
        source, target = (side.rows(kept) for side, kept in zip(problem.sides(), rows, strict=True))
        self._require_a_partner(kernel, source, target, numbers=rows[0], name="source")
        self._require_a_partner(kernel.transposed(), target, source, numbers=rows[1], name="target")
        if problem.kernel.balanced:
            self._require_enough_partners(
                kernel.transposed(), *self._ascended(kernel, source, target)
            )

    def _ascended(self, kernel: Kernel, source: Side, target: Side) -> tuple[Side, Side]:
        """With no plan to find, the error soon stands still, so the objective chooses the sweep."""
        loop = SinkhornLoop()
        sweeper = ScalingSweeper(kernel, (source, target), loop=loop)
        extrapolation = loop.extrapolation(sweeper)
        best = sweep = sweeper(sweeper.start)
        for _ in range(self.max_sweeps):
            if sweep.marginal_error <= self.tol:
                break
            sweep = sweeper(extrapolation.following(sweep))
            best = sweep if sweep.objective > best.objective else best
        return source.with_potential(best.u), target.with_potential(best.v)

    def _require_a_partner(
        self, kernel: Kernel, own: Side, other: Side, *, numbers: Tensor, name: str
    ) -> None:
        """A few partners clear most rows, so that only the others are tried with all."""
        step = max(1, len(other.points) // self.scanned_partners)
        for partners in (other.rows(slice(None, None, step)), other):
            alone = kernel.pairs(own.points, own.potential, partners).largest(1.0).isinf()
            if not alone.any():
                return
            own, numbers = own.rows(alone), numbers[alone]
        found = f"row {int(numbers[0])} of the {name} (counted from 0)"
        raise ValueError(f"the problem is infeasible: every pair of {found} is forbidden")

    def _require_enough_partners(self, reverse: Kernel, source: Side, target: Side) -> None:
        """Only the sets of the rows with the highest potentials need be tried."""
        order = source.potential.argsort(descending=True)
        ranked = source.rows(order).with_potential(-torch.arange(len(order)).to(source.potential))
        first = reverse.pairs(target.points, 0 * target.weights, ranked).largest(1.0).neg().round()
        reached = totals_by(first.long(), target.weights, len(order)).cumsum(0)
        shortfall, last = (ranked.weights.cumsum(0) - reached).max(0)
        if shortfall > self.max_shortfall:
            raise ValueError(
                f"the problem is infeasible: {int(last) + 1} source rows hold "
                f"{float(shortfall + reached[last]):.2%} of the mass, but the pairs that they are "
                f"allowed reach only {float(reached[last]):.2%} of the target; allow more pairs, "
                "change the weights, or give a source_penalty and a target_penalty at a positive "
                "epsilon"
            )


def _scanned(cost: Cost, cloud: PointCloud, partners: Tensor) -> Tensor:
    """The (n, k) costs of every row with k partners, and 0 for a row without weight."""
    partners = partners.to(cloud.device)
    costs = torch.cat([cost.matrix(points, partners) for points, _ in cloud.blocks()])
    return costs.masked_fill_(cloud.weights[:, None] == 0, 0)


def _require_numbers(**scans: Tensor) -> None:
    """The row with the most faults is named, as a faulty partner gives every other row one."""
    faults = {name: (~(costs > -torch.inf)).double().mean(1) for name, costs in scans.items()}
    name = max(faults, key=lambda side: float(faults[side].max()))
    if faults[name].any():
        found = f"the cost is NaN or -inf for row {int(faults[name].argmax())} of the {name}"
        raise ValueError(f"{found} (counted from 0); +inf forbids a pair")


class _Allowed(Cost):
    """0 for an allowed pair, and +inf for a forbidden one."""

    def __init__(self, cost: Cost) -> None:
        self.cost = cost

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.zeros_like(self.cost.paired(x, y))  # Only the level of potentials uses this.

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        costs = self.cost.matrix(x, y)
        return costs.masked_fill(costs < torch.inf, 0)
