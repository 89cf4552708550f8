"""What the stages that train a map share: its direction, its averaged and its best weights."""

import copy
import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor, nn

from lot.geometry.measures import PointCloud
from lot.geometry.sampler import PairBatch
from lot.mapping.bounds import BoundFinder
from lot.mapping.core import without_far_rows
from lot.mapping.free_shares import paired_with_corrections
from lot.mapping.holdout import Division, Holdout
from lot.networks.architectures import Network, frozen_copy
from lot.networks.limits import OutputBounds
from lot.networks.maps import NetworkMap
from lot.problems.problem import Problem
from lot.results.distances import sliced_distance
from lot.results.plan import Plan
from lot.results.transport import Transport
from lot.results.verdict import DIVERGED_MAP
from lot.solvers.outcome import ConvergenceWarning, Outcome
from lot.solvers.solution import Solution
from lot.training.descent import ShortSchedule
from lot.training.stage import Stage

_CORE_TIME = 1 / 2  # Of a time limit, for solving again without far rows.


@dataclass(frozen=True, kw_only=True)
class ShortSchedules:
    """The schedule of the default network on a cloud.

    Attributes:
        max_dimensions: With more, that network is too wide for a short schedule.
        min_steps: They serve up to `rows` and `columns`. A larger source shows more detail.
        max_steps: However large it is.
        rate: The peak learning rate.
        settling_steps: Fewer could not settle the noise of that rate, so they get a lower one.
        sharpness: Scales the first layer, as so few steps have no time to grow its weights.
    """

    max_dimensions: int = 64
    min_steps: int = 300
    max_steps: int = 800
    rows: int = 20_000
    columns: int = 8
    rate: float = 0.04
    settling_steps: int = 100
    sharpness: float = 3.0

    def for_shape(self, rows: int, columns: int) -> ShortSchedule:
        steps = round(self.min_steps * max(1, rows / self.rows, columns / self.columns) ** 0.3)
        return ShortSchedule(steps=min(steps, self.max_steps), rate=self.rate)


