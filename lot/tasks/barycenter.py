"""The average of several clouds, in the sense of transport."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from lot.geometry.arrays import ArrayLike
from lot.geometry.devices import made_current
from lot.geometry.measures import PointCloud, normalized
from lot.geometry.randomness import stream
from lot.geometry.sampler import distinct_rows
from lot.geometry.streams import read_measure
from lot.geometry.validation import require_positive, require_whole
from lot.problems.problem import Problem
from lot.reductions.meter import Shown, metered, report
from lot.reductions.precision import full_precision
from lot.reductions.workers import sharing_work
from lot.results.layout import match_frames
from lot.results.plan import Plan
from lot.solvers.base import run_solver
from lot.solvers.budget import Budget
from lot.solvers.linear.choice import for_clouds
from lot.solvers.linear.symmetric import SymmetricSinkhorn
from lot.solvers.options import Options
from lot.solvers.outcome import ConvergenceWarning
from lot.solvers.posing import pose
from lot.solvers.solution import Solution
from lot.solvers.start import Start


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Barycenter:
    """What `lot.barycenter` gives.

    Attributes:
        cloud: Its points, which have equal weights.
        clouds: Those that it is the average of.
        weights: Their weights, which sum to 1.
        epsilon: The regularization of the plans that placed it.
        converged: Whether its points had come to rest.

    Example:
        >>> found = barycenter([[0.0, 1.0], [4.0, 5.0]])
        >>> sorted(found.points.round(1).tolist()), round(found.plans[0].transport_cost)
        ([2.0, 3.0], 4)
    """

    cloud: PointCloud
    clouds: list[PointCloud]
    weights: list[float]
    epsilon: float
    converged: bool

    @property
    def points(self) -> ArrayLike:
        """(count, ...), of the first cloud's kind."""
        cloud = self.cloud
        points = cloud.kind.restore(cloud.points.reshape(-1, *cloud.shape).clone())
        if cloud.columns is None:
            return points
        import pandas as pd

        return pd.DataFrame(points, columns=list(cloud.columns))

    @cached_property
    def plans(self) -> list[Plan]:
        """From its points to each cloud. They are solved when they are first asked for."""
        plans = []
        with made_current(self.cloud.device), sharing_work(False):
            for cloud in self.clouds:
                problem, solver, recipe = pose(self.cloud, cloud, Options(epsilon=self.epsilon))
                solution = run_solver(solver, problem, None, Budget())
                plans.append(Plan.of(solution, self.cloud.kind, recipe=recipe))
        return plans

    def __repr__(self) -> str:
        sizes = f"{len(self.cloud):,} points, of {len(self.clouds)} clouds"
        return f"Barycenter({sizes}, converged={self.converged})"


@torch.inference_mode(False)
def barycenter(
    clouds: Sequence[Any],
    weights: ArrayLike = None,
    count: int | None = None,
    *,
    epsilon: float | None = None,
    seed: int = 0,
    progress: Shown = "auto",
) -> Barycenter:
    """The points that have the least weighted sum of squared transport distances to the clouds.

    The distances are Sinkhorn divergences, so the result is not shrunk by their blur.

    Args:
        clouds: Each is (n, ...) points, or a measure. They may differ in their numbers of rows.
        weights: One for each cloud, in any unit. They are equal by default.
        count: The number of points; by default that of the smallest cloud.
        epsilon: The regularization. By default it follows the clouds' scale.
        seed: Seeds the points that it starts from.
        progress: Whether to show a bar; "auto" does so in a terminal or a notebook.

    Example:
        >>> sorted(barycenter([[0.0, 1.0], [4.0, 5.0]], weights=[3, 1]).points.round(1).tolist())
        [1.0, 2.0]
    """
    require_whole(count=count)
    require_positive(epsilon=epsilon)
    read = _read(clouds)
    if weights is not None and len(weights) != len(read):
        raise ValueError(f"there are {len(read)} clouds, but {len(weights)} weights")
    shares = normalized([1] * len(read) if weights is None else weights, len(read), "the list")
    count = count or min(len(cloud) for cloud in read)
    with metered("barycenter", progress), made_current(read[0].device), sharing_work(False):
        found = FixedPoint().between(read, shares.tolist(), count=count, epsilon=epsilon, seed=seed)
    if not found.converged:
        text = "the barycenter's points have not come to rest: raise epsilon"
        warnings.warn(text, ConvergenceWarning, stacklevel=3)
    return found


