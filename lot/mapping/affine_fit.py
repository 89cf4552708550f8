"""The directions in which an affine map does not explain two samples.

A plan between samples matches their noise too, and a network learns a part of that. In 8 dimensions
and at 2,000 rows this can be ten times the error of the affine map, where that is the true one.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.measures import Batch, PointCloud, equal_weights
from lot.geometry.sampler import distinct_rows
from lot.mapping.bends import BendTest
from lot.networks.architectures import Network, apply_network, frozen_copy
from lot.networks.maps import NetworkMap
from lot.reductions.tiles import nearest_neighbours


class Straightened(NamedTuple):
    """A map that is affine but for so many directions."""

    map: NetworkMap
    directions: int


@dataclass(frozen=True, kw_only=True)
class AffineFit:
    """Three tests of an image against the target, each of which sees another kind of difference.

    Attributes:
        min_points: Fewer rows would hide differences that anyone can see.
        min_numbers: Unless they hold so many numbers, as a network's noise grows with the columns.
        max_points: Of each side. Beyond them a network's noise is small.
        voters: Fine structure shows in how many of a row's nearest neighbours are of its own side.
        sigmas: That share may lie this many standard errors above a half.
        bent_sigmas: Fewer once a bend has been found, as others are then likely.
        rare_rows: A rare population shows as a row that has so many neighbours of its own side.
        bends: Broad shapes show along single directions.
        max_directions: With more bends, or bends in over half of the dimensions, little is gained.
        power_steps: They turn the tests' rough directions to those in which the map bends most.
        ridge: On a last layer that is fitted again, as a share of its features' total variance.
    """

    min_points: int = 300
    min_numbers: int = 1000
    max_points: int = 4096
    voters: int = 5
    sigmas: float = 3.0
    bent_sigmas: float = 1.5
    rare_rows: int = 18
    bends: BendTest = BendTest(false_alarms=0.01)
    max_directions: int = 2
    power_steps: int = 3
    ridge: float = 1e-5

    @torch.no_grad()
    def straightened(
        self,
        trained: NetworkMap,
        *,
        affine: NetworkMap,
        clouds: tuple[PointCloud, PointCloud],
        generator: torch.Generator,
    ) -> Straightened | None:
        """The map with the fewest bends whose image passes the tests; None if none does.

        The plainest bend of the image is taken from the trained map, and so on until none shows.
        """
        source, target = clouds
        rows, columns = (distinct_rows(one.whole(), self.max_points, generator) for one in clouds)
        count = min(len(rows), len(columns))
        if count < self.min_points and count * target.dim < self.min_numbers:
            return None
        radius, points = target.variance**0.5 or 1.0, source.points[rows]
        y = (target.points[columns] - target.mean) / radius
        axes = torch.eye(target.dim, min(target.dim, self.bends.max_columns), device=y.device)
        found = y.new_zeros(0, target.dim)
        while len(found) <= min(self.max_directions, target.dim // 2):
            candidate = self._bent(affine, trained, found, points) if len(found) else affine
            if not (image := (candidate(points) - target.mean) / radius).isfinite().all():
                break
            samples = (Batch(one, equal_weights(len(one), one.device)) for one in (image, y))
            if not len(bends := self.bends.directions(*samples, columns=axes)):
                sigmas = self.bent_sigmas if len(found) else self.sigmas
                passes = self._are_mixed(image[:count], y[:count], sigmas)
                return Straightened(candidate, len(found)) if passes else None
            found = torch.linalg.qr(torch.cat([found, bends[:1]]).T).Q.T
        return None

    def _bent(
        self, affine: NetworkMap, trained: NetworkMap, directions: Tensor, points: Tensor
    ) -> NetworkMap:
        """The affine map, plus the trained one's departure along about these (k, d) directions.

        An optimal map has a symmetric Jacobian, so a bend along some directions depends on no
        others. What the network learned of those is noise, and a regression averages it out.
        """
        departures = trained.unlimited(points) - affine.unlimited(points)
        for _ in range(self.power_steps):
            directions = torch.linalg.qr(departures.T @ (departures @ directions.T)).Q.T
        result, network = frozen_copy(affine), frozen_copy(trained.network)
        assert isinstance(network, Network) and network.head.bias is not None
        offsets = (points.double() - affine.centre) / affine.radius
        # The network sees each row's expected place, given where it lies along the directions.
        network.precompose(directions.T @ self._regression(offsets @ directions.T, offsets))
        features = apply_network(network.body, offsets, affine.shape)
        departures = departures @ directions.T @ directions
        outputs = (departures / affine.output_units).nan_to_num(0, 0, 0)
        weights = self._regression(features, outputs)
        network.head.weight.copy_(weights.T)
        network.head.bias.copy_((outputs - features @ weights).mean(0))
        result.network = network
        return result

    def _regression(self, x: Tensor, y: Tensor) -> Tensor:
        """The M of y = x M + constant."""
        x = x - x.mean(0)
        gram = x.T @ x
        gram.diagonal().add_(self.ridge * gram.trace())
        return torch.linalg.solve_ex(gram, x.T @ y).result

    def _are_mixed(self, x: Tensor, y: Tensor, sigmas: float) -> bool:
        both = torch.stack([x, y], 1).flatten(0, 1).float()
        near = nearest_neighbours(both, both, self.rare_rows + 1)[:, 1:]
        own = near % 2 == (torch.arange(len(both), device=near.device) % 2)[:, None]
        votes = own[:, : self.voters].double()
        # Neighbours are mostly mutual, which doubles the variance (Schilling 1986).
        noise = math.sqrt(2 / votes.numel()) / 2
        return bool(votes.mean() <= 0.5 + sigmas * noise and not own.all(1).any())
