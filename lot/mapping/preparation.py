"""From a plan to a map's targets: which kind serves, and how they are debiased and filled in."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from lot.couplings.mixture import MixtureCoupling
from lot.geometry.costs import Cost
from lot.geometry.measures import Measure, PointCloud
from lot.geometry.randomness import stream
from lot.mapping.debiasing import DebiasingTrial
from lot.mapping.holdout import Division, Jitter
from lot.mapping.shrinkage import Shrinkage
from lot.mapping.small_samples import EarlyStopping
from lot.mapping.targets import BatchMeans, Correction, DrawnPartners, MapTargets, Projections
from lot.problems.problem import Problem
from lot.problems.recipe import GIVEN
from lot.solvers.budget import Budget, Deadline
from lot.solvers.solution import Solution


class Debias(NamedTuple):
    """The share of the shrinkage that is added back, and why. None leaves it to a trial."""

    strength: float | None
    reason: str = GIVEN


class Prepared(NamedTuple):
    """`trial` is there if the strength was left to one, and can calibrate the trained map."""

    targets: MapTargets
    debias: Debias
    trial: DebiasingTrial | None


def require_debiasable(distance: Cost, problem: Problem | None = None) -> None:
    if not distance.quadratic:
        raise ValueError("debiasing corrects a mean, so it needs the distance sqeuclidean")
    if problem and not problem.same_space:
        raise ValueError("debiasing needs a source and a target of the same width")


def requested_debias(
    debias: bool | Literal["auto"],
    solution: Solution,
    distance: Cost,
    *,
    default_epsilon: bool,
    bounded_output: bool,
) -> Debias:
    """What the user's `debias` means for this plan."""
    if not solution.coupling.epsilon:
        return Debias(0.0, "the plan has no blur")
    if debias != "auto":
        return Debias(float(debias))
    if not default_epsilon:
        return Debias(0.0, "the blur that you chose is kept")
    if not distance.quadratic:
        return Debias(0.0, "the map's distance is not sqeuclidean")
    if bounded_output:
        return Debias(0.0, "the network's output has a bounded range")
    if obstacle := solution.problem.monge_obstacle:
        return Debias(0.0, obstacle)
    return Debias(None)


