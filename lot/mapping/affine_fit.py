"""Whether an affine map already explains two samples.

A plan between samples matches their noise too, and a network learns a part of that. In 8 dimensions
and at 2,000 rows this can be ten times the error of the affine map, where that is the true one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lot.geometry.measures import Batch, PointCloud, equal_weights
from lot.geometry.sampler import distinct_rows
from lot.mapping.bends import BendTest
from lot.reductions.tiles import nearest_neighbours


@dataclass(frozen=True, kw_only=True)
class AffineFit:
    """Three tests of an image against the target, each of which sees another kind of difference.

    Attributes:
        min_points: Fewer rows would hide differences that anyone can see.
        max_points: Of each side. Beyond them a network's noise is small.
        voters: Fine structure shows in how many of a row's nearest neighbours are of its own side.
        sigmas: That share may lie this many standard errors above a half.
        rare_rows: A rare population shows as a row that has so many neighbours of its own side.
        bends: Broad shapes show along single directions.
    """

    min_points: int = 300
    max_points: int = 4096
    voters: int = 5
    sigmas: float = 3.0
    rare_rows: int = 18
    bends: BendTest = BendTest(false_alarms=0.01)

    @torch.no_grad()
    def holds(
        self,
        affine: Callable[[Tensor], Tensor],
        source: PointCloud,
        target: PointCloud,
        generator: torch.Generator,
    ) -> bool:
        rows, columns = (
            distinct_rows(cloud.whole(), self.max_points, generator) for cloud in (source, target)
        )
        if (count := min(len(rows), len(columns))) < self.min_points:
            return False
        x, y = affine(source.points[rows]) - target.mean, target.points[columns] - target.mean
        x, y = (one / (target.variance**0.5 or 1.0) for one in (x, y))
        samples = (Batch(one, equal_weights(len(one), one.device)) for one in (x, y))
        axes = torch.eye(target.dim, min(target.dim, self.bends.max_columns), device=y.device)
        if not x.isfinite().all() or len(self.bends.directions(*samples, columns=axes)):
            return False
        return self._are_mixed(x[:count], y[:count])

    def _are_mixed(self, x: Tensor, y: Tensor) -> bool:
        both = torch.stack([x, y], 1).flatten(0, 1).float()
        near = nearest_neighbours(both, both, self.rare_rows + 1)[:, 1:]
        own = near % 2 == (torch.arange(len(both), device=near.device) % 2)[:, None]
        votes = own[:, : self.voters].double()
        # Neighbours are mostly mutual, which doubles the variance (Schilling 1986).
        noise = math.sqrt(2 / votes.numel()) / 2
        return bool(votes.mean() <= 0.5 + self.sigmas * noise and not own.all(1).any())
