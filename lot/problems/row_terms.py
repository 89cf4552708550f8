"""Parts of the cost that belong to rows: a mask, groups, labels and a placement.

A pass over the pairs reads nothing but points, in any order and in any subset. So for the pass, and
for it alone, each row's terms are appended to its point, and the cost is wrapped to read them.
A placement takes the place of the points.
"""

from dataclasses import replace
from typing import Any, Protocol, Self

from torch import Tensor

from lot.geometry.costs import Reversed
from lot.geometry.measures import PointCloud
from lot.problems.labels import ClassScores, LabelledCost
from lot.problems.masks import Mask, MaskedCost
from lot.reductions.kernel import Kernel


class RowTerms(Protocol):
    def embed(
        self, source: PointCloud, target: PointCloud, kernel: Kernel
    ) -> tuple[PointCloud, PointCloud, Kernel]:
        """The clouds with these terms as further columns, and a kernel whose cost reads them."""

    def subset(self, rows: Tensor | slice, columns: Tensor | slice) -> Self: ...

    def reversed(self) -> Self: ...


def separated(
    source: PointCloud, target: PointCloud, kernel: Kernel, *, count: int, shape: tuple[int, ...]
) -> dict[str, Any]:
    """The fields of a problem that an earlier release stored in its embedded form.

    The last `count` columns hold the terms, and a sample without them has the given `shape`.
    """
    cost = kernel.cost
    turned = isinstance(cost, Reversed) and isinstance(cost.cost, MaskedCost | LabelledCost)
    cost = cost.reversed() if turned else cost
    fields: dict[str, Any] = {}
    if isinstance(cost, MaskedCost):
        assert cost.allowed is not None
        fields["mask"] = Mask(cost.allowed.T if turned else cost.allowed)
    else:
        first, second = (cloud.points[:, -count:].cpu() for cloud in (source, target))
        fields["labels"] = ClassScores(first, second, price=1.0)
    cost = cost.cost if isinstance(cost, MaskedCost | LabelledCost) else cost
    fields["kernel"] = replace(kernel, cost=cost.reversed() if turned else cost)
    for name, cloud in (("source", source), ("target", target)):
        fields[name] = cloud.with_points(cloud.points[:, :-count].reshape(-1, *shape))
    return fields
