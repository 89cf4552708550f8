"""Nested summaries of a point cloud: a tree of cells, each stood in for by its centroid."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.components import principal_axes
from lot.geometry.measures import PointCloud
from lot.geometry.randomness import stream
from lot.reductions.tiles import nearest_neighbours

_AXES, _AXES_POINTS = 12, 4096  # Cells can only be small in a few dimensions, which are found fast.
_MOST_ROUTED_POINTS = 1 << 21  # A larger cloud's cells are weighed on a sample of it.
_FAR_CELLS = 4  # Far rows are few, and get up to one cell for this many of the rest.
_SPLIT_SHARE = 0.7  # Not every cell splits in a round, so that wide ones catch up.


class Cells(NamedTuple):
    """Centroids (k, d), masses (k,), each point's cell (n,) if known, and the variance lost."""

    points: Tensor
    weights: Tensor
    membership: Tensor | None
    lost_variance: float

    def members(self, cloud: PointCloud, generator: torch.Generator) -> "Cells":
        """One of the cloud's points in place of each centroid: a random member, or a close one."""
        if self.membership is None:
            rows = nearest_neighbours(self.points, cloud.points)[:, 0]
        else:
            order = torch.randperm(len(cloud), generator=generator).to(cloud.device)
            ranks = torch.arange(len(cloud), device=cloud.device)
            first = ranks.new_zeros(len(self.points))
            rows = order[
                first.scatter_reduce_(0, self.membership[order], ranks, "amin", include_self=False)
            ]
        return Cells(cloud.points[rows], self.weights, None, 0.0)


def stratified_rows(
    chances: Tensor, weights: Tensor, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Draw `count` rows by `chances`; return them with weights that keep weighted sums unbiased."""
    totals = chances.cpu().cumsum(0)
    jitter = torch.rand(count, dtype=torch.float64, generator=generator)
    rows = torch.searchsorted(totals, (torch.arange(count) + jitter) * (totals[-1] / count))
    rows = rows.clamp_max(len(totals) - 1).to(weights.device)
    return rows, weights[rows] / chances[rows] * (float(totals[-1]) / count)


class Quantizer:
    """Splits the cells of most variance along principal axes, on demand.

    Cuts are chosen on a sketch that favours far points, so that small distant clusters get
    cells. Masses and centroids come from all points. The work is done on the CPU, where it is
    deterministic, so all ranks of a job get the same cells.
    """

    def __init__(self, cloud: PointCloud, seed: int, sketch_points: int) -> None:
        self._device = cloud.device
        cloud = cloud.to(torch.device("cpu"))
        generator = stream(seed, "quantize")
        self._whole = len(cloud) <= _MOST_ROUTED_POINTS
        if not self._whole:
            rows, weights = _favouring_far_points(cloud, _MOST_ROUTED_POINTS // 4, generator)
            cloud = PointCloud(cloud.points[rows], weights)
        self._cloud, self._radius = cloud, cloud.variance**0.5 or 1.0
        self._offsets = torch.empty(cloud.points.shape, dtype=torch.float32)
        parts = self._offsets.split(cloud.block_size)
        for part, (points, _) in zip(parts, cloud.blocks(), strict=True):
            part.copy_((points - cloud.mean).div_(self._radius))
        self._sketch, weights = _favouring_far_points(cloud, sketch_points, generator)
        sketch = self._offsets[self._sketch]
        axes = principal_axes(sketch[:: max(1, len(sketch) // _AXES_POINTS)], _AXES, generator)
        self._coordinates = self._offsets @ axes
        placed = self._coordinates[self._sketch].double().T
        self._powers = torch.cat([torch.ones_like(placed[:1]), placed, placed.square()]) * weights
        self._membership = torch.zeros(len(cloud), dtype=torch.long)
        self._count = 1

    def cells(self, count: int) -> Cells:
        """About `count` cells, which refine those of earlier calls; fewer if points coincide."""
        while self._count < count and self._split(count - self._count):
            pass
        cloud = self._cloud
        masses = torch.bincount(self._membership, cloud.weights, self._count)
        sums = masses.new_zeros(self._count, cloud.dim)
        whole = (self._membership, self._offsets, cloud.weights)
        blocks = zip(*(part.split(cloud.block_size) for part in whole), strict=True)
        for members, offsets, weights in blocks:
            sums.index_add_(0, members, offsets * weights[:, None])
        filled = masses > 0
        masses, centroids = masses[filled], sums[filled] / masses[filled, None]
        membership = (filled.cumsum(0) - 1).clamp_min(0)[self._membership]
        points = (centroids * self._radius + cloud.mean).to(self._device)
        lost = max(0.0, 1 - float(masses @ centroids.square().sum(1)))
        known = membership.to(self._device) if self._whole else None
        return Cells(points, masses.to(self._device), known, lost)

    def _split(self, most: int) -> bool:
        axes = self._coordinates.shape[1]
        members = self._membership[self._sketch]
        totals = self._powers.new_zeros(len(self._powers), self._count)
        totals.index_add_(1, members, self._powers)
        masses = totals[0].clamp_min(1e-300)
        means, squares = totals[1 : axes + 1] / masses, totals[axes + 1 :] / masses
        variances = (squares - means.square() - 1e-12 * squares).clamp_min(0)
        # The root, because a light but wide cell does harm out of proportion to its mass.
        need = masses.sqrt() * variances.sum(0)
        count = min(most, int(_SPLIT_SHARE * self._count) + 1, int((need > 0).sum()))
        if count == 0:
            return False
        chosen = need.topk(count).indices
        axis = variances.argmax(0)
        cut = self._coordinates.new_full((self._count,), torch.inf)
        cut[chosen] = means[axis[chosen], chosen].float()
        sibling = torch.zeros(self._count, dtype=torch.long)
        sibling[chosen] = torch.arange(self._count, self._count + count)
        cell = self._membership
        position = self._coordinates.gather(1, axis.index_select(0, cell)[:, None])[:, 0]
        beyond = position > cut.index_select(0, cell)
        self._membership = torch.where(beyond, sibling.index_select(0, cell), cell)
        self._count += count
        return True


def cells_of(cloud: PointCloud, seed: int, sketch_points: int) -> Callable[[int], Cells]:
    """`Quantizer.cells`, with far rows in cells of their own, where they do not move the rest."""
    core = Quantizer(cloud.core, seed, sketch_points)
    if cloud.core is cloud:
        return core.cells
    rows = cloud.far_rows.to(cloud.device)
    far, share = Quantizer(cloud.subset(rows), seed, sketch_points), cloud.weights[rows].sum()

    def cells(count: int) -> Cells:
        inner, outer = core.cells(count), far.cells(count // _FAR_CELLS)
        weights = torch.cat([inner.weights * (1 - share), outer.weights * share])
        return Cells(torch.cat([inner.points, outer.points]), weights, None, inner.lost_variance)

    return cells


def _favouring_far_points(
    cloud: PointCloud, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    if len(cloud) <= count:
        return torch.arange(len(cloud)), cloud.weights
    chances = (cloud.squared_radii + (cloud.variance or 1.0)).mul_(cloud.weights)
    return stratified_rows(chances, cloud.weights, count, generator)
