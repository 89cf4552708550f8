"""Cells of columns that the same rows want, laid out for a pass that visits only some of them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.costs import Cost
from lot.reductions.tiles import nearest_neighbours

PANEL = 64  # The widest panel of any fused kernel. A cell is a whole number of them.


class Partition(NamedTuple):
    """The m columns, cell after cell. Copies that do not count fill each cell's last panel.

    Attributes:
        of: The (m, d) points that were cut.
        order: The column at each place.
        real: Whether each place counts.
        places: The place of each column, (m,).
        starts: Each cell's first place, and then the number of places. It is on the CPU.
        membership: The cell of each column, (m,).
        centroids: (cells, d).
    """

    of: Tensor
    order: Tensor
    real: Tensor
    places: Tensor
    starts: Tensor
    membership: Tensor
    centroids: Tensor


class Cut(NamedTuple):
    """Each point's cell, its squared distance from the cell's centre, and a cell's most points."""

    membership: Tensor
    remoteness: Tensor
    most: int

    def of_rows(self, rows: Tensor) -> "Cut":
        return Cut(self.membership[rows], self.remoteness[rows], self.most)

    def remotest(self, share: float) -> Tensor:
        """Whether each point is among that share which lie furthest from their centres."""
        ranked = self.remoteness.argsort(descending=True, stable=True)
        far = torch.zeros_like(ranked, dtype=torch.bool)
        return far.index_fill_(0, ranked[: max(1, int(share * len(far)))], True)

    def pooling(self, rows: Tensor) -> "Cut":
        """With those rows in cells of their own, wherever they lie."""
        return self._replace(membership=self.membership.masked_fill(rows, len(rows)))

    def laid_out(self, y: Tensor) -> Partition:
        """With no cell empty, and none too large."""
        cells, columns = self.membership.cpu().sort(stable=True)
        sizes = cells.bincount()
        ranks = (torch.arange(len(y)) - (sizes.cumsum(0) - sizes)[cells]) % self.most
        cells = (ranks == 0).cumsum(0) - 1
        widths = (cells.bincount() + PANEL - 1) // PANEL * PANEL
        starts = torch.cat([widths.new_zeros(1), widths.cumsum(0)])
        places = torch.empty_like(cells).index_copy_(0, columns, starts[cells] + ranks)
        order = columns[ranks == 0].repeat_interleave(widths)
        order[places] = torch.arange(len(y))
        real = torch.zeros_like(order, dtype=torch.bool).index_fill_(0, places, True)
        membership = torch.empty_like(cells).index_copy_(0, columns, cells)
        order, real, places = (one.to(y.device) for one in (order, real, places))
        return Partition(
            y, order, real, places, starts, membership.to(y.device), _means(y, membership)
        )


@dataclass(frozen=True, kw_only=True)
class Partitioner:
    """Cuts Voronoi cells, which predict a row's mass twice as well as the boxes of a tree.

    Attributes:
        size_factor: A cell of m columns has about this times the root of m. That balances the
            choosing of cells against the visits.
        largest: A cell of over this many times that size, as copies of a point make, is divided.
        landmarks: The points of each side whose costs show which columns are alike.
        axes: The most coordinates in which cells are cut.
        sample: The points for each cell on which its centre is placed.
        rounds: Of Lloyd's algorithm. More gain nothing.
    """

    size_factor: float = 0.25
    largest: int = 3
    landmarks: int = 128
    axes: int = 32
    sample: int = 32
    rounds: int = 2

    def cut(self, cost: Cost, x: Tensor, y: Tensor, generator: torch.Generator) -> Cut:
        """Cells of the (m, d) y, as the (n, d) x see them."""
        size = max(PANEL, round(self.size_factor * math.sqrt(len(y))))
        coordinates = self._coordinates(cost, x, y, generator)
        count = math.ceil(len(y) / size)
        sample = _some(coordinates, self.sample * count, generator)
        centres = sample[:count]
        for _ in range(self.rounds):
            membership = nearest_neighbours(sample, centres)[:, 0].unique(return_inverse=True)[1]
            centres = _means(sample, membership)
        membership = nearest_neighbours(coordinates, centres)[:, 0]
        remoteness = coordinates.sub_(centres[membership]).square_().sum(1)
        return Cut(membership, remoteness, most=self.largest * size // PANEL * PANEL)

    def _coordinates(self, cost: Cost, x: Tensor, y: Tensor, generator: torch.Generator) -> Tensor:
        """Coordinates in which near columns have like costs to the rows that want them.

        With the doubly centred costs as U S V^T, they are V sqrt(S). Between Gaussians that is the
        metric in which the plan's blur is round, and it halves the visits of the points' own.
        """
        rows = _some(x, self.landmarks, generator).double()
        columns = _some(y, 8 * self.landmarks, generator).double()
        costs = cost.matrix(rows, columns).cpu()
        usual = costs.mean(1, keepdim=True)
        costs -= usual
        left, sizes, _ = torch.linalg.svd(costs - costs.mean(0), full_matrices=False)
        kept = max(1, min(self.axes, int((sizes > 1e-6 * sizes[0]).sum())))
        axes = (left[:, :kept] / (sizes[:kept] * sizes[0]).sqrt().clamp_min(1e-300)).to(y.device)
        usual = usual.to(y.device)
        parts = (cost.matrix(rows, part.double()) - usual for part in y.split(16 * self.landmarks))
        return torch.cat([(part.T @ axes).float() for part in parts])


def _some(points: Tensor, count: int, generator: torch.Generator) -> Tensor:
    return points[torch.randint(len(points), (count,), generator=generator).to(points.device)]


def _means(points: Tensor, membership: Tensor) -> Tensor:
    """On the CPU, where the sums are the same on every run and every rank."""
    cells = membership.cpu()
    sizes = cells.bincount()
    sums = torch.zeros(len(sizes), points.shape[1], dtype=torch.float64)
    for part, own in zip(points.split(1 << 16), cells.split(1 << 16), strict=True):
        sums.index_add_(0, own, part.cpu().double())
    return (sums / sizes[:, None]).to(points)
