"""The precision of a problem's tiles."""

import math
from dataclasses import dataclass

import torch

from lot.problems.problem import Problem


@dataclass(frozen=True, kw_only=True)
class Precision:
    """Tiles are float32, unless its rounding would matter at the tolerance.

    Attributes:
        rounding_share: Rounding may use this much of the tolerance.
        min_roundings: What the exponential loses at any range of data, in float32's roundings.
        usual_tol: Stands for a tolerance of 0, which only means that a run is not to stop early.
    """

    rounding_share: float = 0.25
    min_roundings: float = 30
    usual_tol: float = 0.01

    def float32_error(self, problem: Problem) -> float:
        """About the relative error that float32 would leave in the plan's density."""
        source, target = problem.clouds
        radii = sum(float(cloud.squared_radii.max()) ** 0.5 for cloud in (source, target))
        gap = math.dist(source.mean.tolist(), target.mean.tolist()) if problem.same_space else 0.0
        magnitude = problem.kernel.cost.magnitude(radii, gap, problem.spread)
        return max(magnitude / problem.kernel.blur, self.min_roundings) * 2.0**-24

    def applied(self, problem: Problem, tol: float) -> Problem:
        too_coarse = self.float32_error(problem) >= self.rounding_share * (tol or self.usual_tol)
        dtype = torch.float64 if too_coarse else torch.float32
        return problem if dtype == problem.kernel.dtype else problem.with_kernel(dtype=dtype)
