"""Faults that no single plan of a chain shows, as they add up over the steps."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from lot.geometry.measures import PointCloud
from lot.geometry.randomness import stream
from lot.populations.clusters import distinct_sample
from lot.populations.gaps import Gaps
from lot.reductions.precision import full_precision
from lot.reductions.tiles import nearest_neighbours
from lot.results.populations import FREE_SHARES

if TYPE_CHECKING:
    from lot.results.chain import Chain


@dataclass(frozen=True, kw_only=True)
class LineageCheck:
    """Follows the rows of the first time to the last.

    Attributes:
        max_lost: Free shares or penalties may leave this share of them without a fate.
        max_strayed: This share of a cluster's descendants may end among those of another cluster.
        points: Of each of the two times, in which clusters are looked for.
    """

    max_lost: float = 0.3
    max_strayed: float = 0.2
    points: int = 1000

    @torch.no_grad()
    @full_precision()
    def advice(self, chain: "Chain") -> list[str]:
        plan = chain.plans[0]
        if plan.problem.shares or not plan.problem.kernel.balanced:
            return self._of_lost_rows(chain)
        # A wide blur mixes on purpose.
        asked = plan.recipe.default_epsilon and all(one.converged for one in chain.plans)
        return self._of_strayed_rows(chain) if asked else []

    def _of_lost_rows(self, chain: "Chain") -> list[str]:
        everyone = torch.ones(len(chain.rows[-1]), 1)
        fates = chain.lineages.votes(everyone, len(chain.plans), 0)[-1]
        if (lost := float(fates.isnan().double().mean())) <= self.max_lost:
            return []
        found = f"{lost:.0%} of the first time's rows have no descendants at the last, so no fate"
        others = "if it turns into another, or one time has too few rows to show it"
        remedy = "keep the shares fixed and give no penalty"
        return [f"{found}: that is right if their type dies out; {others}, {remedy}"]

    def _of_strayed_rows(self, chain: "Chain") -> list[str]:
        """A cluster may part into several, or join another. Leaking into one is another matter."""
        starts, ends = (self._clusters(chain.clouds[place]) for place in (0, -1))
        if starts is None or ends is None:
            return []
        flows = chain.lineages.flows(starts, ends, first=0, last=len(chain.plans))
        owned = flows.argmax(0) == torch.arange(len(flows))[:, None]
        strayed = ((flows * ~owned).sum(1) / flows.sum(1))[owned.any(1)].nan_to_num().max()
        if strayed <= self.max_strayed:
            return []
        found = f"{strayed:.0%} of one cluster's descendants end among those of other clusters"
        cause = "even chance differences in the clusters' shares add up to that"
        remedy = f"if they are types that should be kept, give {FREE_SHARES}, or a source_penalty"
        return [f"{found}, and {cause}: {remedy}"]

    def _clusters(self, cloud: PointCloud) -> Tensor | None:
        """Each row's, one-hot."""
        sample = distinct_sample(cloud.core, self.points, generator := stream("lineages"))
        if not (found := Gaps().partitions(sample, generator)):
            return None
        nearest = nearest_neighbours(cloud.points, sample.to(cloud.points))[:, 0]
        return max(found, key=lambda partition: partition.shape[1])[nearest.cpu()]