@dataclass(frozen=True, kw_only=True)
class Preparation:
    """Makes a map's targets.

    Attributes:
        distance: The convex d of Algorithm 2.
        exact: Whether to use exact projections where they are affordable.
        division: Of the source's rows, if any are held out.
        partners: The target points in a step, where they are not.
        seed: Seeds all that is random.
        name: Tells this map's random numbers from another's.
        deadline: Gives the moment at which a share of the time that is left has passed.
        max_projected_pairs: Up to here, one exact pass costs less than the steps' partners.
        max_shrinkage_points: More hardly change the measured shrinkage.
        projection_time: The share of a time limit for that pass.
        correction_time: The share for each of the corrections. The rest is for the steps.
    """

    distance: Cost
    exact: bool
    division: Division | None
    partners: int
    seed: int
    name: str
    deadline: Callable[[float], Deadline]
    max_projected_pairs: float = 1 << 32
    max_shrinkage_points: int = 1 << 13
    projection_time: float = 1 / 2
    correction_time: float = 1 / 4

    @torch.no_grad()
    def prepare(self, solution: Solution, debias: Debias, *, with_trial: bool) -> Prepared:
        """A resumed run has its strength already, but still needs the trial at its end."""
        problem, source, held_out_rows = solution.problem, solution.problem.source, None
        if self.division:
            source, held_out_rows = self.division.training, self.division.validation
        # The reference cloud's potential is known, so many partners from it cost little.
        target = problem.target.reference if self.exact else problem.target
        if not self.distance.quadratic:
            drawn = DrawnPartners(solution=solution, source=source, target=target)
            return Prepared(drawn, debias, None)

        values = None if held_out_rows is None else self._projections(solution)
        shrinkage = trial = None
        if with_trial or debias.strength:
            if values is None:
                shrinkage = self._shrinkage(solution, source, max_points=self.partners)
            else:
                untested, most = self._untested(problem.source.reference), self.max_shrinkage_points
                shrinkage = self._shrinkage(solution, untested, max_points=most)
            if with_trial:
                trial = DebiasingTrial(solution, shrinkage, weights=source.reference.weights)
        if trial and debias.strength is None:
            debias = Debias(*trial.best_strength())
        correction = None
        if shrinkage and debias.strength:
            correction = partial(_scaled, shrinkage, debias.strength)

        if values is None or held_out_rows is None:
            means = BatchMeans(
                solution=solution, source=source, target=target, correction=correction
            )
            return Prepared(means, debias, trial)
        plain = Projections(
            solution=solution, source=source, values=values, held_out_rows=held_out_rows
        )
        return Prepared(self._corrected(plain, correction, stop_early=with_trial), debias, trial)

    def _untested(self, cloud: PointCloud) -> PointCloud:
        """The rows that a correction is made from, where validation rows choose the map.

        Those need partners of their own in it, as they have in the plan. Otherwise a map would
        score better for having learned the correction's noise.
        """
        assert self.division is not None
        return cloud.reweighted(cloud.weights.index_fill(0, self.division.test, 0))

    def _shrinkage(self, solution: Solution, source: Measure, *, max_points: int) -> Correction:
        if isinstance(coupling := solution.coupling, MixtureCoupling):
            return lambda points, _: coupling.u.shrinkage(points)
        budget = Budget(seed=self.seed, deadline=self.deadline(self.correction_time))
        problem = replace(solution.problem, source=source)
        return Shrinkage(problem, max_points=max_points, budget=budget)

    def _projections(self, solution: Solution) -> Tensor | None:
        if solution.problem.pairs > self.max_projected_pairs:
            return None
        coupling, values = solution.coupling, solution.problem.target.reference.points
        coupling.sides  # noqa: B018  They are kept, so they must not be cut short.
        return self._in_time(self.projection_time, lambda: coupling.projection(values))

    def _corrected(
        self, plain: Projections, correction: Correction | None, *, stop_early: bool
    ) -> Projections:
        """The projections of a small sample, debiased, and with those of jittered copies."""
        problem, coupling = plain.solution.problem, plain.solution.coupling
        (points, _, rows), target = problem.source.reference.whole(), coupling.sides[1]
        cloud, values = plain.source.reference, plain.values
        deadline = self.deadline(self.correction_time)
        if stop_early and (stopped := EarlyStopping().target_side(problem, deadline)):
            target = stopped
            values = problem.kernel.projection(points, target, target.points)
        if correction:
            values = values + correction(points, rows)

        jitter = Jitter()
        # Elsewhere the projection is not known between the points, or depends on their masses.
        extends = coupling.epsilon > 0 and problem.kernel.balanced and not problem.row_terms
        count = jitter.count_for(cloud, partners=len(target.points))
        if extends and count and len(plain.held_out_rows):
            copies, rows = jitter.draw(cloud, count, stream(self.seed, self.name, "jitter"))
            means = self._in_time(
                self.correction_time,
                lambda: problem.kernel.projection(copies, target, target.points),
            )
            if means is not None:
                weights = torch.nn.functional.pad(
                    cloud.weights, (0, count), value=jitter.weight / count
                )
                cloud = PointCloud(torch.cat([cloud.points, copies]), weights)
                means = means + correction(copies, rows) if correction else means
                values = torch.cat([values, means])
        return Projections(
            solution=plain.solution, source=cloud, values=values, held_out_rows=plain.held_out_rows
        )

    def _in_time(self, share: float, work: Callable[[], Tensor]) -> Tensor | None:
        """The result of `work`, unless the time limit's `share` ends it first."""
        with (deadline := self.deadline(share)).cutting_passes():
            result = work()
        return None if deadline.passed() else result


def _scaled(shrinkage: Correction, strength: float, points: Tensor, rows: Tensor | None) -> Tensor:
    return strength * shrinkage(points, rows)
