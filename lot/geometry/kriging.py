"""Kriging: the weights with which values at a few places predict the value at another.

The values are taken to be a smooth function of the place, plus an error of each place's own, such
as the batch effect of one day. How smooth, and how large that error is, are not known. So the
weights of many such models are averaged, each by how likely it makes the values.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


class _Model(NamedTuple):
    """A covariance between places, which are measured on one of the scales."""

    scale: int
    length: float
    nugget: float
    nugget_length: float

    def covariance(self, distances: Tensor) -> Tensor:
        own_error = self.nugget * _matern(distances / self.nugget_length)
        return _matern(distances / self.length) + own_error


@dataclass(frozen=True, kw_only=True)
class Kriging:
    """The models, which have Matern covariances of smoothness 5/2 and an unknown mean.

    Attributes:
        lengths: So many correlation lengths are tried, from the mean gap between places upwards.
        longest: The last of them, in spans of the places. Such a function is nearly a line.
        nuggets: The sizes of a place's own error that are tried, as shares of the function's change
            over a mean gap.
        nugget_reach: That error fades within this share of the smallest gap, so that a prediction
            passes through the values without a jump.
        least_chance: Less likely models are left out.
    """

    lengths: int = 16
    longest: float = 10.0
    nuggets: tuple[float, ...] = (1e-5, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1.0)
    nugget_reach: float = 0.1
    least_chance: float = 1e-4

    def weights(
        self, places: Sequence[Tensor], values: Tensor, queries: Sequence[Tensor], *, freedom: float
    ) -> Tensor:
        """(q, k) weights on the (k, n) values, each row of which sums to 1.

        Args:
            places: (k, p) distinct places, once for each scale on which the function may be smooth.
            values: A row for each place.
            queries: (q, p) places on the same scales.
            freedom: How many independent numbers a row of values is worth.
        """
        places, queries = ([one.cpu().double() for one in side] for side in (places, queries))
        if len(values) <= 2:
            return _on_a_line(places[0], queries[0])
        between = [_distances(one, one) for one in places]
        to_queries = [_distances(*pair) for pair in zip(places, queries, strict=True)]
        models = [model for pair in enumerate(between) for model in self._models(*pair)]
        # Only differences between values say anything, as their mean is unknown.
        steps = torch.eye(len(values), dtype=torch.float64).diff(dim=0)
        changes = values.cpu().double().diff(dim=0)
        covariances = torch.stack([model.covariance(between[model.scale]) for model in models])
        of_steps = steps @ covariances @ steps.T
        # The function's size is unknown too, and takes its likeliest value in each model.
        sizes = torch.linalg.solve(of_steps, (changes @ changes.T)[None]).diagonal(0, 1, 2).sum(1)
        misfits = of_steps.slogdet()[1] + len(steps) * sizes.clamp_min(1e-300).log()
        chances = (-freedom / 2 * misfits).softmax(0)
        kept = (chances >= self.least_chance).nonzero()[:, 0].tolist()
        total = torch.zeros_like(to_queries[0])
        for number in kept:
            model = models[number]
            beyond_first = model.covariance(to_queries[model.scale]) - covariances[number, :, :1]
            found = steps.T @ torch.linalg.solve(of_steps[number], steps @ beyond_first)
            total += chances[number] / chances[kept].sum() * found
        total[0] += 1
        return total.T

    def _models(self, scale: int, distances: Tensor) -> list[_Model]:
        from scipy.sparse.csgraph import minimum_spanning_tree

        span = float(distances.max())
        gaps = span * minimum_spanning_tree((distances / span).numpy()).data
        gap, reach = float(gaps.mean()), self.nugget_reach * float(gaps.min())
        ends = math.log10(gap), math.log10(self.longest * span)
        return [
            _Model(scale, float(length), share * float(1 - _matern(gap / length)), reach)
            for length in torch.logspace(*ends, self.lengths, dtype=torch.float64)
            for share in self.nuggets
        ]


def _matern(distances: Tensor) -> Tensor:
    scaled = math.sqrt(5) * distances
    return (1 + scaled + scaled.square() / 3) * (-scaled).exp()


def _distances(first: Tensor, second: Tensor) -> Tensor:
    return torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist")


def _on_a_line(places: Tensor, queries: Tensor) -> Tensor:
    """One or two values show nothing of a curve, or of their errors."""
    if len(places) == 1:
        return queries.new_ones(len(queries), 1)
    way = places[1] - places[0]
    shares = (queries - places[0]) @ way / (way @ way)
    return torch.stack([1 - shares, shares], 1)
