"""Where two samples with the same mean and covariance plainly differ in shape."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lot.geometry.measures import Batch


@dataclass(frozen=True, kw_only=True)
class BendTest:
    """Compares their distributions along the directions in which a difference is likeliest.

    Those are the table's columns, and the directions in which skewness and kurtosis differ most.
    A network can take hundreds of steps to find a bend that one of these shows at once.

    Attributes:
        false_alarms: The level of the Kolmogorov-Smirnov tests, for all directions together.
        max_columns: Of a wider table, only so many are tried.
        max_found: The plainest bends that are reported.
    """

    false_alarms: float = 0.05
    max_columns: int = 256
    max_found: int = 4

    def directions(self, first: Batch, second: Batch, *, columns: Tensor) -> Tensor:
        """Those of the bends, (k, d), scaled so that the points' deviation along each is 1.

        The points are centred, and `columns` (d, c) holds the directions of the table's columns.
        """
        (skew, kurtosis), (other_skew, other_kurtosis) = _moments(first), _moments(second)
        axes = torch.linalg.eigh((kurtosis - other_kurtosis).nan_to_num(0, 0, 0)).eigenvectors
        found = torch.stack([axes[:, 0], axes[:, -1], skew - other_skew], 1)
        directions = torch.cat([columns[:, : self.max_columns].double(), found], 1)

        points = torch.cat([first.points, second.points]).double()
        masses = torch.cat([first.weights, -second.weights])
        along = (points @ directions).T
        gaps = masses[along.argsort(dim=1)].cumsum(1).abs().amax(1)
        deviations = (along.square() @ masses.abs() / 2).sqrt()
        level = math.log(2 * directions.shape[1] / self.false_alarms)
        plain = (gaps > math.sqrt(level * float(masses.square().sum()) / 2)) & (deviations > 0)
        chosen = gaps.where(plain, 0).argsort(descending=True)[
            : min(int(plain.sum()), self.max_found)
        ]
        return (directions / deviations).T[chosen]


def _moments(sample: Batch) -> tuple[Tensor, Tensor]:
    """E |z|^2 z and E |z|^2 z z^T."""
    points = sample.points.double()
    weighted = points * (sample.weights * points.square().sum(1))[:, None]
    return weighted.sum(0), weighted.T @ points
