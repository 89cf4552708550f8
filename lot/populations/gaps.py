"""Finding the populations of a sample, which are parted by gaps."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from lot.populations.clusters import cluster_centres, squared_distances


@dataclass(frozen=True, kw_only=True)
class Gaps:
    """Cuts the points into cells, and joins those that have no valley of the density between them.

    Attributes:
        cells: A population is a union of some of so many. Each number is tried, as a cell that
            lies across a gap hides it.
        usual_cell: The fewest points for each cell. Smaller cells show gaps by chance.
        min_cell: A cell with fewer points shows no gap. Its points go to the other cells.
        valleys: Two cells have a gap between them if, along the line through their centres, the
            density midway is under this share of the lesser of those at the centres. Each share is
            tried, as a few stray points can bridge a gap at the first.
    """

    cells: tuple[int, ...] = (3, 7, 16)
    usual_cell: int = 50
    min_cell: int = 12
    valleys: tuple[float, ...] = (0.3, 0.55)

    def partitions(self, points: Tensor, generator: torch.Generator) -> list[Tensor]:
        """The (n, k) one-hot populations of each try that found more than one."""
        cuts = (self._populations(points, count, generator) for count in self.cells)
        return [one for cut in cuts for one in cut if one.shape[1] > 1]

    def _populations(
        self, points: Tensor, count: int, generator: torch.Generator
    ) -> Iterator[Tensor]:
        """For each of the `valleys`, the points' one-hot populations."""
        from scipy.sparse.csgraph import connected_components

        points = points - points.mean(0)
        count = max(1, min(count, len(points) // self.usual_cell))
        centres = cluster_centres(points, count, generator)
        sizes = squared_distances(points, centres).argmin(1).bincount(minlength=len(centres))
        centres = centres[sizes >= min(self.min_cell, int(sizes.max()))]
        distances, apart = squared_distances(points, centres), squared_distances(centres, centres)
        own, cells = distances.min(1)
        # Where each point lies on the way from its own centre, at 0, to each other one, at 1.
        places = (own[:, None] - distances) / (2 * apart[cells]).clamp_min(1e-300) + 0.5
        members = torch.eye(len(centres))[cells].T
        central = members @ (places.abs() < 1 / 6).float()
        midway = members @ (places > 1 / 3).float()
        peaks = torch.minimum(central, central.T).clamp_min(self.min_cell)
        depths = (midway + midway.T + peaks.sqrt() / 2) / peaks  # A count may be low by chance.
        for valley in self.valleys:
            count, joined = connected_components((depths > valley).numpy())
            yield torch.eye(count)[torch.from_numpy(joined).long()[cells]]
