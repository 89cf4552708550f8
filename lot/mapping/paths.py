"""A population between the times at which it was measured.

Each row of the two nearest times has an expected path: itself, and its mean partner at each other
time. The prediction is a weighted sum along those paths, with the weights that kriging gives the
population's mean. They follow a curve where the means do, and average where the means scatter.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lot.couplings.base import Coupling
from lot.geometry.kriging import Kriging
from lot.geometry.measures import PointCloud
from lot.solvers.budget import Budget
from lot.solvers.options import Options
from lot.solvers.posing import pose
from lot.solvers.running import solve_posed


@dataclass(frozen=True, kw_only=True)
class Interpolation:
    """Its settings.

    Attributes:
        reach: So many measured times on each side have a share.
        penalty: On both marginals of the plans behind the paths, over a cloud's variance. A type
            whose share changes is then reweighted, and not dragged across the gap to another.
        tol: Those plans' marginal error.
    """

    reach: int = 3
    penalty: float = 0.1
    tol: float = 0.01


class Population(NamedTuple):
    """Predicted points, and their masses."""

    points: Tensor
    masses: Tensor


class Paths:
    """The expected paths through the clouds of a series. Each plan is solved when it is needed."""

    def __init__(
        self,
        times: Sequence[float],
        clouds: Sequence[PointCloud],
        *,
        seed: int,
        settings: Interpolation = Interpolation(),
    ) -> None:
        self.times = torch.tensor(times, dtype=torch.float64)
        self.clouds, self.seed, self.settings = [cloud.core for cloud in clouds], seed, settings
        self._couplings: dict[int, Coupling] = {}

    @torch.no_grad()
    def at(self, t: float, *, debias: bool) -> Population:
        """For a time strictly between two measured ones."""
        later = int(torch.searchsorted(self.times, t))
        share = float((t - self.times[later - 1]) / (self.times[later] - self.times[later - 1]))
        straight = torch.zeros_like(self.times)
        straight[later - 1], straight[later] = 1 - share, share
        means = torch.stack([cloud.mean for cloud in self.clouds])
        of_means = self._kriged(t, means, later)
        weights = _no_noisier_than_one(of_means, straight).tolist()

        sides = (later - 1, later)
        points = torch.cat([self._along_paths(side, weights, debias=debias) for side in sides])
        masses = torch.cat([float(straight[side]) * self.clouds[side].weights for side in sides])
        return Population(points + (of_means.to(means) @ means - masses @ points), masses)

    def _kriged(self, t: float, means: Tensor, later: int) -> Tensor:
        near = slice(max(0, later - self.settings.reach), later + self.settings.reach)
        weights = torch.zeros_like(self.times)
        weights[near] = Kriging().weights(
            [self.times[near, None] - t],
            means[near],
            [self.times.new_zeros(1, 1)],
            freedom=means.shape[1],
        )[0]
        return weights

    def _along_paths(self, own: int, weights: list[float], *, debias: bool) -> Tensor:
        """For each row of one time, the weighted sum of its expected places about their means."""
        used = [place for place, weight in enumerate(weights) if weight]
        total = weights[own] * self._centred(own)
        for farthest, step in ((min(own, *used), 1), (max(own, *used), -1)):
            carried: Tensor | float = 0.0
            for place in range(farthest, own, step):
                values = carried + weights[place] * self._centred(place)
                carried = self._carried(values, place, place + step)
            total = total + carried
        if debias:
            # Averaging took the rest of each row's own detail, which no partner predicts.
            other = own + 1 if own < len(weights) - 1 and weights[own + 1] else own - 1
            there = self._carried(self._centred(own), own, other)
            total = total + (1 - weights[own]) * (
                self._centred(own) - self._carried(there, other, own)
            )
        return total

    def _centred(self, place: int) -> Tensor:
        return self.clouds[place].points - self.clouds[place].mean

    def _carried(self, values: Tensor, start: int, end: int) -> Tensor:
        """Each row's mean, at the time `end`, of its partners' values at the neighbouring one."""
        coupling = self._coupling(min(start, end)).skipping(self.settings.tol)
        return (coupling.reversed() if start < end else coupling).conditional_means(values).double()

    def _coupling(self, first: int) -> Coupling:
        """Between clouds of one mean and one radius, so that a shift or a stretch costs nothing."""
        if first not in self._couplings:
            source, target = (self._normalized(place) for place in (first, first + 1))
            penalty, tol = self.settings.penalty, self.settings.tol
            options = Options(source_penalty=penalty, target_penalty=penalty, tol=tol)
            posed, budget = pose(source, target, options), Budget(tol=tol, seed=self.seed)
            solution = solve_posed(posed, options, budget, start=None, device=source.device)
            self._couplings[first] = solution.coupling
        return self._couplings[first]

    def _normalized(self, place: int) -> PointCloud:
        cloud = self.clouds[place]
        return cloud.with_points(
            (self._centred(place) / (cloud.variance**0.5 or 1.0)).to(cloud.points)
        )


def _no_noisier_than_one(weights: Tensor, straight: Tensor) -> Tensor:
    """The weights, drawn towards the straight line's until their squares sum to 1 at most.

    Between uneven times they can be large, which a mean bears, and a single row's noise does not.
    """
    if weights @ weights <= 1:
        return weights
    way = weights - straight
    slope, room = straight @ way, 1 - straight @ straight
    return straight + way * ((slope**2 + room * (way @ way)).sqrt() - slope) / (way @ way)
