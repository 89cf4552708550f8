"""A problem that has a matrix of costs and no points. Each point is then the number of its row."""

import numpy as np
import torch
from torch import Tensor

from lot.geometry.arrays import ArrayKind, ArrayLike, as_tensor, column_names, is_sparse
from lot.geometry.costs import Cost
from lot.geometry.devices import sent
from lot.geometry.measures import PointCloud
from lot.geometry.names import Names, matched, names_in, row_names
from lot.problems.masks import Mask


class TableCost(Cost):
    """The entries of an (n, m) matrix."""

    geometric = False

    def __init__(self, costs: Tensor) -> None:
        self.costs = costs

    def _numbers(self, points: Tensor) -> Tensor:
        return sent(points[..., 0].long(), self.costs.device)

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        return self.costs[self._numbers(x), self._numbers(y)].to(x)

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        return self.costs.index_select(0, self._numbers(x))[:, self._numbers(y)].to(x)

    def reversed(self) -> Cost:
        return TableCost(self.costs.T)

    def magnitude(self, radii: float, gap: float, spread: float) -> float:
        return spread  # Its terms cancel in float64.


def read_table(
    matrix: ArrayLike, a: ArrayLike, b: ArrayLike, mask: ArrayLike
) -> tuple[PointCloud, PointCloud, TableCost]:
    """The source, the target and the cost of an (n, m) matrix with weights a (n,) and b (m,)."""
    if is_sparse(matrix):
        raise ValueError("the cost matrix must be dense; give a forbidden pair the cost +inf")
    if np.ma.isMA(matrix):
        matrix = np.ma.filled(matrix.astype(np.result_type(matrix.dtype, np.float32)), np.inf)
    costs = as_tensor(matrix, "the cost matrix")
    if costs.ndim != 2 or not costs.numel():
        raise ValueError(f"the cost matrix must have the shape (n, m), not {tuple(costs.shape)}")
    if not costs.min() > -torch.inf:
        row, column = (~(costs > -torch.inf)).nonzero()[0].tolist()
        found = f"{costs[row, column]} at row {row}, column {column} (counted from 0)"
        raise ValueError(f"the cost matrix holds {found}; +inf forbids a pair")

    def side(count: int, weights: ArrayLike, name: str, names: Names) -> PointCloud:
        numbers = torch.arange(count, dtype=torch.float64, device=costs.device)
        weights = matched(weights, names, what="the weights", owner=name)
        cloud = PointCloud(numbers, weights, name=name)
        cloud.kind, cloud.row_names = ArrayKind.of(matrix, costs), names
        return cloud

    columns = names_in(matrix.columns) if column_names(matrix) else None
    source = side(len(costs), a, "the cost matrix's source", row_names(matrix))
    target = side(costs.shape[1], b, "the cost matrix's target", columns)
    costs = costs.clone(memory_format=torch.contiguous_format)
    if mask is not None:
        # Whatever the table holds for a forbidden pair must not set the default epsilon.
        costs.masked_fill_(~Mask.read(mask, source, target).allowed.to(costs.device), torch.inf)
    return source, target, TableCost(costs)
