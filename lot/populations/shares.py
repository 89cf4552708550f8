"""The mass that two clouds have in common, once one has been moved onto the other."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.measures import PointCloud
from lot.geometry.randomness import stream
from lot.geometry.repeatable import totals_by
from lot.populations.clusters import cluster_centres, distinct_sample, squared_distances
from lot.reductions.precision import full_precision


class CommonMass(NamedTuple):
    """Attributes:
    weights: Each side's part of it, row by row, on the CPU. Each sums to 1.
    share: How much of a side that is, with the differences that sampling explains taken off.
    matched: For each side, whether each row lies where the other side has rows, however few.
    """

    weights: tuple[Tensor, Tensor]
    share: float
    matched: tuple[Tensor, Tensor]


@dataclass(frozen=True, kw_only=True)
class CommonCells:
    """Cuts both clouds into the same cells, each of which keeps the lesser of its two masses.

    Attributes:
        points: Of each side, from which the cells are found.
        points_per_cell: Of both samples together.
        min_cells, max_cells: Bounds on their number.
        least_kept: Every row keeps this share of its weight, so that it still has partners.
        stray_share: A cell is one side's alone if the other has under this share of its mass.
    """

    points: int = 4000
    points_per_cell: int = 60
    min_cells: int = 4
    max_cells: int = 64
    least_kept: float = 1e-3
    stray_share: float = 0.03

    @torch.no_grad()
    @full_precision()
    def common_mass(self, source: PointCloud, target: PointCloud) -> CommonMass:
        generator, clouds = stream("common cells"), (source, target)
        pooled = torch.cat([distinct_sample(one.core, self.points, generator) for one in clouds])
        count = min(self.max_cells, max(self.min_cells, len(pooled) // self.points_per_cell))
        mean = pooled.mean(0)
        centres = cluster_centres(pooled - mean, count, generator)
        cells = [_nearest(cloud, mean, centres) for cloud in clouds]
        given = [cloud.weights.cpu() for cloud in clouds]
        p, q = (totals_by(*pair, len(centres)) for pair in zip(cells, given, strict=True))
        common = torch.minimum(p, q)
        first, second = (
            weights * (common / masses.clamp_min(1e-300)).clamp_min(self.least_kept)[members]
            for weights, masses, members in zip(given, (p, q), cells, strict=True)
        )
        noise = p * given[0].square().sum() + q * given[1].square().sum()
        surplus = ((p - q).square() - noise).clamp_min(0).sqrt().sum() / 2
        return CommonMass(
            (first / first.sum(), second / second.sum()),
            share=1 - float(surplus),
            matched=((q >= self.stray_share * p)[cells[0]], (p >= self.stray_share * q)[cells[1]]),
        )


def _nearest(cloud: PointCloud, mean: Tensor, centres: Tensor) -> Tensor:
    blocks = (squared_distances(points.cpu() - mean, centres) for points, _ in cloud.blocks())
    return torch.cat([block.argmin(1) for block in blocks])