def _read(clouds: Sequence[Any]) -> list[PointCloud]:
    if len(getattr(clouds, "shape", (0, 0, 0))) < 3:
        raise ValueError("give a list of clouds, as barycenter([x, y]), and not one table")
    if not len(clouds):
        raise ValueError("a barycenter needs at least one cloud")
    named = [read_measure(one, f"cloud {place}").reference for place, one in enumerate(clouds)]
    first = named[0]
    for place, cloud in enumerate(named):
        if cloud.dim != first.dim:
            found = f"cloud {place} has dimension {cloud.dim} and cloud 0 has dimension {first.dim}"
            raise ValueError(f"{found}; they must be equal")
    return [match_frames(first, cloud)[0].reference.to(first.device) for cloud in named]


@dataclass(frozen=True, kw_only=True)
class FixedPoint:
    """Each point moves to the average of its mean partners, less its shrinkage among its own.

    That is a step of gradient descent on the Sinkhorn divergences, and for a small epsilon it is
    the fixed-point iteration of Alvarez-Esteban et al. (2016).

    Attributes:
        max_rounds: Each solves one plan to every cloud, from the last round's.
        rest: The points have come to rest once their mean squared step is under this share of
            their variance. What is left then only sorts neighbours among themselves.
        jitter: In deviations. It parts starting points that are equal, which would move as one.
    """

    max_rounds: int = 30
    rest: float = 2e-4
    jitter: float = 1e-2

    @torch.no_grad()
    @full_precision()
    def between(
        self,
        clouds: list[PointCloud],
        weights: list[float],
        *,
        count: int,
        epsilon: float | None,
        seed: int,
    ) -> Barycenter:
        parts = [pair for pair in zip(weights, clouds, strict=True) if pair[0]]
        cloud = self._start(parts, count, stream(seed, "barycenter"))
        posed = [pose(cloud, other, Options(epsilon=epsilon)).problem for _, other in parts]
        epsilon = sum(part[0] * one.epsilon for part, one in zip(parts, posed, strict=True))
        problems = [one.with_kernel(epsilon=epsilon, blur=epsilon) for one in posed]
        solutions: list[Solution | None] = [None] * len(parts)
        for number in range(self.max_rounds):
            report(number / self.max_rounds)
            step = -self._mean_neighbours(replace(problems[0], source=cloud, target=cloud))
            for place, (weight, other) in enumerate(parts):
                problem = replace(problems[place], source=cloud)
                solutions[place] = solution = _solved(problem, solutions[place])
                step += weight * solution.coupling.conditional_means(other.points)
            cloud = cloud.with_points(cloud.points + step.to(cloud.points))
            if at_rest := float(step.square().sum(1).mean()) <= self.rest * (cloud.variance or 1):
                break
        cloud = cloud.with_points(cloud.points.reshape(-1, *clouds[0].shape))
        cloud.kind, cloud.columns = clouds[0].kind, clouds[0].columns
        return Barycenter(
            cloud=cloud, clouds=clouds, weights=weights, epsilon=epsilon, converged=at_rest
        )

    def _start(
        self, parts: list[tuple[float, PointCloud]], count: int, generator: torch.Generator
    ) -> PointCloud:
        """Points of the heaviest cloud that has any spread, with the mean and radius of all."""
        _, chosen = max(parts, key=lambda part: (part[1].variance > 0, part[0]))
        points = chosen.points[distinct_rows(chosen.whole(), count, generator)]
        points = torch.cat([points, chosen.sample(count, generator)])[:count].double()
        if len(points.unique(dim=0)) < count:
            noise = torch.randn(points.shape, generator=generator).to(points)
            points = points + self.jitter * chosen.deviations * noise
        mean = sum(weight * cloud.mean for weight, cloud in parts)
        radius = sum(weight * cloud.variance**0.5 for weight, cloud in parts)
        points = (points - chosen.mean) * (radius / (chosen.variance**0.5 or 1.0)) + mean
        return PointCloud(points.to(chosen.points.dtype))

    def _mean_neighbours(self, own: Problem) -> Tensor:
        symmetric = SymmetricSinkhorn()
        solution = symmetric.solve(own, Budget()) if own.pairs <= symmetric.max_pairs else None
        coupling = (solution or _solved(own, None)).coupling
        return coupling.conditional_means(own.clouds[0].points).double()


def _solved(problem: Problem, earlier: Solution | None) -> Solution:
    start = None if earlier is None else Start.from_plan(earlier.coupling, problem)
    return for_clouds(problem).solver.solve(problem, start, Budget())
