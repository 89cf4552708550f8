"""The directions in which an affine map does not explain two samples.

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
        bent_sigmas: Fewer once a bend has been found, as others are then likely.
        rare_rows: A rare population shows as a row that has so many neighbours of its own side.
        bends: Broad shapes show along single directions.
        max_directions: With more bends, or bends in over half of the dimensions, little is gained.
    """

    min_points: int = 300
    max_points: int = 4096
    voters: int = 5
    sigmas: float = 3.0
    bent_sigmas: float = 1.5
    rare_rows: int = 18
    bends: BendTest = BendTest(false_alarms=0.01)
    max_directions: int = 2

    @torch.no_grad()
    def needed_directions(
        self,
        affine: Callable[[Tensor], Tensor],
        trained: Callable[[Tensor], Tensor],
        clouds: tuple[PointCloud, PointCloud],
        generator: torch.Generator,
    ) -> Tensor | None:
        """Orthonormal (k, d) directions, beside which the affine map serves; None if none will do.

        The plainest bend of the image is left to the trained map, and so on until none shows.
        """
        source, target = clouds
        rows, columns = (distinct_rows(one.whole(), self.max_points, generator) for one in clouds)
        if (count := min(len(rows), len(columns))) < self.min_points:
            return None
        radius, points = target.variance**0.5 or 1.0, source.points[rows]
        x, y = ((one - target.mean) / radius for one in (affine(points), target.points[columns]))
        departures = (trained(points) - target.mean) / radius - x
        axes = torch.eye(target.dim, min(target.dim, self.bends.max_columns), device=y.device)
        found = y.new_zeros(0, target.dim)
        while len(found) <= min(self.max_directions, target.dim // 2):
            if not (image := x + departures @ found.T @ found).isfinite().all():
                break
            samples = (Batch(one, equal_weights(len(one), one.device)) for one in (image, y))
            if not len(bends := self.bends.directions(*samples, columns=axes)):
                sigmas = self.bent_sigmas if len(found) else self.sigmas
                return found if self._are_mixed(image[:count], y[:count], sigmas) else None
            found = torch.linalg.qr(torch.cat([found, bends[:1]]).T).Q.T
        return None

    def _are_mixed(self, x: Tensor, y: Tensor, sigmas: float) -> bool:
        both = torch.stack([x, y], 1).flatten(0, 1).float()
        near = nearest_neighbours(both, both, self.rare_rows + 1)[:, 1:]
        own = near % 2 == (torch.arange(len(both), device=near.device) % 2)[:, None]
        votes = own[:, : self.voters].double()
        # Neighbours are mostly mutual, which doubles the variance (Schilling 1986).
        noise = math.sqrt(2 / votes.numel()) / 2
        return bool(votes.mean() <= 0.5 + sigmas * noise and not own.all(1).any())
