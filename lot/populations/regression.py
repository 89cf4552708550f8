"""Fitting the clusters' shifts and the columns' gains to displacements.

A move along the line between two clusters of the source changes the distance between them, and is
how one type would be turned into the next. So that strain is penalized, while a move across the
line, as most batch effects are, is nearly free. A cluster without weight follows its neighbours.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lot.populations.clusters import squared_distances


@dataclass(frozen=True, kw_only=True)
class Stiffness:
    """The penalties, against a squared error whose weights sum to at most 1.

    Attributes:
        strain: On changing the distances between neighbouring clusters.
        ridge: On all shifts, under a prior in which near clusters shift alike.
        common, individual: That prior's variance of the shift that all clusters share, and of each
            one's own, against that of its smooth part.
        gain: On a column's gain. It grows as the column's share of the variance falls, since in
            many dimensions a finite sample biases the gains.
        iterations: Of conjugate gradients, in each fit.
    """

    strain: float = 0.1
    ridge: float = 3e-3
    common: float = 10.0
    individual: float = 0.5
    gain: float = 8.6e-5
    iterations: int = 25


class ShiftRegression:
    """For (k, d) `centres` in a centred cloud whose columns have the (d,) `variances`.

    Its coefficients are (k + 1, d): the clusters' shifts, and then the changes of the gains.
    """

    def __init__(self, centres: Tensor, variances: Tensor, stiffness: Stiffness) -> None:
        self.iterations, total = stiffness.iterations, variances.sum()
        apart, eye = squared_distances(centres, centres), torch.eye(len(centres)).to(centres)
        prior = stiffness.common + (apart / (-2 * total)).exp() + stiffness.individual * eye
        self.ridge = stiffness.ridge * torch.linalg.inv(prior)
        self.gain_penalties = stiffness.gain * total / (variances / total).clamp_min(1e-6).square()
        apart = apart.clamp_min(1e-12 * total)
        self.lines = (centres[:, None] - centres) / apart.sqrt()[..., None]
        nearness = (1 - eye) / apart
        nearness /= nearness.sum(1, keepdim=True).clamp_min(1e-300)
        self.springs = stiffness.strain * (nearness + nearness.T) / 2

    @staticmethod
    def displacements(coefficients: Tensor, points: Tensor, memberships: Tensor) -> Tensor:
        return memberships @ coefficients[:-1] + points * coefficients[-1]

    def fitted(
        self, points: Tensor, memberships: Tensor, *, wanted: Tensor, weights: Tensor, start: Tensor
    ) -> Tensor:
        """The coefficients whose displacements of the (n, d) points best match those `wanted`."""
        weighted, scaled = memberships.T * weights, points * weights[:, None]
        among_shifts, crossed = weighted @ memberships + self.ridge, weighted @ points
        among_gains = (scaled * points).sum(0) + self.gain_penalties

        def normal_matrix_times(coefficients: Tensor) -> Tensor:
            shifts, gains = coefficients[:-1], coefficients[-1:]
            tensions = self.springs * ((shifts[:, None] - shifts) * self.lines).sum(2)
            forces = (tensions[..., None] * self.lines).sum(1)
            for_gains = (crossed * shifts).sum(0) + among_gains * gains
            return torch.cat([among_shifts @ shifts + crossed * gains + forces, for_gains])

        # A spring acts along one line, so it stands here for a weaker one in every direction.
        laplacian = torch.diag(self.springs.sum(1)) - self.springs
        inverse = torch.linalg.inv(among_shifts + laplacian / 4)

        def preconditioned(residual: Tensor) -> Tensor:
            return torch.cat([inverse @ residual[:-1], residual[-1:] / among_gains])

        right = torch.cat([weighted @ wanted, (scaled * wanted).sum(0, keepdim=True)])
        return self._solved(normal_matrix_times, preconditioned, right=right, start=start)

    def _solved(
        self,
        product: Callable[[Tensor], Tensor],
        preconditioned: Callable[[Tensor], Tensor],
        *,
        right: Tensor,
        start: Tensor,
    ) -> Tensor:
        """Conjugate gradients. SciPy's would have its threads and torch's wait for each other."""
        solution, residual = start, right - product(start)
        direction = preconditioned(residual)
        size = (residual * direction).sum()
        for _ in range(self.iterations):
            if size < 1e-15:
                break
            image = product(direction)
            length = size / (direction * image).sum()
            solution, residual = solution + length * direction, residual - length * image
            turned = preconditioned(residual)
            size, before = (residual * turned).sum(), size
            direction = turned + size / before * direction
        return solution
