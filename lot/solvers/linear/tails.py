"""Solving between the outermost points of two heavy-tailed clouds, with the rest held still."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lot.geometry.measures import PointCloud
from lot.problems.tables import TableCost
from lot.reductions.kernel import Kernel, Side, Sides
from lot.solvers.budget import Budget
from lot.solvers.sinkhorn.annealing import anneal
from lot.solvers.sinkhorn.loop import SinkhornLoop


@dataclass(frozen=True, kw_only=True)
class Tails:
    """In a heavy tail, a point's partners differ in cost by hundreds of blurs.

    Its potential then takes as many sweeps to settle, and it weighs much in the plan's cost. But
    such points are few and pair with each other, so they make a small problem that can be annealed.
    In it, one more point on each side stands for all the others.

    Attributes:
        heavy_radius: A cloud has a heavy tail if a squared radius is this many times its variance.
        points: The most of each side that count as its tail.
        share: Or this share of them.
        first_widening: The factor on epsilon from which the tails of a rough start are annealed.
        later_widening: That for those that have been solved before.
        aim: The share of the tolerance that the tails' own mass is solved to.
        annealing_aim: The factor on that error at the wider epsilons.
        max_sweeps: At the problem's epsilon.

    Example:
        >>> import lot
        >>> solver = lot.SparseSinkhorn(tails=Tails(points=500))
        >>> lot.solve([0, 1, 5], [2, 3], solver=solver).converged
        True
    """

    heavy_radius: float = 20.0
    points: int = 1400
    share: float = 1 / 8
    first_widening: float = 30.0
    later_widening: float = 1.0
    aim: float = 0.2
    annealing_aim: float = 5.0
    max_sweeps: int = 150

    def rows_of(self, kernel: Kernel, sides: Sides) -> list[Tensor] | None:
        """For each side, whether each row is in its tail; None if neither has a heavy one."""
        if not (kernel.merges and kernel.balanced):
            return None
        clouds = [PointCloud.sharing(side.points, side.weights) for side in sides]
        if all(one.squared_radii.max() <= self.heavy_radius * one.variance for one in clouds):
            return None
        counts = [min(self.points, int(self.share * len(one))) for one in clouds]
        if not min(counts):
            return None
        return [
            torch.zeros_like(one.weights, dtype=torch.bool).index_fill_(
                0, one.squared_radii.topk(count).indices, True
            )
            for one, count in zip(clouds, counts, strict=True)
        ]

    def solved(
        self, kernel: Kernel, sides: Sides, rows: list[Tensor], budget: Budget, *, first: bool
    ) -> Sides:
        tails = [side.rows(own) for side, own in zip(sides, rows, strict=True)]
        rests = [_normalized(side.rows(~own)) for side, own in zip(sides, rows, strict=True)]
        (x, a, u), (y, b, v) = tails
        # Less the potentials so far, so that float32 holds what matters of them.
        costs = kernel.cost.matrix(x.double(), y.double()).sub_(u[:, None]).sub_(v)
        costs = torch.nn.functional.pad(costs, (0, 1, 0, 1))
        costs[:-1, -1] = kernel.balance(x, rests[1])[0] - u
        costs[-1, :-1] = kernel.transposed().balance(y, rests[0])[0] - v
        costs[-1, -1] = kernel.epsilon * (1 - b.sum()).log()
        tol = self.aim * budget.tol * float(a.sum())
        changes = anneal(
            replace(kernel, cost=TableCost(costs), dtype=torch.float32),
            (numbered_with_rest(a), numbered_with_rest(b)),
            widening=self.first_widening if first else self.later_widening,
            max_sweeps=self.max_sweeps,
            budget=Budget(tol=tol, deadline=budget.deadline),
            loop=SinkhornLoop(annealing_tol=self.annealing_aim * tol),
        ).sides
        source, target = (
            side.with_potential(
                side.potential.masked_scatter(own, tail.potential + change[:-1] - change[-1])
            )
            for side, own, tail, (_, _, change) in zip(sides, rows, tails, changes, strict=True)
        )
        return source, target


def numbered_with_rest(weights: Tensor) -> Side:
    """Points for a `TableCost`, the last of which has the rest of the mass."""
    weights = torch.cat([weights, (1 - weights.sum()).clamp_min(1e-12)[None]])
    return Side.at(torch.arange(len(weights)).to(weights)[:, None], weights)


def _normalized(side: Side) -> Side:
    return side._replace(weights=side.weights / side.weights.sum())
