"""Principal components, and a cost that sees nothing else."""

import torch
from torch import Tensor

from lot.geometry.costs import Cost
from lot.geometry.devices import sent
from lot.geometry.measures import Measure
from lot.geometry.randomness import stream
from lot.geometry.tile_writers import TileWriter

_ITERATIONS = 3  # With twice the axes asked for, the leading ones have settled by then.
_POINTS, _NUMBERS = 8192, 1 << 23  # A sample that fixes the axes, and fits in memory.


def principal_axes(points: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """The (d, at most `count`) leading axes of centred points, by subspace iteration."""
    dim = points.shape[1]
    basis = torch.randn(dim, min(dim, 2 * count), dtype=points.dtype, generator=generator)
    for _ in range(_ITERATIONS):
        basis = torch.linalg.qr(points.T @ (points @ basis)).Q
    placed = points @ basis
    return basis @ torch.linalg.eigh(placed.T @ placed).eigenvectors[:, -count:]


def shared_axes(source: Measure, target: Measure, count: int) -> Tensor:
    """The axes along which the two measures vary most, each about its own mean."""
    size = max(2 * count, min(_POINTS, _NUMBERS // source.dim))
    drawn = (
        source.sample(size, stream("axes", 0)),
        target.sample(size, stream("axes", 1)),
    )
    samples = [points.cpu().double() for points in drawn]
    pooled = torch.cat([points - points.mean(0) for points in samples])
    return principal_axes(pooled / (float(pooled.abs().max()) or 1.0), count, stream("axes"))


class ProjectedCost(Cost):
    """`cost` between the points' coordinates on (d, k) orthonormal `axes`."""

    def __init__(self, cost: Cost, axes: Tensor) -> None:
        self.cost, self.axes = cost, axes

    def placed(self, points: Tensor) -> Tensor:
        return points @ sent(self.axes, points.device).to(points.dtype)

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        return self.cost.paired(self.placed(x), self.placed(y))

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        return self.cost.matrix(self.placed(x), self.placed(y))

    def magnitude(self, radii: float, gap: float, spread: float) -> float:
        return self.cost.magnitude(radii, gap, spread)

    def reversed(self) -> Cost:
        return ProjectedCost(self.cost.reversed(), self.axes)

    def slack_writer(
        self, x: Tensor, y: Tensor, u: Tensor, v: Tensor, scale: float, dtype: torch.dtype
    ) -> TileWriter:
        x, y = (self.placed(side.to(torch.promote_types(side.dtype, dtype))) for side in (x, y))
        return self.cost.slack_writer(x, y, u, v, scale, dtype)
