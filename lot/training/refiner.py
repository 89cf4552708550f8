"""What the two ways to refine a map share: held-out points, a score, and recovery from a fall."""

import math

import torch
from torch import Tensor, nn

from lot.geometry.measures import Measure, PointCloud
from lot.networks.architectures import in_blocks
from lot.networks.maps import NetworkMap
from lot.problems.problem import Problem
from lot.problems.recipe import GIVEN
from lot.results.distances import sliced_distance
from lot.results.transport import Transport
from lot.solvers.outcome import Outcome
from lot.training.mapping import MapStage

_FEWEST_JUDGED, _JUDGED_POINTS, _JUDGED_NUMBERS = 1024, 16_384, 1 << 21  # A steady, quick score.
_MOST_SETBACKS = 4  # By then the rate is a sixteenth, and too low to help.
_COST_NOISE = 3  # In standard errors: a smaller excess of cost is sampling noise.
_ENOUGH_VISITS = 300  # After more visits, a network knows a sample by heart.
_SPREAD_PER_RADII = 2.7  # For the squared cost: spread * sqrt(d) over the product of the radii.


def require_refinable(problem: Problem, will_use_labels: bool = False) -> None:
    if obstacle := "the problem has labels" if will_use_labels else problem.monge_obstacle:
        raise ValueError(f"refinement solves the plain balanced problem, but {obstacle}")


class Refiner(MapStage):
    """A third stage, which trains on the unregularized problem."""

    stem = "refine"
    #: The starting map's score; the rollbacks, and the last one's step; whether a map beat it.
    baseline: Tensor
    setbacks: Tensor
    restarted_at: Tensor
    improved: Tensor

    def require_suitable(self, problem: Problem, will_use_labels: bool = False) -> None:
        require_refinable(problem, will_use_labels)

    @property
    def transport(self) -> Transport:
        result = super().transport
        if self.direction == "forward":
            result.refined = bool(self.improved)
            if result.recipe.refine != (name := type(self).__name__):
                result.recipe = result.recipe.choosing("refine", name, GIVEN)
        return result

    @property
    def earlier_map(self) -> NetworkMap:
        assert self._earlier is not None
        return self._earlier.network(self.direction == "inverse")

    def hold(self, network_map: NetworkMap) -> None:
        super().hold(network_map)
        self.register_buffer("baseline", torch.zeros((), dtype=torch.float64))
        for name in ("setbacks", "restarted_at"):
            self.register_buffer(name, torch.zeros((), dtype=torch.long))
        self.register_buffer("improved", torch.tensor(False))

    def place(self) -> None:
        super().place()
        problem = self.view.problem
        self.cost_scale = problem.spread * problem.source.dim**0.5 / _SPREAD_PER_RADII
        self._setbacks, self._restarted_at = int(self.setbacks), int(self.restarted_at)
        self.judged_count = max(
            _FEWEST_JUDGED, min(_JUDGED_POINTS, _JUDGED_NUMBERS // problem.source.dim)
        )
        self.training_source, self.judged = self.divided(of_target=False)
        self._goal = problem.target.reference.sample(2 * self.judged_count, self.stream("goal"))

    def divided(self, *, of_target: bool) -> tuple[Measure, PointCloud]:
        """What to train on, and what to judge by: a small cloud serves as both."""
        measure = self.view.problem.measures[of_target]
        if (division := self.division(of_target=of_target)) is None:
            key = "held" if of_target else "judge"
            return measure, measure.cloud(self.data.seed, key, count=self.judged_count)
        training, rows, _ = division
        return training, measure.reference.subset(rows) if len(rows) else training

    @property
    def may_overfit(self) -> bool:
        return any(isinstance(side, PointCloud) for side in self.view.problem.measures)

    def enough_steps(self) -> float:
        sizes = [len(side) for side in self.view.problem.measures if isinstance(side, PointCloud)]
        visits = _ENOUGH_VISITS * min(sizes) // self.points_per_batch if sizes else math.inf
        return max(self.usual_steps, visits)

    def score(self, network_map: nn.Module) -> float:
        """A length in the target's space, relative to the target's radius. Lower is better."""
        problem, (x, weights, _) = self.view.problem, self.judged.whole()
        mapped = in_blocks(network_map, x)
        if not torch.isfinite(mapped.sum()):
            return math.inf
        variance = problem.target.reference.variance or 1.0
        mismatch = sliced_distance(mapped, self._goal, weights) ** 2 / variance
        # The plan is a coupling, so the best map costs no more than it, up to sampling noise.
        costs = problem.kernel.cost.paired(x.double(), mapped)
        mean = float((weights * costs).sum())
        noise = float((weights * (costs - mean)).norm())
        excess = (
            mean - _COST_NOISE * noise - self.view.diagnostics.transport_cost
            if self.view.converged
            else 0
        )
        return math.sqrt(mismatch + max(0.0, excess) / self.cost_scale)

    def roll_back(self) -> None:
        """Go on from the best map, at half the rate."""
        self.setbacks += 1
        self._setbacks, self._restarted_at = self._setbacks + 1, self.progress.steps
        self.restarted_at.fill_(self._restarted_at)
        if self._setbacks > _MOST_SETBACKS:
            self.progress.stop_reason = Outcome.DIVERGED
        self.restore_best()
        for optimizer in self.trainer.optimizers:
            optimizer.state.clear()
