"""Adding far rows to a solution between the other rows.

A far row's costs differ by thousands of blurs, so sweeps would take as many to find its potential.
But it can only be paired with a few rows, and the problem between those is small.
"""

from dataclasses import replace

import torch
from torch import Tensor

from lot.geometry.measures import PointCloud
from lot.geometry.regularizers import Entropy
from lot.geometry.tables import TableCost
from lot.reductions.kernel import Kernel, Side
from lot.solvers.budget import Deadline
from lot.solvers.certificate import tightly
from lot.solvers.sweeps import unpriced

_SPARE, _FEWEST_CANDIDATES = 2, 32  # A far row looks at this many times the partners that all need.
_MOST_PAIRS, _MOST_RANKED = 1 << 22, 1 << 24  # A larger problem is no longer small.
_TOL, _SWEEPS = 0.01, 200  # Of the lightest far row's mass, which carries much of the cost.


def _candidates(kernel: Kernel, far: Side, core: Side) -> Tensor | None:
    """The rows of `core` that the far rows of the other side may take."""
    if not len(far.points):
        return far.weights.new_zeros(0, dtype=torch.long)
    needed = int((core.weights.sort().values.cumsum(0) < far.weights.sum()).sum()) + 1
    count = min(len(core.points) - 1, _SPARE * needed + _FEWEST_CANDIDATES)
    if count * len(far.points) > _MOST_RANKED:
        return None
    level = kernel.touching(far.points, core)
    return kernel.pairs(far.points, level, core).top(count, kernel.scale).unique()


def with_far_rows(
    kernel: Kernel,
    clouds: tuple[PointCloud, PointCloud],
    known: tuple[Tensor, Tensor],
    deadline: Deadline,
) -> tuple[Side, Side] | None:
    """Potentials on the whole clouds, from those `known` on their cores; None if too many are far.

    Less those potentials, pairs of core rows cost nothing, so all that no far row takes are as one.
    """
    wholes = [unpriced(cloud.points, cloud.weights) for cloud in clouds]
    inner = [cloud.core_rows.nonzero()[:, 0].to(cloud.device) for cloud in clouds]
    outer = [cloud.far_rows.to(cloud.device) for cloud in clouds]
    chosen = []
    for side, rule in enumerate((kernel.transposed(), kernel)):
        wholes[side].potential[inner[side]] = known[side]
        far, core = wholes[1 - side].rows(outer[1 - side]), wholes[side].rows(inner[side])
        if (near := _candidates(rule, far, core)) is None:
            return None
        chosen.append(torch.cat([outer[side], inner[side][near]]))
    (x, a, u), (y, b, v) = (whole.rows(rows) for whole, rows in zip(wholes, chosen, strict=True))
    if len(x) * len(y) > _MOST_PAIRS:
        return None
    costs = kernel.cost.matrix(x.double(), y.double()) - u[:, None] - v
    n, m = map(len, outer)
    costs = torch.nn.functional.pad(costs, (0, 1, 0, 1))
    costs[n:, m:] = 0
    # The last row and column stand for the rest, which no far row likes more than its candidates.
    if m:
        costs[-1, :m] = _beyond(costs[n:-1, :m])
    if n:
        costs[:n, -1] = _beyond(costs[:n, m:-1].T)
    weights = (torch.cat([one, (1 - one.sum()).clamp_min(1e-12)[None]]) for one in (a, b))
    first, second = (unpriced(torch.arange(len(one)).to(one)[:, None], one) for one in weights)
    small = replace(kernel, cost=TableCost(costs), regularizer=Entropy(), epsilon=kernel.blur)
    tol = _TOL * float(torch.cat([a[:n], b[:m]]).min())
    if not (solved := tightly(small, first, second, tol, _SWEEPS, deadline)):
        return None
    for whole, rows, (_, _, shifts) in zip(wholes, chosen, solved, strict=True):
        whole.potential.add_(shifts[-1])[rows] += shifts[:-1] - shifts[-1]
    return wholes[0], wholes[1]


def _beyond(costs: Tensor) -> Tensor:
    """For each column, a cost so far past its largest that the rest's mass cannot outweigh it."""
    return 2 * costs.amax(0) - costs.amin(0)
