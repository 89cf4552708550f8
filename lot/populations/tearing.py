"""How much of a cloud a plan has torn from its neighbours."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from lot.populations.clusters import cluster_centres, squared_distances
from lot.reductions.tiles import nearest_neighbours


@dataclass(frozen=True, kw_only=True)
class Tearing:
    """Finds the populations of the partners' side, which are parted by gaps.

    If a short random walk among a row's neighbours meets rows that were sent to another population,
    a cluster was split. Bending or stretching a cloud makes no gap, so it does not count.

    Attributes:
        cells: A population is a union of some of so many. Each number is tried, as a cell that
            lies across a gap hides it.
        usual_cell: The fewest points for each cell. Smaller cells show gaps by chance.
        min_cell: A cell with fewer points shows no gap. Its points go to the other cells.
        valleys: Two cells have a gap between them if, along the line through their centres, the
            density midway is under this share of the lesser of those at the centres. Each share is
            tried, as a few stray points can bridge a gap at the first.
        neighbours: Of each point in the walk.
        steps: Its length.
    """

    cells: tuple[int, ...] = (3, 7, 16)
    usual_cell: int = 50
    min_cell: int = 12
    valleys: tuple[float, ...] = (0.3, 0.55)
    neighbours: int = 10
    steps: int = 4

    def crossing(
        self,
        points: Tensor,
        partners: Callable[[], Tensor],
        other: Tensor,
        generator: torch.Generator,
    ) -> float:
        """The share of (n, d) points whose neighbours go elsewhere; it is low in few dimensions.

        `partners` gives their (n, e) mean partners, and `other` is an (m, e) sample of that side.
        """
        cuts = (self._populations(other, count, generator) for count in self.cells)
        found = [one for cut in cuts for one in cut if one.shape[1] > 1]
        if not found:
            return 0.0
        ends = nearest_neighbours(partners(), other)[:, 0]
        here, there = self._graph(points), self._graph(other)
        # A walk also crosses a narrow gap, and that shows on the other side too.
        return max(self._strays(here, own[ends]) - self._strays(there, own) for own in found)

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

    def _graph(self, points: Tensor) -> Tensor:
        """The walk's (n, n) steps, to a point's neighbours and to those that have it as theirs."""
        near = nearest_neighbours(points, points, min(self.neighbours + 1, len(points)))
        steps = torch.zeros(len(points), len(points)).scatter_(1, near, 1.0)
        steps = steps + steps.T
        return steps / steps.sum(1, keepdim=True)

    def _strays(self, graph: Tensor, sent: Tensor) -> float:
        """How often a walk ends at a row that went elsewhere. Either part of a split sees it."""
        reached = sent
        for _ in range(self.steps):
            reached = graph @ reached
        return float(1 - (reached * sent).sum(1).mean()) / 2
