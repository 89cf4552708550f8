"""How unlike anything in one cloud each row of another is."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lot.geometry.measures import PointCloud, block_rows
from lot.geometry.randomness import stream
from lot.populations.clusters import distinct_sample
from lot.reductions.precision import full_precision
from lot.reductions.tiles import nearest_neighbours


@dataclass(frozen=True, kw_only=True)
class Novelty:
    """A row's distance to its nearest known rows, over the distance that those have to theirs.

    A rare type's rows lie far from each other on both sides, so its share does not count.

    Attributes:
        points: Of each cloud, with which rows are compared.
        neighbours: The known rows that a distance is averaged over.
        smoothing: A row takes the mean score of this many rows of its own side, itself included.
    """

    points: int = 20_000
    neighbours: int = 5
    smoothing: int = 10

    @torch.no_grad()
    @full_precision()
    def of(self, asked: PointCloud, *, known: PointCloud) -> Tensor:
        """(m,) on the CPU. It is near 1 for a familiar row."""
        generator, points = stream("novelty"), asked.points.cpu()
        known_points, own = (distinct_sample(one, self.points, generator) for one in (known, asked))
        count = min(self.neighbours, len(known_points) - 1)
        spacing = _distances(known_points, known_points, count + 1)[0][:, 1:].mean(1)

        def ratios(rows: Tensor) -> Tensor:
            distances, nearest = _distances(rows, known_points, count)
            return distances.mean(1) / spacing[nearest].mean(1)

        others = min(self.smoothing, len(own) // 4 + 1)
        around = ratios(own)[nearest_neighbours(points.double(), own, others)].mean(1)
        # A lone row's neighbours are ordinary ones, so it keeps most of its own score.
        return torch.maximum(around, ratios(points.double()) / 2)


def _distances(queries: Tensor, points: Tensor, count: int) -> tuple[Tensor, Tensor]:
    nearest, size = nearest_neighbours(queries, points, count), block_rows(points.shape[1])
    blocks = zip(queries.split(size), nearest.split(size), strict=True)
    return torch.cat([(points[rows] - one[:, None]).norm(dim=2) for one, rows in blocks]), nearest
