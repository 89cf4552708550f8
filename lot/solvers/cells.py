"""Nested summaries of a point cloud: a tree of cells, each stood in for by its centroid."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.components import principal_axes
from lot.geometry.measures import PointCloud
from lot.geometry.randomness import stratified_rows, stream
from lot.geometry.repeatable import totals_by
from lot.reductions.tiles import nearest_neighbours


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


@dataclass(frozen=True, kw_only=True)
class Quantizer:
    """How a cloud is cut into cells.

    Attributes:
        sketch_points: The sample on which the cuts are chosen.
        axes: Cells are cut along this many principal axes, as they cannot be small along more.
        axes_points: The sample from which those axes are found.
        max_routed_points: A larger cloud's cells are weighed on a sample of it.
        split_share: The share of the cells that split in a round, so that wide ones catch up.
        far_share: Far rows get cells of their own, up to this share of the others' number, where
            they do not move the other cells' centroids.
    """

    sketch_points: int = 1 << 15
    axes: int = 12
    axes_points: int = 4096
    max_routed_points: int = 1 << 21
    split_share: float = 0.7
    far_share: float = 0.25

    def cells_of(self, cloud: PointCloud, seed: int) -> Callable[[int], Cells]:
        """A function that gives about so many cells, which refine those of its earlier calls."""
        core = _Tree(self, cloud.core, seed)
        if cloud.core is cloud:
            return core.cells
        rows = cloud.far_rows.to(cloud.device)
        far, share = _Tree(self, cloud.subset(rows), seed), cloud.weights[rows].sum()

        def cells(count: int) -> Cells:
            inner, outer = core.cells(count), far.cells(int(count * self.far_share))
            points = torch.cat([inner.points, outer.points])
            weights = torch.cat([inner.weights * (1 - share), outer.weights * share])
            return Cells(points, weights, None, inner.lost_variance)

        return cells


class _Tree:
    """Splits the cells of most variance along principal axes, on demand.

    Cuts are chosen on a sketch that favours far points, so that small distant clusters get
    cells. Masses and centroids come from all points. The work is done on the CPU, where it is
    deterministic, so all ranks of a job get the same cells.
    """

    def __init__(self, settings: Quantizer, cloud: PointCloud, seed: int) -> None:
        self._device, self._split_share = cloud.device, settings.split_share
        cloud = cloud.to(torch.device("cpu"))
        generator = stream(seed, "quantize")
        self._whole = len(cloud) <= settings.max_routed_points
        if not self._whole:
            rows, weights = _favouring_far_points(cloud, settings.max_routed_points // 4, generator)
            cloud = PointCloud(cloud.points[rows], weights)
        self._cloud, self._radius = cloud, cloud.variance**0.5 or 1.0
        self._offsets = torch.empty(cloud.points.shape, dtype=torch.float32)
        parts = self._offsets.split(cloud.block_size)
        for part, (points, _) in zip(parts, cloud.blocks(), strict=True):
            part.copy_((points - cloud.mean).div_(self._radius))
        self._sketch, weights = _favouring_far_points(cloud, settings.sketch_points, generator)
        sketch = self._offsets[self._sketch]
        sample = sketch[:: max(1, len(sketch) // settings.axes_points)]
        axes = principal_axes(sample, settings.axes, generator)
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
        masses = totals_by(self._membership, cloud.weights, self._count)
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
        count = min(most, int(self._split_share * self._count) + 1, int((need > 0).sum()))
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


def _favouring_far_points(
    cloud: PointCloud, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    if len(cloud) <= count:
        return torch.arange(len(cloud)), cloud.weights
    chances = (cloud.squared_radii + (cloud.variance or 1.0)).mul_(cloud.weights)
    return stratified_rows(chances, cloud.weights, count, generator)
