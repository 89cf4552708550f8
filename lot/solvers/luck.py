"""A potential that fits two small samples no more closely than they fit their populations.

By luck, two samples hold each region in slightly different shares. A converged plan carries that
difference across the whole cloud, and a map that learns it sends new points astray. Sinkhorn's
sweeps mend long-range differences last. So they start here from a map that only shifts and scales,
and stop when the marginals' error is down to sampling noise (Morozov's discrepancy principle).
"""

import math

from torch import Tensor

from lot.geometry.measures import PointCloud
from lot.geometry.problem import Problem
from lot.reductions.kernel import Side
from lot.solvers.budget import Deadline

_MOST_PAIRS = 1 << 24  # Larger samples have little luck, and their sweeps cost more.
_FEWEST_POINTS = 300  # With fewer, the noise would excuse differences that anyone can see.
_MOST_UNEVEN = 1.05  # The masses' mean square over their squared mean: rounding repeats a few rows.
_MOST_SWEEPS = 200  # A difference that outlasts these is real, and the converged plan serves.
_SIGMAS = 2  # A shift or a change of scale within this many standard errors counts as none.


def lenient_target(problem: Problem, deadline: Deadline) -> Side | None:
    """The target with that potential, or None where the converged one should serve."""
    source, target = (measure.reference for measure in problem.measures)
    kernel, x, y = problem.kernel, source.points, target.points
    plain = problem.discrete and kernel.cost.quadratic and kernel.regularizer.multiplicative
    if not (plain and len(x) * len(y) <= _MOST_PAIRS and _is_sample(source) and _is_sample(target)):
        return None
    # At this error, the share of one half of the space is off by one standard error.
    noise = math.sqrt(_inverse_count(source) + _inverse_count(target))
    partners, u = Side(y, target.weights, _neutral_potential(source, target)), None
    for _ in range(_MOST_SWEEPS):
        u, _ = kernel.balance(x, partners, u)
        v, sums = kernel.transposed().balance(y, Side(x, source.weights, u), partners.potential)
        if target.weights @ (sums - 1).abs() <= noise:
            return partners
        if deadline.passed():
            break
        partners = partners._replace(potential=v)
    return None


def _is_sample(cloud: PointCloud) -> bool:
    """Whether it has many distinct points of about equal mass. A histogram's luck is unknown."""
    _, places = cloud.points.unique(dim=0, return_inverse=True)
    masses = places.bincount(cloud.weights)
    distinct = int(masses.count_nonzero())
    return distinct >= _FEWEST_POINTS and float(masses.square().sum()) * distinct <= _MOST_UNEVEN


def _neutral_potential(source: PointCloud, target: PointCloud) -> Tensor:
    """v on the target's points, for the map x -> mean + shift + scale (x - mean)."""
    clouds = (source, target)
    shift, log_scale = target.mean - source.mean, math.log(target.variance / source.variance) / 2
    shift_noise = sum(cloud.variance * _inverse_count(cloud) for cloud in clouds)
    shift = shift * _believed(float(shift @ shift), shift_noise)
    scale = math.exp(log_scale * _believed(log_scale**2, sum(map(_log_radius_noise, clouds))))
    offsets = target.points.double() - source.mean
    return offsets.square().sum(1) - (offsets - shift).square().sum(1) / scale


def _believed(square: float, variance: float) -> float:
    """The share to keep of an estimate, given its square and its sampling variance."""
    return max(0.0, 1 - _SIGMAS**2 * variance / square) if square else 0.0


def _inverse_count(cloud: PointCloud) -> float:
    return float(cloud.weights.square().sum())


def _log_radius_noise(cloud: PointCloud) -> float:
    squares = (cloud.points.double() - cloud.mean).square().sum(1) / cloud.variance
    return float((cloud.weights * (squares - 1)).square().sum()) / 4
