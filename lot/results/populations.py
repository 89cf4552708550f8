"""What the verdict says of populations whose shares differ between the two sides."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from lot.couplings.base import Coupling
from lot.geometry.measures import PointCloud
from lot.geometry.randomness import stream
from lot.populations.clusters import distinct_sample
from lot.populations.matching import PopulationMatching, TooFewRows
from lot.populations.shares import CommonCells
from lot.populations.tearing import Tearing
from lot.reductions.precision import full_precision

if TYPE_CHECKING:
    from lot.results.plan import Plan

FREE_SHARES = 'shares="free" (--shares free)'
_DIMMEST_PHOTO = 64  # Columns of whole numbers that stay under this are counts.


@dataclass(frozen=True, kw_only=True)
class PopulationCheck:
    """Whether a balanced plan tears clusters, how much mass that takes, and if it need be so.

    Attributes:
        min_points, max_points: Of each side, on which tearing is measured.
        min_crossing: Over the root of the points, a `Tearing.crossing` that equal shares lack.
        matching: Looks for a smooth correction. The mass that is then not common is what is torn.
        min_torn: A smaller share is not reported.
        sampling: Nor one under this over the root of the points, as two samples' shares differ.
        min_agreement: If the correction lays this much of the common mass on the other side, it is
            what the user is likely to want.
        min_common: With free shares, sides that have less in common are reported.
        remedy: What the advice on a torn cluster ends with.
    """

    min_points: int = 100
    max_points: int = 1000
    min_crossing: float = 1.0
    matching: PopulationMatching = PopulationMatching(points=500, rounds=6)
    min_torn: float = 0.08
    sampling: float = 1.5
    min_agreement: float = 0.5
    min_common: float = 0.1
    remedy: str = f"if they are types that should be kept, give {FREE_SHARES}"

    @torch.no_grad()
    @full_precision()
    def figures(self, plan: "Plan") -> dict[str, Any]:
        problem = plan.problem
        if problem.shares:
            return {"common_mass": problem.shares.common, "doubtful_match": problem.shares.doubtful}
        # Labels, groups and masks say which rows belong together, and a wide blur mixes on purpose.
        asked = problem.kernel.balanced and not (problem.row_terms or problem.matching_obstacle)
        if not (asked and plan.recipe.default_epsilon and plan.converged):
            return {}
        photo = plan.layouts[0].pixels or all(map(_holds_colours, problem.clouds))
        ways = (plan.coupling, plan.coupling.reversed())
        if min(problem.shape) < self.min_points:
            return {}
        if not (photo or any(self._tears(one) for one in ways)):
            return {}
        source, target = (self._sampled(cloud) for cloud in problem.core.clouds)
        try:
            field, agreements, _ = self.matching.between(source, target)
        except TooFewRows:
            return {}  # A picture of a few flat colours.
        torn = 1 - CommonCells().common_mass(source.with_points(field(source.points)), target).share
        if torn < max(self.min_torn, self.sampling / math.sqrt(min(problem.shape))):
            return {}
        return {
            "torn_mass": torn,
            "torn_needlessly": not photo and min(agreements) > self.min_agreement * (1 - torn),
        }

    def _sampled(self, cloud: PointCloud) -> PointCloud:
        count = CommonCells.points
        return cloud if len(cloud) <= count else PointCloud(cloud.sample(count, stream("torn")))

    def _tears(self, coupling: Coupling) -> bool:
        (source, target), generator = coupling.problem.clouds, stream("tearing")
        points, others = (
            distinct_sample(one, self.max_points, generator) for one in (source, target)
        )
        if (count := min(len(points), len(others))) < self.min_points:
            return False

        def mean_partners() -> Tensor:
            return coupling.means_at(points.to(source.points), target.points).cpu().double()

        crossing = Tearing().crossing(points, mean_partners, others, generator)
        return crossing > self.min_crossing / math.sqrt(count)

    def advice(self, figures: dict[str, Any]) -> list[str]:
        if figures.get("torn_needlessly"):
            found = (
                f"the plan moves about {figures['torn_mass']:.0%} of the mass into other clusters"
            )
            cause = "as the clusters' shares differ between the sides"
            return [f"{found}, {cause}: {self.remedy}"]
        if "common_mass" not in figures:
            return []
        return self.doubts_of_match(
            share=figures["common_mass"], doubtful=figures["doubtful_match"]
        )

    def doubts_of_match(self, *, share: float, doubtful: bool) -> list[str]:
        """For a `share` of matched rows."""
        remedy = "check that the sides have some types in common"
        if share < self.min_common:
            return [f"only {share:.0%} of the rows have their like on the other side: {remedy}"]
        if doubtful:
            found = "the matched rows were moved a long way, and nothing else bears that out"
            return [f"{found}, so they may be two different types that look alike: {remedy}"]
        return []


def _holds_colours(cloud: PointCloud) -> bool:
    """Whether its rows are those of an 8-bit photo, from 0 to 1 or to 255."""
    if cloud.dim != 3:
        return False
    values = cloud.points[:: max(1, len(cloud) // 1000)].double()
    levels = values * 255 if values.max() <= 1 else values
    whole = ((levels - levels.round().clamp(0, 255)).abs() < 1e-3).all()
    return bool(whole and levels.amax(0).min() >= _DIMMEST_PHOTO)


def population_note(summary: dict[str, Any]) -> str | None:
    """A line of the verdict that informs, where there is nothing to warn of."""
    if (common := summary.get("common_mass")) is not None:
        found = f"Shares: free. The sides have {common:.0%} of their mass in common"
        return f"{found}, and the figures are of that part."
    if summary.get("torn_mass") and not summary["torn_needlessly"]:
        found = f"To meet the target's shares, about {summary['torn_mass']:.0%} of the mass goes"
        return f"{found} where no smooth shift would take it. That is right if you mean to reshape."
    return None
