"""Passes over all pairs that look for those with the largest slack, u + v - c."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lot.geometry.costs import Cost, is_built_in
from lot.geometry.measures import block_rows
from lot.geometry.randomness import stream
from lot.geometry.tile_writers import Distance, Fusible, TileWriter
from lot.reductions.tiles import Pairs
from lot.solvers.exact.programs import Arcs

_NOISE_COLUMNS = 4  # In so many dimensions, a random direction has its own few nearest others.
_PROBES = 48  # A side, of the costs in which ties are looked for.
_FEWEST_DISTINCT = 0.9  # Of those.


class _Jittered(Cost):
    """`cost` plus a little noise for each pair, which comes from the points' last columns."""

    def __init__(self, cost: Cost, size: float) -> None:
        self.cost, self.size = cost, size

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        (x, left), (y, right) = (one.tensor_split([-_NOISE_COLUMNS], -1) for one in (x, y))
        return self.cost.paired(x, y) - self.size * (left * right).sum(-1)

    def slack_writer(
        self, x: Tensor, y: Tensor, u: Tensor, v: Tensor, scale: float, dtype: torch.dtype
    ) -> TileWriter:
        (x, left), (y, right) = (one.tensor_split([-_NOISE_COLUMNS], 1) for one in (x, y))
        write = self.cost.slack_writer(x, y, u, v, scale, dtype)
        if isinstance(write, Fusible):
            # A product has the square of the further columns' size, as has a Euclidean distance.
            size = self.size * scale
            length = size if write.form == Distance.CITYBLOCK else size**0.5
            write.left = torch.cat([write.left, (left * length).to(dtype)], 1)
            write.right = torch.cat([write.right, (right * length).to(dtype)], 1)
            return write
        left, right = (left * (self.size * scale)).to(dtype), right.to(dtype)

        def jittered(rows: slice, columns: slice, out: Tensor) -> None:
            write(rows, columns, out)
            out.addmm_(left[rows], right[columns].T)

        return jittered


@dataclass(frozen=True)
class Pricing:
    """For the rows x against the columns y. Potentials come and go as NumPy arrays.

    Attributes:
        spread: The cost's. Slacks are ranked in that unit.
        noise: In roundings of the spread. It parts equal slacks, or all rows would list the same
            partners.
        matrix: All of the costs, if they are few enough to keep.
    """

    cost: Cost
    x: Tensor
    y: Tensor
    spread: float
    noise: float = 30.0
    matrix: np.ndarray | None = None

    @cached_property
    def transposed(self) -> "Pricing":
        matrix = None if self.matrix is None else self.matrix.T
        return replace(self, cost=self.cost.reversed(), x=self.y, y=self.x, matrix=matrix)

    def strided(self, rows: int, columns: int) -> "Pricing":
        """Between one in so many of each."""
        matrix = None if self.matrix is None else self.matrix[::rows, ::columns]
        return replace(self, x=self.x[::rows], y=self.y[::columns], matrix=matrix)

    def with_matrix(self, max_pairs: int) -> "Pricing":
        if self.matrix is not None or len(self.x) * len(self.y) > max_pairs:
            return self
        return replace(self, matrix=self.cost.matrix(self.x, self.y).double().numpy(force=True))

    def _sent(self, numbers: np.ndarray) -> Tensor:
        return torch.from_numpy(numbers).to(self.x.device)

    def largest(self, u: np.ndarray, v: np.ndarray, dtype: torch.dtype) -> np.ndarray:
        """Each row's largest slack, which is minus infinity if all of its pairs are forbidden."""
        pairs = Pairs(self.cost, self.x, self.y, self._sent(u), self._sent(v), dtype)
        return pairs.largest(1 / self.spread).numpy(force=True)

    def least(self, v: np.ndarray, dtype: torch.dtype) -> np.ndarray:
        """Each row's least c - v."""
        if self.matrix is not None:
            return (self.matrix - v).min(1)
        u = np.zeros(len(self.x))
        if is_built_in(self.cost):
            # Or its common part would take float32's digits. Another cost may be huge for a pair.
            u = self.costs(np.arange(len(u)), np.zeros(len(u), np.int64)) - v[0]
        return u - self.largest(u, v, dtype)

    def best(
        self,
        u: np.ndarray,
        v: np.ndarray,
        count: int,
        dtype: torch.dtype,
        *,
        rows: np.ndarray | None = None,
    ) -> Arcs:
        """The allowed ones of the `count` best pairs of these rows, or of all."""
        rows = np.arange(len(u)) if rows is None else rows
        cost, x, y = self.cost, self.x[self._sent(rows)], self.y[self._sent(self._shuffled)]
        if self._may_tie:
            cost = _Jittered(cost, self.noise * torch.finfo(dtype).eps * self.spread)
            x, y = _with_noise(x, "rows"), _with_noise(y, "columns")
        pairs = Pairs(cost, x, y, self._sent(u[rows]), self._sent(v[self._shuffled]), dtype)
        places = pairs.top(count := min(count, len(v)), 1 / self.spread).numpy(force=True)
        return self.arcs(rows.repeat(count), self._shuffled[places.ravel()])

    def arcs(self, rows: np.ndarray, columns: np.ndarray) -> Arcs:
        """Those pairs that are allowed."""
        found = Arcs(rows, columns, self.costs(rows, columns))
        return found.where(found.costs < np.inf)

    def costs(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        size = block_rows(max(self.x.shape[1], self.y.shape[1]))
        blocks = zip(self._sent(rows).split(size), self._sent(columns).split(size), strict=True)
        costs = [
            self.cost.paired(self.x.index_select(0, i), self.y.index_select(0, j))
            for i, j in blocks
        ]
        return torch.cat(costs).double().numpy(force=True)

    @cached_property
    def _shuffled(self) -> np.ndarray:
        """In the columns' own order a row's slack keeps rising, and each would enter its list."""
        return torch.randperm(len(self.y), generator=stream("pricing")).numpy()

    @cached_property
    def _may_tie(self) -> bool:
        """City-block slacks tie even between random points, and so may those of an unknown cost."""
        x, y = (side[:: max(1, len(side) // _PROBES)] for side in (self.x, self.y))
        u, v = x.new_zeros(len(x)), y.new_zeros(len(y))
        write = self.cost.slack_writer(x, y, u, v, 1.0, torch.float64)
        if not isinstance(write, Fusible) or write.form == Distance.CITYBLOCK:
            return True
        costs = self.cost.matrix(x, y).float().numpy(force=True)
        return len(np.unique(costs)) < _FEWEST_DISTINCT * costs.size


def _with_noise(points: Tensor, side: str) -> Tensor:
    noise = torch.randn(len(points), _NOISE_COLUMNS, generator=stream("ties", side))
    return torch.cat([points, torch.nn.functional.normalize(noise).to(points)], 1)
