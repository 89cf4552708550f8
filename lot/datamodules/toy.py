"""The paper's first example."""

import math

import torch

from lot.datamodules.pairs import PairDataModule
from lot.geometry.distributions import Gaussian, Mixture
from lot.geometry.measures import Measure, PointCloud
from lot.geometry.randomness import stream


class ToyDataModule(PairDataModule):
    """A standard Gaussian in the plane, and a cloud of `points` in `modes` clusters on a ring."""

    def __init__(self, points: int = 2000, modes: int = 8, batch_size: int = 1024) -> None:
        super().__init__(batch_size=batch_size)
        self.points, self.modes = points, modes

    def load(self) -> tuple[Measure, Measure]:
        angles = torch.arange(self.modes) * (2 * math.pi / self.modes)
        centres = 4 * torch.stack([angles.cos(), angles.sin()], 1)
        clusters = Mixture([Gaussian(centre, 0.35**2) for centre in centres])
        return Gaussian(torch.zeros(2)), PointCloud(clusters.sample(self.points, stream("toy")))
