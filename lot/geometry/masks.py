"""A problem in which a table says which pairs are allowed."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lot.geometry.arrays import ArrayLike, as_tensor
from lot.geometry.costs import Cost
from lot.geometry.measures import PointCloud
from lot.geometry.problem import Problem


class MaskedCost(Cost):
    """`cost` where the (n, m) table `allowed` is true, and +inf elsewhere.

    Each point carries its row of the table in a last column.
    """

    def __init__(self, cost: Cost, allowed: Tensor) -> None:
        self.cost, self.allowed = cost, allowed

    def _masked(self, costs: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
        allowed = self.allowed[rows.long().cpu(), columns.long().cpu()]
        return costs.masked_fill(~allowed.to(costs.device), torch.inf)

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        return self._masked(self.cost.paired(x[..., :-1], y[..., :-1]), x[..., -1], y[..., -1])

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        return self._masked(self.cost.matrix(x[:, :-1], y[:, :-1]), x[:, -1:], y[:, -1])


def allowed_pairs(mask: ArrayLike, shape: tuple[int, ...]) -> Tensor:
    table, shape = as_tensor(mask, "the mask").cpu(), tuple(shape)
    if table.shape != shape or not np.isin(table.unique(), (0, 1)).all():
        raise ValueError(f"the mask must be a {shape} table that is true where a pair is allowed")
    return table.bool()


def with_mask(problem: Problem, mask: ArrayLike) -> Problem:
    if not problem.discrete:
        raise ValueError("a mask needs two point clouds; for other measures, give a cost of +inf")
    source, target = (measure.reference for measure in problem.measures)
    allowed = allowed_pairs(mask, (len(source), len(target)))

    def numbered(cloud: PointCloud) -> PointCloud:
        rows = torch.arange(len(cloud), dtype=torch.float64, device=cloud.device)
        return cloud.with_points(torch.cat([cloud.points.double(), rows[:, None]], 1))

    cost = MaskedCost(problem.kernel.cost, allowed)
    kernel = replace(problem.kernel, cost=cost, forbids=True)
    problem = replace(problem, kernel=kernel, label_columns=1, sample_shape=source.shape)
    return replace(problem, source=numbered(source), target=numbered(target))
