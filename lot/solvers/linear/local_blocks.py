"""Passes in float32 for a blur that is too fine for it on the whole clouds."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.costs import SquaredEuclidean
from lot.reductions.kernel import Kernel, Sides


class Arrangement(NamedTuple):
    """An order of each side's rows, and the kernel for the sides in that order."""

    kernel: Kernel
    orders: tuple[Tensor, Tensor] | None = None

    def applied(self, sides: Sides) -> Sides:
        if self.orders is None:
            return sides
        return sides[0].rows(self.orders[0]), sides[1].rows(self.orders[1])

    def restored(self, vectors: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        """A number for each row of each side, in the rows' own order again."""
        if self.orders is None:
            return vectors
        first, second = (
            torch.empty_like(vector).index_copy_(0, order, vector)
            for vector, order in zip(vectors, self.orders, strict=True)
        )
        return first, second


@dataclass(frozen=True, kw_only=True)
class LocalBlocks:
    """A block of a pass is centred on its own points, so a compact one loses far fewer digits.

    A blur is that fine where the data have few dimensions, which is also where blocks are compact.

    Attributes:
        blocks: A side is cut into about so many.
        fewest_points: In a block, so that its work outweighs its set-up.
        most_points: In a block.
        rounding_share: Rounding may use this much of the tolerance.
    """

    blocks: int = 12
    fewest_points: int = 512
    most_points: int = 8192
    rounding_share: float = 0.25

    def arranged(self, kernel: Kernel, sides: Sides, *, tol: float) -> Arrangement:
        """The kernel as it is, unless such blocks make float32 enough."""
        single, (x, y) = replace(kernel, dtype=torch.float32), (side.points for side in sides)
        if kernel.dtype == single.dtype or type(kernel.cost) is not SquaredEuclidean:
            return Arrangement(kernel)
        if single.backend(x, y) == "torch":
            return Arrangement(kernel)
        size = min(max(min(len(x), len(y)) // self.blocks, self.fewest_points), self.most_points)
        leaves = [
            _leaves(points, torch.arange(len(points), device=points.device), size)
            for points in (x, y)
        ]
        radii = sum(_usual_radius(points, own) for points, own in zip((x, y), leaves, strict=True))
        reach = float((x.double().mean(0) - y.double().mean(0)).norm())
        reach += sum(float(points.double().var(0).sum()) for points in (x, y)) ** 0.5
        rounding = kernel.cost.magnitude(radii, reach, 0.0) / kernel.blur * 2.0**-24
        if rounding > self.rounding_share * tol:
            return Arrangement(kernel)
        return Arrangement(
            replace(single, block=size), (torch.cat(leaves[0]), torch.cat(leaves[1]))
        )


def _leaves(points: Tensor, rows: Tensor, size: int) -> list[Tensor]:
    """Those of a k-d tree on the rows, of which all but the last have that size."""
    if len(rows) <= size:
        return [rows]
    own = points[rows]
    rows = rows[own[:, own.double().var(0).argmax()].argsort(stable=True)]
    half = size * max(1, round(len(rows) / size / 2))
    return _leaves(points, rows[:half], size) + _leaves(points, rows[half:], size)


def _usual_radius(points: Tensor, leaves: list[Tensor]) -> float:
    """The mean of the blocks' largest radii, which a far row rules as it does their rounding."""
    blocks = (points[rows].double() for rows in leaves)
    return sum(float((one - one.mean(0)).norm(dim=1).max()) for one in blocks) / len(leaves)
