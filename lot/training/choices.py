"""Whether a third stage refines the map, and which. The time limit has no say in this."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from lot.geometry.measures import PointCloud
from lot.problems.problem import Problem
from lot.problems.recipe import GIVEN
from lot.results.plan import Plan
from lot.training.barycentric import BarycentricMapModule
from lot.training.brenier import BrenierModule, has_gradient_map
from lot.training.dual import DualOTModule
from lot.training.refinement import RefinementModule

RefinerKind = type[BrenierModule | RefinementModule]


class RefinementChoice(NamedTuple):
    kind: RefinerKind | None
    reason: str = GIVEN


def refiner_for(problem: Problem, mapping: BarycentricMapModule) -> RefinerKind:
    # A gradient would take the place of a network that the user chose.
    gradient = has_gradient_map(problem) and mapping.has_default_network
    return BrenierModule if gradient else RefinementModule


@dataclass(frozen=True, kw_only=True)
class AutoRefinement:
    """The rule of `refine="auto"`: only a run that leaves the map to the defaults is refined.

    Attributes:
        min_points: On smaller clouds, refinement seldom repays its time.
        min_points_per_dimension: It also needs this many points for each dimension.
        max_dimensions: And no more dimensions than this.
    """

    min_points: int = 5000
    min_points_per_dimension: int = 20
    max_dimensions: int = 256

    def choose(self, dual: DualOTModule | Plan, mapping: BarycentricMapModule) -> RefinementChoice:
        if obstacle := self._obstacle(dual, mapping):
            return RefinementChoice(None, obstacle)
        return RefinementChoice(BrenierModule, "there are enough points to learn the map unblurred")

    def _obstacle(self, dual: DualOTModule | Plan, mapping: BarycentricMapModule) -> str | None:
        if isinstance(dual, Plan):
            return "the map is to be that of the plan that you gave"
        problem, options, dim = dual.problem, dual.options, dual.problem.source.dim
        if options.exact:
            return "the plan has no blur"
        if options.epsilon or options.epsilon_scale != 1:
            return "the blur that you chose is kept"
        if options.use_labels or options.components or problem.monge_obstacle:
            return problem.monge_obstacle or "the problem has labels or components"
        if not mapping.distance.quadratic or mapping.debias != "auto":
            return "you chose the map's distance or its debiasing"
        if not mapping.has_default_network or mapping.max_steps is not None:
            return "you chose the map's network or its steps"
        if not has_gradient_map(problem) or dim > self.max_dimensions:
            return f"it is only tried for sqeuclidean, in up to {self.max_dimensions} dimensions"
        sizes = (len(side) for side in problem.measures if isinstance(side, PointCloud))
        needed = max(self.min_points, self.min_points_per_dimension * dim)
        if min(sizes, default=math.inf) < needed:
            return f"it seldom helps with fewer than {needed:,} points a side"
        return None
