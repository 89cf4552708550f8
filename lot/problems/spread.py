"""The scale of a problem's costs: by how much they change when two pairs swap partners.

Torch gives the costs, and NumPy studies them: its calls on small arrays are several times cheaper.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lot.geometry.costs import Cost, SquaredEuclidean
from lot.geometry.measures import Measure, PointCloud
from lot.geometry.randomness import stream


@dataclass(frozen=True, kw_only=True)
class Spread:
    """Estimates the mean of |c(x, y) + c(x', y') - c(x, y') - c(x', y)|.

    Attributes:
        max_points: The draws a side, which give the spread to a few percent.
        max_numbers: Fewer points are drawn if they would hold more numbers than this.
        min_points: But never fewer than these.
        cap_quantile: Swaps past this quantile are capped, so that tails do not set the scale.
        max_tabled_pairs: Up to here, one table of all products is quicker than the draws' costs.
    """

    max_points: int = 2048
    max_numbers: int = 1 << 19
    min_points: int = 256
    cap_quantile: float = 0.9
    max_tabled_pairs: int = 1 << 17

    def draws(self, source: Measure, target: Measure) -> tuple[Tensor, Tensor]:
        """Always the same points of each side, in float64."""
        count = self._count(source, target)
        x = source.draw(count, stream("scale", "source")).points
        y = target.draw(count, stream("scale", "target")).points
        return x.double(), y.double()

    def between(self, cost: Cost, source: Measure, target: Measure) -> float:
        clouds = [one for one in (source, target) if isinstance(one, PointCloud) and one.uniform]
        few = len(clouds) == 2 and len(clouds[0]) * len(clouds[1]) <= self.max_tabled_pairs
        if few and type(cost) is SquaredEuclidean and (found := self._from_products(*clouds)):
            return found
        return self.of_points(cost, *self.draws(source, target))

    def of_points(self, cost: Cost, x: Tensor, y: Tensor) -> float:
        kept, swapped = cost.paired(x, y), cost.paired(x, y.flip(0))
        return self._capped_mean(kept.numpy(force=True), swapped.numpy(force=True)) or 1.0

    def _count(self, source: Measure, target: Measure) -> int:
        affordable = self.max_numbers // max(source.dim, target.dim)
        return max(self.min_points, min(self.max_points, affordable))

    def _from_products(self, source: PointCloud, target: PointCloud) -> float | None:
        """Terms in one point alone cancel in a swap, which leaves the products of the points."""
        count, n, m = self._count(source, target), len(source), len(target)
        products = (source.points - source.mean) @ (target.points - target.mean).T
        table = products.numpy(force=True)
        i = (_quantiles(count, "source") * n).astype(int) * m
        j = (_quantiles(count, "target") * m).astype(int)
        spread = 2 * self._capped_mean(table.take(i + j), table.take(i + j[::-1]))
        rounding = 1e-9 * (source.variance * target.variance) ** 0.5
        return spread if spread > rounding else None

    @np.errstate(all="ignore")
    def _capped_mean(self, kept: np.ndarray, swapped: np.ndarray) -> float:
        costs = np.concatenate([kept, swapped])
        if not costs.min() > -math.inf:
            raise ValueError(
                "the cost is NaN or -inf for some pairs of points; +inf forbids a pair"
            )
        allowed, change = np.abs(costs[costs < math.inf]), kept - swapped
        typical, swaps = float(allowed.sum() / len(allowed)), np.abs(change + change[::-1])
        swaps = swaps[(swaps > 1e-13 * typical) & (swaps < math.inf)]
        if not len(swaps):
            return typical if typical > 0 else 0.0  # All plans cost the same: any scale will do.
        rank = math.ceil(self.cap_quantile * len(swaps)) - 1
        swaps.partition(rank)
        return float(swaps[:rank].sum() + swaps[rank] * (len(swaps) - rank)) / len(swaps)


@functools.cache
def _quantiles(count: int, side: str) -> np.ndarray:
    """Where `Spread.draws` finds its rows in a cloud."""
    return torch.rand(count, dtype=torch.float64, generator=stream("scale", side)).numpy()
