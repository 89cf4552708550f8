"""A quadratic problem between a few cells a side, on which many plans are improved at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.costs import SquaredEuclidean
from lot.geometry.measures import PointCloud
from lot.problems.quadratic import Moments, QuadraticProblem, Space
from lot.reductions.tiles import nearest_neighbours
from lot.solvers.cells import Quantizer
from lot.spaces.embedding import FIRST_AXIS, MEAN_DISTANCE

_LEAST_EXPONENT = -50.0  # A smaller power would make slow denormals.


class Trials(NamedTuple):
    """Plans (s, n, m) of mass 1, their objectives (s,), and their potentials (s, n) and (s, m)."""

    plans: Tensor
    objectives: Tensor
    u: Tensor
    v: Tensor

    def at(self, index: Tensor | slice) -> "Trials":
        return Trials(*(part[index] for part in self))

    def joined(self, other: "Trials") -> "Trials":
        return Trials(*(torch.cat(parts) for parts in zip(self, other, strict=True)))


@dataclass(frozen=True, eq=False)
class CellProblem:
    """Groups are not kept to here, except as the problem's anchors.

    Attributes:
        problem: Between the cells' centroids.
        cells: Each source row's cell, (n,), and each target row's, (m,).
    """

    problem: QuadraticProblem
    cells: tuple[Tensor, Tensor]

    @classmethod
    def of(cls, whole: QuadraticProblem, count: int, *, seed: int) -> "CellProblem":
        first, second = (_cells(one, whole.shared_weight, count, seed) for one in whole.spaces)
        source, target = whole.source.merged(first), whole.target.merged(second)
        return cls(replace(whole, source=source, target=target, groups=None), (first, second))

    def leading(self, axes: int) -> "CellProblem":
        return replace(self, problem=self.problem.leading(axes))

    @cached_property
    def _fixed_costs(self) -> Tensor:
        """Those that do not depend on the plan."""
        problem = self.problem
        costs = torch.zeros(len(problem.source), len(problem.target), dtype=torch.float64)
        if problem.shared_weight:
            shared = SquaredEuclidean().matrix(problem.source.shared, problem.target.shared)
            costs += problem.shared_weight * shared
        return costs + problem.distortions(problem.anchors) if problem.anchors else costs

    def improved(
        self,
        moments: Moments,
        epsilons: Sequence[float],
        *,
        sweeps: int,
        step: float,
        nudges: Sequence[Tensor] = (),
        v: Tensor | None = None,
    ) -> Trials:
        """A round at each epsilon, from a batch of moments. The first add `nudges` to the costs.

        A round takes only a few of Sinkhorn's `sweeps`, as the next one changes the costs anyway.
        """
        problem, weight = self.problem, 1 - self.problem.shared_weight
        if v is None:
            v = torch.zeros(len(moments.cross), len(problem.target))
        for number, epsilon in enumerate(epsilons):
            costs = torch.add(self._fixed_costs, problem.distortions(moments), alpha=weight).float()
            if number < len(nudges):
                costs += nudges[number]
            plans, u, v = self._swept(costs, v, epsilon, sweeps)
            reached = problem.moments(plans)
            moments = moments.toward(reached, step if number else 1.0)
        objectives = weight * problem.distortion(reached) / 2 + self._other_terms(plans, v, epsilon)
        return Trials(plans, objectives, u, v)

    def _swept(
        self, costs: Tensor, v: Tensor, epsilon: float, sweeps: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        a, b = (space.weights.float() for space in self.problem.spaces)
        row_gain, column_gain = (1 / (1 + epsilon / one.penalty) for one in self.problem.marginals)
        # In epsilons: f and g are the potentials at which every row and column peaks at 1.
        slacks = costs.sub_(v[:, None]).div_(-epsilon)
        f = -slacks.amax(2)
        peaks = slacks.add_(f[:, :, None]).amax(1)
        density = slacks.sub_(peaks[:, None]).clamp_min_(_LEAST_EXPONENT).exp_()
        g, columns = v / epsilon - peaks, b.expand_as(v)
        level = torch.zeros_like(v[:, :1])
        for sweep in range(sweeps + 1):
            sums = (columns[:, None] @ density.mT)[:, 0].log_().add_(level)
            u = row_gain * (f - sums)
            rows, level = _scalings(u - f, a)
            if sweep < sweeps:
                sums = (rows[:, None] @ density)[:, 0].log_().add_(level)
                v = column_gain * (g - sums)
                columns, level = _scalings(v - g, b)
        plans = density.double().mul_(rows[:, :, None]).mul_(columns[:, None])
        return plans.div_(plans.sum((1, 2), keepdim=True)), u * epsilon, v * epsilon

    def _other_terms(self, plans: Tensor, v: Tensor, epsilon: float) -> Tensor:
        a, b = (space.weights for space in self.problem.spaces)
        p, q = plans.sum(2), plans.sum(1)
        terms = plans.flatten(1) @ self._fixed_costs.flatten()
        terms += epsilon * (torch.xlogy(plans, plans).sum((1, 2)) - p @ a.log() - q @ b.log())
        for marginal, masses, weights in zip(self.problem.marginals, (p, q), (a, b), strict=True):
            if marginal.relaxed:
                terms += marginal.penalty * torch.xlogy(masses, masses / weights).sum(1)
        # The columns are not quite met, and their potential says what meeting them would cost.
        return terms if self.problem.marginals[1].relaxed else terms - (v * (q - b)).sum(1)

    def images(self, plans: Tensor, side: int) -> Tensor:
        """The mean partner of each of a side's cells, in the other side's radii, (s, cells, k)."""
        other, plans = self.problem.spaces[1 - side], plans.mT if side else plans
        radius = other.variances[FIRST_AXIS:].sum().sqrt().clamp_min(1e-300)
        return plans @ (other.axes / radius) / plans.sum(-1, keepdim=True).clamp_min(1e-300)


def _scalings(logs: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """weights exp(logs), as a factor that float32 can hold and the logarithm of the rest."""
    level = logs.amax(1, keepdim=True)
    return (logs - level).clamp_min_(_LEAST_EXPONENT).exp_().mul_(weights), level


def _cells(space: Space, shared_weight: float, count: int, seed: int) -> Tensor:
    """Each row's cell. Rows are cut in their `order`, so that two copies get the same cells."""
    # A cost changes along an axis in proportion to that axis's variance.
    felt = space.axes * space.variances[FIRST_AXIS:].sqrt()
    own = torch.cat([space.coordinates[:, MEAN_DISTANCE, None], felt], 1)
    points = torch.cat([own * (1 - shared_weight) ** 0.5, space.shared * shared_weight**0.5], 1)
    rows = space.order[space.weights[space.order] > 0]
    centres = points[rows]
    if len(rows) > count:
        cloud = PointCloud.sharing(centres, space.weights[rows])
        centres = Quantizer().cells_of(cloud, seed)(count).points
    # A centre that is no row's nearest would be a cell without mass.
    centres = centres[nearest_neighbours(points[rows], centres)[:, 0].unique()]
    return nearest_neighbours(points, centres)[:, 0].unique(return_inverse=True)[1]