class MapStage(Stage):
    stem: str
    holds_out = True  #: Whether some rows of a large point cloud are kept from training.
    usual_batch_size = 512
    checks = 25  # Often enough to catch the start of overfitting.
    min_steps_per_check = 20
    loss_smoothing = 0.02  # A logged loss averages about fifty steps.
    enough_visits = 200  # More visits of each point only overfit.
    plan: Plan | None = None
    _earlier: Transport | None = None
    best_score: Tensor

    def aim(self, direction: str) -> None:
        if direction not in ("forward", "inverse"):
            raise ValueError(f"direction must be forward or inverse, not {direction!r}")
        self.direction = self.hparams["direction"] = direction

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.stem if self.direction == "forward" else f"inverse_{self.stem}"

    @cached_property
    def view(self) -> Solution:
        """The plan without far rows, turned so that the map goes from its source to its target."""
        if self.plan is None:
            raise ValueError(f"{type(self).__name__} needs a plan: pass a DualOTModule's `plan`")
        self.data.require_those_of(self.plan)
        forward = self.direction == "forward"
        if (problem := self.plan.problem).shares:
            return paired_with_corrections(problem.core if forward else problem.core.reversed())
        core = without_far_rows(self.plan.solution, self.progress.deadline(_CORE_TIME))
        return core if forward else core.reversed()

    def division(self, *, of_target: bool = False) -> Division | None:
        """Of the view's source or target, if rows of it are held out."""
        assert self.plan is not None
        cloud = self.view.problem.measures[of_target]
        if not (self.holds_out and isinstance(cloud, PointCloud)):
            return None
        side = of_target != (self.direction == "inverse")
        among, tested = self.plan.divided_rows(of_target=side), not side
        return Holdout().divide(cloud, self.plan.seed, among=among, tested=tested)

    def training_problem(self) -> Problem:
        """The view's problem, with no weight on the source's held-out rows."""
        problem, division = self.view.problem, self.division()
        return replace(problem, source=division.training) if division else problem

    def bounds_of(self, target: PointCloud) -> OutputBounds | None:
        """Those of the columns that this stage maps onto, as found in the user's units."""
        assert self.plan is not None
        if self.plan.problem.shares:  # A population that the target lacks may lie beyond its ends.
            return None
        after = self.data.layouts[self.direction == "forward"]
        return BoundFinder().bounds_of(target, decode=after.decode, encode=after.encode)

    def start_from(self, transport: Transport) -> None:
        """Take the plan, and the maps so far, of an earlier stage."""
        self.plan, self._earlier = transport.plan, transport

    @property
    def transport(self) -> Transport:
        """The earlier stages' result with this stage's map."""
        if self.data is None:
            raise RuntimeError("there is no map yet: fit the module first")
        # Lightning moves a module back to the CPU when it has trained.
        result, device = copy.copy(self.given()), self.view.problem.source.device
        setattr(result, f"{self.direction}_map", frozen_copy(self.result).to(device))
        result.diverged |= self._has_diverged
        return result

    @property
    def _has_diverged(self) -> bool:
        """A refinement that diverges leaves the earlier stage's map, which is sound."""
        return self.stem == "map" and self.progress.stop_reason == Outcome.DIVERGED

    @property
    def result(self) -> NetworkMap:
        """The map that this stage answers with."""
        return self.average

    def given(self) -> Transport:
        assert self.plan is not None
        held_out = self.holds_out or not isinstance(self.plan.problem.source, PointCloud)
        return self._earlier or Transport(self.plan, layouts=self.data.layouts, held_out=held_out)

    def recall(self, stored: Transport | None) -> Transport | None:
        if self.plan is None and stored is not None:
            self.start_from(stored)
        return (self._earlier or Transport(self.plan)) if self.plan else None

    def forward(self, points: Tensor) -> Tensor:
        """Within `training_step` it is the map that is being trained, so a loss can use it."""
        network = self.map if self.in_training_step else self.result
        mapped = network(points.reshape(len(points), -1).to(self.device))
        return network.shaped(mapped.to(points.dtype).to(points.device), points)

    def mirrored(self) -> Self:
        """An untrained copy for the other direction."""
        other = copy.deepcopy(self)
        other.aim("inverse" if self.direction == "forward" else "forward")
        return other

    def hold(self, network_map: NetworkMap) -> None:
        self.map = network_map
        #: The map as it stands: the averaged weights, and the chosen ones once training ends.
        self.average, self.best = frozen_copy(network_map), frozen_copy(network_map)
        self.register_buffer("best_score", torch.tensor(math.inf, dtype=torch.float64))

    def offer_schedule(self, schedule: ShortSchedule) -> None:
        """Take it, unless the user has chosen how to train, or the source has no end of points."""
        chosen = self.learning_rate or self.optimizer_name != "soap" or self.has_own_optimizer
        chosen = chosen or not self.automatic_optimization or self._has_own_schedule
        suits = self.maps_a_cloud and self.points_per_batch >= self.usual_batch_size
        self.short_schedule = schedule if suits and not chosen else None

    @property
    def maps_a_cloud(self) -> bool:
        return isinstance(self.view.problem.source, PointCloud)

    @property
    def rate_factor(self) -> float:  # type: ignore[override]
        if not self.short_schedule:
            return 1.0
        return min(1, self.progress.step_limit / ShortSchedules.settling_steps)

    def sharpen_if_short(self) -> None:
        # With still fewer steps, a sharp network would not get smooth where the map is.
        if self.short_schedule and self.given_steps >= ShortSchedules.min_steps:
            assert isinstance(self.map.network, Network)
            self.map.network.sharpen(ShortSchedules.sharpness)

    @property
    def _has_own_schedule(self) -> bool:
        """Whether the user's subclass sets any part of the usual schedule."""
        theirs = (kind for kind in type(self).__mro__ if not kind.__module__.startswith("lot."))
        settings = {"default_steps", "soap_rate", "momentum"}
        return any(not settings.isdisjoint(vars(owner)) for owner in (self, *theirs))

    def reset_copies(self) -> None:
        for other in (self.average, self.best):
            other.load_state_dict(self.map.state_dict())

    def averaged_pairs(self) -> list[tuple[nn.Module, nn.Module]]:
        return [(self.average, self.map)]

    def place(self) -> None:
        self.view = self.view.to(self.device)

    def enough_steps(self) -> float:
        if not isinstance(source := self.sampled_measures()[0], PointCloud):
            return math.inf
        return max(self.usual_steps, self.enough_visits * len(source) // self.points_per_batch)

    def log_smoothed(self, name: str, running: Tensor, loss: Tensor, *, steps: int) -> None:
        """Move `running`, the average of a loss over so many earlier steps, and log it."""
        weight = max(self.loss_smoothing, 1 / (steps + 1))
        self.log_step(name, running.lerp_(loss.detach(), weight))

    def offer(self, score: float, slack: float) -> bool:
        """Keep the averaged weights unless `score` is worse than the best by more than `slack`."""
        if not math.isfinite(score):
            self.progress.stop_reason = Outcome.DIVERGED
            if self._has_diverged:
                warnings.warn(DIVERGED_MAP, ConvergenceWarning, stacklevel=2)
            return False
        if score > (1 + slack) * float(self.best_score):
            return False
        self.best.load_state_dict(self.average.state_dict())
        self.best_score.clamp_(max=score)
        return True

    def evaluate(self, batch: PairBatch, split: str) -> dict[str, float]:
        """The sliced distance from the mapped batch, which may be of new points, to its target."""
        x, y = batch[:: 1 if self.direction == "forward" else -1]
        assert x is not None and y is not None
        mapped = self.result(x.points)
        return {f"{split}_distance": sliced_distance(mapped, y.points, x.weights, y.weights)}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["lot"]["limits"] = self.map.limits
        checkpoint["lot"]["short_schedule"] = self.short_schedule is not None

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        for one in (self.map, self.average, self.best):
            one.take_limits(checkpoint["lot"].get("limits", {}))  # Since format version 4.
        if not checkpoint["lot"].get("short_schedule"):  # Since format version 5.
            self.short_schedule = None

    def finish(self) -> None:
        if self.progress.stop_reason:
            self.restore_best()

    def restore_best(self) -> None:
        for other in (self.map, self.average):
            other.load_state_dict(self.best.state_dict())
