"""A potential that fits two small samples no more closely than they fit their populations.

By chance, two samples hold each region in slightly different shares. A converged plan carries that
difference across the whole cloud, and a map that learns it sends new points astray. Sinkhorn's
sweeps mend long-range differences last. So they start here from a map that only shifts and scales,
and stop when the marginals' error is down to sampling noise (Morozov's discrepancy principle).
"""

import math
from dataclasses import dataclass

from torch import Tensor

from lot.geometry.measures import PointCloud
from lot.geometry.repeatable import totals_by
from lot.problems.problem import Problem
from lot.reductions.kernel import Side
from lot.solvers.budget import Budget, Deadline
from lot.solvers.sinkhorn.loop import SinkhornLoop
from lot.solvers.sinkhorn.sweeps import CloudSweeper


@dataclass(frozen=True, kw_only=True)
class EarlyStopping:
    """When and how the sweeps are stopped early.

    Attributes:
        max_pairs: Larger samples have little noise, and their sweeps cost more.
        min_points: With fewer, the noise would excuse differences that anyone can see.
        max_unevenness: The masses' mean square over their squared mean. Rounding repeats a few of
            a sample's rows, but the noise of a histogram is unknown.
        max_sweeps: A difference that outlasts these is real, and the converged plan serves.
        sigmas: A shift or a change of scale within this many standard errors counts as none.
    """

    max_pairs: int = 1 << 24
    min_points: int = 300
    max_unevenness: float = 1.05
    max_sweeps: int = 200
    sigmas: float = 2.0

    def target_side(self, problem: Problem, deadline: Deadline) -> Side | None:
        """The target with that potential, or None where the converged one should serve."""
        (source, target), kernel = problem.clouds, problem.kernel
        known_start = kernel.cost.quadratic and kernel.regularizer.multiplicative
        small = problem.discrete and problem.pairs <= self.max_pairs
        if not (known_start and small and self._is_sample(source) and self._is_sample(target)):
            return None
        # At this error, the share of one half of the space is off by one standard error.
        noise = math.sqrt(_inverse_count(source) + _inverse_count(target)) / 2
        sides = problem.sides(v=self._neutral_potential(source, target))
        # Extrapolation would mend the long-range differences too soon.
        best = SinkhornLoop(memory=0, patience=self.max_sweeps).iterate(
            CloudSweeper(kernel, sides),
            max_sweeps=self.max_sweeps,
            budget=Budget(tol=noise, deadline=deadline),
        )
        return sides[1].with_potential(best.v) if best and best.marginal_error <= noise else None

    def _is_sample(self, cloud: PointCloud) -> bool:
        """Whether it has many distinct points of about equal mass."""
        _, places = cloud.points.unique(dim=0, return_inverse=True)
        masses = totals_by(places, cloud.weights)
        distinct = int(masses.count_nonzero())
        unevenness = float(masses.square().sum()) * distinct
        return distinct >= self.min_points and unevenness <= self.max_unevenness

    def _neutral_potential(self, source: PointCloud, target: PointCloud) -> Tensor:
        """v on the target's points, for the map x -> mean + shift + scale (x - mean)."""
        shift = target.mean - source.mean
        shift_noise = sum(cloud.variance * _inverse_count(cloud) for cloud in (source, target))
        shift = shift * self._significant_share(float(shift @ shift), shift_noise)
        log_scale = math.log(target.variance / source.variance) / 2
        scale_noise = _log_radius_noise(source) + _log_radius_noise(target)
        scale = math.exp(log_scale * self._significant_share(log_scale**2, scale_noise))
        offsets = target.points.double() - source.mean
        return offsets.square().sum(1) - (offsets - shift).square().sum(1) / scale

    def _significant_share(self, square: float, variance: float) -> float:
        """The share to keep of an estimate, given its square and its sampling variance."""
        return max(0.0, 1 - self.sigmas**2 * variance / square) if square else 0.0


def _inverse_count(cloud: PointCloud) -> float:
    return float(cloud.weights.square().sum())


def _log_radius_noise(cloud: PointCloud) -> float:
    squares = (cloud.points.double() - cloud.mean).square().sum(1) / cloud.variance
    return float((cloud.weights * (squares - 1)).square().sum()) / 4
