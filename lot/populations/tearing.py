"""How much of a cloud a plan has torn from its neighbours."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lot.populations.gaps import Gaps
from lot.reductions.tiles import nearest_neighbours


@dataclass(frozen=True, kw_only=True)
class Tearing:
    """Finds the populations of the partners' side, which are parted by gaps.

    If a short random walk among a row's neighbours meets rows that were sent to another population,
    a cluster was split. Bending or stretching a cloud makes no gap, so it does not count.

    Attributes:
        gaps: Finds those populations.
        neighbours: Of each point in the walk.
        steps: Its length.
        few_dimensions: In so few, hardly any rows lie near a cut. The walk then goes anywhere in a
            row's own population, if its side has several.
    """

    gaps: Gaps = Gaps()
    neighbours: int = 10
    steps: int = 4
    few_dimensions: int = 2

    def crossing(
        self,
        points: Tensor,
        partners: Callable[[], Tensor],
        other: Tensor,
        generator: torch.Generator,
    ) -> float:
        """The share of (n, d) points whose neighbours go elsewhere.

        `partners` gives their (n, e) mean partners, and `other` is an (m, e) sample of that side.
        """
        if not (found := self.gaps.partitions(other, generator)):
            return 0.0
        ends = nearest_neighbours(partners(), other)[:, 0]
        here, there = self._graph(points), self._graph(other)
        if points.shape[1] <= self.few_dimensions and (
            ours := self.gaps.partitions(points, generator)
        ):
            members = max(ours, key=lambda partition: partition.shape[1])
            here = members / members.sum(0).clamp_min(1) @ members.T
        # A walk also crosses a narrow gap, and that shows on the other side too.
        return max(self._strays(here, own[ends]) - self._strays(there, own) for own in found)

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
