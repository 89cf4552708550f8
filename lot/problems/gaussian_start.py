"""The closed-form plan between the Gaussians of a problem's measures, which networks start from."""

from torch import Tensor

from lot.geometry.gaussian import (
    FLAT,
    MOST_DIMENSIONS,
    conditional_mean_matrix,
    denoised,
    matrix_power,
    toward_diagonal,
)
from lot.geometry.measures import Measure, PointCloud
from lot.problems.problem import Problem

_NO_BLUR = 1e-6  # Of the problem's blur: too little to shrink a map, and enough to keep it finite.


def gaussian_start(
    problem: Problem, cautious: bool = False, *, denoise: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """The source's mean a, the target's mean b, and M of E[y | x] = b + M (x - a).

    M is empty in very high dimension, and between spaces of different width. With `cautious`, it
    ignores directions in which the source does not vary, where the exact answer would magnify
    whatever a new point has there, and it discounts correlations that few rows cannot show. With
    `denoise`, it leaves out the differences of correlation that the samples' noise explains.
    """
    core, kernel, dim = problem.core, problem.kernel, problem.source.dim
    if dim > MOST_DIMENSIONS or not problem.same_space:
        a, b = (cloud.mean for cloud in core.clouds)
        return a, b, a.new_zeros(0, 0)
    (a, source), (b, target) = core.source.moments(), core.target.moments()
    if denoise:
        noise = sum(float(cloud.weights.square().sum()) for cloud in core.clouds)
        target = denoised(target, beside=source, noise=noise)
    if cautious:
        source, target = _steadied(source, core.source), _steadied(target, core.target)
    first, second = float(source.trace()) or 1.0, float(target.trace()) or 1.0
    source, target = source / first, target / second
    if kernel.cost.quadratic:
        epsilon = kernel.blur / (first**0.5 * second**0.5)
    else:
        # The same share of the squared cost's spread, which is about 3 |A^(1/2) B^(1/2)|.
        epsilon = kernel.blur / problem.spread * 3 * float((source * target).sum()) ** 0.5
    matrix = conditional_mean_matrix(source, target, max(epsilon, 1e-9))
    if cautious:
        matrix = matrix @ source @ matrix_power(source, FLAT / dim, -1)
    return a, b, matrix * (second / first) ** 0.5


def unblurred_start(problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """The cautious `gaussian_start` with no blur, which is the Gaussians' Monge map."""
    return gaussian_start(problem.with_kernel(blur=_NO_BLUR * problem.kernel.blur), cautious=True)


def _steadied(covariance: Tensor, measure: Measure) -> Tensor:
    if not isinstance(measure, PointCloud):
        return covariance
    return toward_diagonal(covariance, rows=1 / float(measure.weights.square().sum()))
