"""Setting points aside to judge a map by, and making more to train it on from the rest."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lot.geometry.measures import PointCloud
from lot.geometry.randomness import stream
from lot.reductions.tiles import nearest_neighbours


@dataclass(frozen=True, kw_only=True)
class Holdout:
    """Which rows a map does not train on.

    Attributes:
        min_points: With fewer, each point is worth more in training than in a noisy score.
        one_in: One row in this many is held out.
        max_rows: They are enough for a steady score.
        max_weight: A row with a larger share of the mass is too important to hold out.
    """

    min_points: int = 300
    one_in: int = 10
    max_rows: int = 8192
    max_weight: float = 0.01

    def split(self, cloud: PointCloud, seed: int) -> tuple[PointCloud, Tensor]:
        """The cloud with the held-out rows given no weight, and those rows.

        The rows depend on the seed and the cloud's size alone, so every stage holds out the same.
        """
        count = min(len(cloud) // self.one_in, self.max_rows) * (len(cloud) >= self.min_points)
        rows = torch.randint(len(cloud), (count,), generator=stream(seed, "holdout")).unique()
        rows = rows.to(cloud.device)
        weights = cloud.weights[rows]
        rows = rows[(weights > 0) & (weights < self.max_weight)]
        if not len(rows):
            return cloud, rows
        return cloud.reweighted(cloud.weights.index_fill(0, rows, 0)), rows


@dataclass(frozen=True, kw_only=True)
class Jitter:
    """Copies of a small cloud's points. Without them, a network would learn the cloud by heart.

    Attributes:
        max_points: A larger cloud needs none.
        copies: For each point.
        max_copies: In all.
        weight: The copies' mass over the cloud's. They fill the gaps, so they outweigh it.
        neighbours: A copy lies on the way to one of this many.
        noise: It is then moved by this share of that way, to fill the space around too.
        max_work: In multiply-adds, for the copies' projections.
        pair_work: A pair costs this many, beside one for each dimension.
    """

    max_points: int = 8192
    copies: int = 32
    max_copies: int = 1 << 16
    weight: float = 4.0
    neighbours: int = 8
    noise: float = 0.4
    max_work: int = 1 << 37
    pair_work: int = 50

    def count_for(self, cloud: PointCloud, *, partners: int) -> int:
        """How many copies to make; 0 if they are not needed, or cost too much."""
        count = min(self.copies * len(cloud), self.max_copies)
        affordable = count * partners * (cloud.dim + self.pair_work) <= self.max_work
        return count if affordable and len(cloud) <= self.max_points else 0

    def draw(
        self, cloud: PointCloud, count: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """The copies, and the rows that they were made from."""
        near = nearest_neighbours(cloud.points, cloud.points, self.neighbours + 1)[:, 1:]
        starts, _, rows = cloud.draw(count, generator)
        assert rows is not None
        choices = torch.randint(self.neighbours, (count,), generator=generator).to(cloud.device)
        steps = cloud.points[near[rows, choices]] - starts
        shares = torch.rand(count, 1, generator=generator).to(steps)
        noise = torch.randn(steps.shape, generator=generator).to(steps)
        lengths = self.noise * steps.abs().mean(1, keepdim=True)
        return starts + shares * steps + lengths * noise, rows
