"""A cost between two spaces, as the squared distance between places that their rows are given."""

from dataclasses import dataclass, replace

from torch import Tensor

from lot.geometry.measures import PointCloud
from lot.reductions.kernel import Kernel


@dataclass(frozen=True)
class Placement:
    """Where the cost sees each row, in place of its point, and what is known of that matching.

    Attributes:
        source: (n, k).
        target: (m, k).
        correlation: How well the distances between rows can be made to agree, blur aside.
        source_doubts, target_doubts: True for rows that another matching, which is about as good,
            gives other partners.
        settled: Whether further rounds would have left the matching as it is.
        advice: What was found wrong with the shared columns or the labels.
    """

    source: Tensor
    target: Tensor
    correlation: float
    source_doubts: Tensor
    target_doubts: Tensor
    settled: bool
    advice: tuple[str, ...]

    def embed(
        self, source: PointCloud, target: PointCloud, kernel: Kernel
    ) -> tuple[PointCloud, PointCloud, Kernel]:
        return _placed(source, self.source), _placed(target, self.target), kernel

    def subset(self, rows: Tensor | slice, columns: Tensor | slice) -> "Placement":
        return replace(
            self,
            source=self.source[rows],
            target=self.target[columns],
            source_doubts=self.source_doubts[rows],
            target_doubts=self.target_doubts[columns],
        )

    def reversed(self) -> "Placement":
        return replace(
            self,
            source=self.target,
            target=self.source,
            source_doubts=self.target_doubts,
            target_doubts=self.source_doubts,
        )


def _placed(cloud: PointCloud, places: Tensor) -> PointCloud:
    placed = cloud.with_points(places.to(cloud.device))
    placed.columns = None
    return placed
