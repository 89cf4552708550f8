"""The paper's first example."""

import math

import torch

from lot.datamodules.pairs import PairDataModule
from lot.geometry.distributions import Gaussian, Mixture
from lot.geometry.measures import Measure, PointCloud
from lot.geometry.randomness import stream

_RADIUS, _DEVIATION = 4, 0.35  # Eight clusters then stand well apart.


class ToyDataModule(PairDataModule):
    """N(0, I) in the plane, and a (points, 2) cloud in `modes` clusters on a ring.

    Example:
        >>> ToyDataModule(points=50).measures[1].points.shape
        torch.Size([50, 2])
    """

    def __init__(self, points: int = 2000, modes: int = 8, batch_size: int = 1024) -> None:
        super().__init__(batch_size=batch_size)
        self.points, self.modes = points, modes

    def load(self) -> tuple[Measure, Measure]:
        angles = torch.arange(self.modes) * (2 * math.pi / self.modes)
        centres = _RADIUS * torch.stack([angles.cos(), angles.sin()], 1)
        clusters = Mixture([Gaussian(centre, _DEVIATION**2) for centre in centres])
        return Gaussian(torch.zeros(2)), PointCloud(clusters.sample(self.points, stream("toy")))
