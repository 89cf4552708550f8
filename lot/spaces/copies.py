"""Whether one cloud is the other, turned, scaled and shuffled, with perhaps a little noise."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lot.geometry.measures import PointCloud
from lot.geometry.randomness import stream
from lot.reductions.tiles import nearest_neighbours


@dataclass(frozen=True, kw_only=True)
class CopyFinder:
    """Lays the principal axes of all rows onto each other, and fits the turn to the nearest rows.

    A cloud with no shape, such as a Gaussian, is told from its turned self only by its very rows,
    which a search on cells cannot see.

    Attributes:
        max_dimensions: Wider clouds are not tried.
        axes: The leading ones that are compared.
        max_mismatch: Between the two clouds' deviations along those, as a share of their radius.
        probes: The rows on which the turn is fitted.
        rounds: Each matches those rows and fits the turn again.
        max_ratio: In a copy, a typical row's nearest partner is this much nearer than its second.
        min_distinct: And at least this share of the rows have a nearest partner of their own.
    """

    max_dimensions: int = 2048
    axes: int = 128
    max_mismatch: float = 0.1
    probes: int = 1024
    rounds: int = 6
    max_ratio: float = 0.4
    min_distinct: float = 0.8

    def partners(self, source: PointCloud, target: PointCloud) -> Tensor | None:
        """Each source row's copy among the target's, (n,), if they are copies."""
        if len(source) != len(target) or max(source.dim, target.dim) > self.max_dimensions:
            return None
        width = min(self.axes, source.dim, target.dim)
        if len(source) <= 2 * width + 10 or not (source.variance and target.variance):
            return None  # So few rows could be fitted onto any others.
        (x, first), (y, second) = _scores(source, width), _scores(target, width)
        if (first - second).norm() > self.max_mismatch:
            return None
        probes = x[torch.randperm(len(x), generator=stream("copies"))[: self.probes]]
        turn = torch.eye(width, dtype=torch.float64)
        for _ in range(self.rounds):
            near = y[nearest_neighbours(probes @ turn, y, 2)]
            nearest, second_nearest = (near - (probes @ turn)[:, None]).norm(dim=2).T
            left, _, right = torch.linalg.svd(probes.T @ near[:, 0])
            turn = left @ right
            if (nearest < self.max_ratio * second_nearest).double().mean() > 1 / 2:
                partners = nearest_neighbours(x @ turn, y)[:, 0]
                # On a line, chance alone makes many a nearest row much nearer than the second.
                return partners if len(partners.unique()) > self.min_distinct * len(x) else None
        return None


def _scores(cloud: PointCloud, width: int) -> tuple[Tensor, Tensor]:
    """The leading principal components, in radii and with a positive skew, and their deviations."""
    mean, covariance = cloud.moments()
    variances, axes = torch.linalg.eigh(covariance / cloud.variance)
    axes = axes[:, -width:] / cloud.variance**0.5
    scores = torch.cat([(points - mean) @ axes for points, _ in cloud.blocks()])
    signs = torch.where(scores.pow(3).sum(0) < 0, -1, 1)
    return scores * signs, variances[-width:].clamp_min(0).sqrt()
