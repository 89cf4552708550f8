"""How alike two samples of the same size are."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.measures import PointCloud
from lot.reductions.tiles import nearest_neighbours

FEWEST_POINTS = 25  # Fewer have no neighbourhoods to compare.
MOST_POINTS = 2000  # The figures are then good to a few percent, and take a moment.
_SWAMPED = 0.75  # No law within a column's range has a deviation of over half of it.
_SPACING_NEIGHBOUR, _VOTERS = 10, 5  # The usual sizes of these two tests.


class Likeness(NamedTuple):
    """For two samples of one law these are about 1, 1, 0.5 and 0.

    Attributes:
        variance: The ratio of the total variances.
        local_spread: The ratio of the median distances to the tenth neighbour.
        classifier: How often a point's five neighbours tell which sample it is from.
        energy: E|x - y| - E|x - x'| / 2 - E|y - y'| / 2, in the points' units.
    """

    variance: float
    local_spread: float
    classifier: float
    energy: float

    @classmethod
    def of(cls, points: Tensor, target: Tensor) -> "Likeness":
        """Compare (n, d) `points` with an (n, d) sample of the target."""
        centre, count = target.double().mean(0), len(target)
        x, y = points.double() - centre, target.double() - centre
        unit = float(y.abs().max()) or 1.0
        x, y = x / unit, y / unit
        if not x.isfinite().all():
            return cls(math.nan, math.nan, 1.0, math.inf)
        both = torch.cat([x, y])
        # Interleaved, so that ties between repeated points favour neither sample.
        both = both.view(2, count, -1).transpose(0, 1).reshape(2 * count, -1)
        near = nearest_neighbours(both, both, _VOTERS + 1)[:, 1:]
        same = near % 2 == (torch.arange(2 * count, device=near.device) % 2)[:, None]
        within = (torch.cdist(x, x).sum() + torch.cdist(y, y).sum()) / (2 * count * (count - 1))
        return cls(
            float(x.var(0).sum() / y.var(0).sum()),
            float(spacing(x) / spacing(y)),
            float((same.sum(1) > _VOTERS / 2).double().mean()),
            float(torch.cdist(x, y).mean() - within) * unit,
        )

    def mismatch(self, radius: float) -> float:
        """One number for choosing between maps; `radius` is the target's."""
        ratios = (self.variance**0.5, self.local_spread)
        off = sum(abs(math.log(max(ratio, 1e-9))) for ratio in ratios if math.isfinite(ratio))
        return off + math.sqrt(max(0.0, self.energy) / (radius or 1.0))


def swamped_column(points: Tensor, target: PointCloud) -> int | None:
    """The column in which (n, d) points are most clearly too wide. `Likeness` sees only wide ones.

    They are set against the target's range, as a sparse column's deviation varies between samples.
    """
    if min(len(target), len(points)) < FEWEST_POINTS:
        return None
    low, high = target.ends
    ratios = (points.double().std(0) / (high - low)).nan_to_num(0, 0)
    return int(ratios.argmax()) if ratios.max() > _SWAMPED else None


def spacing(points: Tensor) -> Tensor:
    """The median distance to the tenth neighbour."""
    tenth = nearest_neighbours(points, points, _SPACING_NEIGHBOUR + 1)[:, -1]
    return (points - points[tenth]).norm(dim=1).median()
