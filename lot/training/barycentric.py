"""Algorithm 2: a network that approximates the plan's barycentric projection."""

import math
from typing import Any, Literal

import torch
from torch import Tensor, nn

from lot.geometry.costs import CostLike, as_cost
from lot.geometry.measures import Measure
from lot.geometry.sampler import PairBatch
from lot.io.archive import as_network
from lot.mapping.affine_fit import AffineFit
from lot.mapping.debiasing import DebiasingTrial
from lot.mapping.preparation import Debias, Preparation, requested_debias, require_debiasable
from lot.mapping.ranges import RangeFinder, outer_gain, output_scales
from lot.mapping.targets import Partners
from lot.networks.architectures import Architecture, Network, frozen_copy, in_blocks
from lot.networks.maps import NetworkMap
from lot.problems.problem import Problem
from lot.problems.recipe import AFFINE_SUFFICES, CALIBRATED, GIVEN
from lot.reductions.precision import full_precision
from lot.results.plan import Plan
from lot.results.transport import Transport
from lot.training.descent import OptimizerName
from lot.training.mapping import MapStage, ShortSchedules


class BarycentricMapModule(MapStage):
    """Learns a map f: min over f of E_{mu x nu}[H(x, y) d(y, f(x))], with the plan frozen.

    After `trainer.fit(module, datamodule)`, the module is the map, (k, ...) -> (k, ...), and
    `module.transport` can be saved.

    Args:
        plan: A `DualOTModule.plan`, or the result of `lot.solve`, for the same data.
        network: An architecture, or a module of your own, which is then the whole map.
        direction: "forward" maps the source to the target, and "inverse" the other way.
        distance: The convex d, given as a cost is.
        warm_start: Add a built-in network to the affine map between the measures' Gaussians.
            One with an output activation starts at the target's mean instead.
        exact_targets: Where it is affordable, regress on each point's exact projection in place of
            a batch's noisy one, and keep the weights that do best on held-out points. If
            false, both sides of a step are plain batches, as in the paper.
        partners: The target points in a step, where exact projections are not affordable.
        max_steps: The budget in steps.
        max_seconds: The budget in seconds.
        batch_size: Source points in a step; None takes the DataModule's size.
        learning_rate: The peak rate.
        optimizer: The optimizer.
        gradient_clip_val: The largest norm of the gradient.
        debias: Add back what averaging over the blur takes away, so that the map's image does not
            shrink. "auto" does so if epsilon was not given and it brings the image closer.
        clamp: Keep the output within the bounds of each column of the target that has any, as
            counts, pixels and proportions do.
        full_precision: Keep the networks out of the Trainer's mixed precision.

    Example:
        >>> import lot, pytorch_lightning as pl
        >>> module = lot.BarycentricMapModule(lot.solve([0, 1], [2, 4]), max_steps=20)
        >>> pl.Trainer(barebones=True).fit(module, lot.PairDataModule([0, 1], [2, 4]))
        >>> module(torch.tensor([0.0, 1.0])).round()
        tensor([2., 4.])
    """

    stem = "map"
    default_steps = 1500  # Enough for the default network; longer starts to overfit.
    score_noise = 0.02  # A later map that scores this much worse is, as a rule, no worse.
    unblurred_share = 1e-3  # A debiased map starts from the Gaussians' at this share of the blur.
    max_projected_pairs: float = Preparation.max_projected_pairs
    running_loss: Tensor
    _trial: DebiasingTrial | None = None
    _settled = ""  # What `settle` did to the trained map.

    def __init__(
        self,
        plan: Plan | None = None,
        *,
        network: Architecture | nn.Module | None = None,
        direction: Literal["forward", "inverse"] = "forward",
        distance: CostLike = "sqeuclidean",
        warm_start: bool = True,
        exact_targets: bool = True,
        partners: int = 4096,
        max_steps: int | None = None,
        max_seconds: float | None = None,
        batch_size: int | None = 512,
        learning_rate: float | None = None,
        optimizer: OptimizerName = "soap",
        gradient_clip_val: float | None = None,
        debias: bool | Literal["auto"] = "auto",
        clamp: bool = True,
        full_precision: bool = False,
    ) -> None:
        super().__init__(
            max_steps=max_steps,
            max_seconds=max_seconds,
            batch_size=batch_size,
            learning_rate=learning_rate,
            optimizer=optimizer,
            gradient_clip_val=gradient_clip_val,
            full_precision=full_precision,
        )
        self.aim(direction)
        self.plan, self.distance = plan, as_cost(distance)
        self.warm_start, self.exact_targets, self.partners = warm_start, exact_targets, partners
        self.fewest_partners = partners if exact_targets else 0
        if debias not in (True, False, "auto"):
            raise ValueError(f"debias must be true, false or 'auto', not {debias!r}")
        if debias is True:
            require_debiasable(self.distance)
        self.debias, self.clamp, self.holds_out = debias, clamp, exact_targets
        #: The share of the shrinkage that is added back, once that is settled.
        self.debiasing: Debias | None = None
        self._given_network = (as_network(network),)

    def training_step(self, batch: PairBatch, batch_idx: int) -> Tensor:
        """Algorithm 2: descend E[H(x, y) d(y, f(x))] over the pairs of two independent batches."""
        x, y = batch
        with full_precision():
            partners = self.targets(x, y, self.step_stream("partners"))
        loss = self._loss(partners, self.map.unlimited(x.points))
        self.log_smoothed("loss", self.running_loss, loss, steps=self.progress.steps)
        return self.descend(loss)

    @full_precision()
    def _loss(self, partners: Partners, mapped: Tensor) -> Tensor:
        """As a share of the target's own spread."""
        distances = self.distance.paired(partners.points, mapped[:, None])
        return partners.masses @ distances.mean(1) / self._unit

    @property
    def transport(self) -> Transport:
        result = super().transport
        if self.direction == "forward":
            strength, reason = self.debiasing or Debias(0.0)
            reason = "; ".join(filter(None, [reason, self._settled]))
            result.debiased = bool(strength or self._settled)
            result.recipe = result.recipe.choosing("debias", strength, reason)
            result.recipe = result.recipe.choosing("clamp", *self._bounded_columns())
            result.map_steps, result.map_loss = self.progress.steps, float(self.running_loss)
        return result

    def _bounded_columns(self) -> tuple[int, str]:
        if not self.clamp:
            return 0, GIVEN
        if self.plan and self.plan.problem.shares:
            return 0, "a population that the target lacks may lie beyond its bounds"
        if (bounds := self.map.bounds) is None:
            return 0, "no column of the target shows a bound"
        below, above = bounds.low.isfinite(), bounds.high.isfinite()
        found = f"columns of the target show a bound: {below.sum()} below and {above.sum()} above"
        return int((below | above).sum()), found

    @property
    def given_network(self) -> Architecture | nn.Module | None:
        return self._given_network[0]

    @property
    def has_default_network(self) -> bool:
        return self.given_network is None

    def require_suitable(self, problem: Problem) -> None:
        if self.debias is True:
            require_debiasable(self.distance, problem)

    def build(self) -> None:
        source, target = (problem := self.view.problem).measures
        self.require_suitable(problem)
        outputs, shape = (None, None) if problem.same_space else (target.dim, target.shape)
        network = self.new_network(self.given_network, source.shape, scalar=False, outputs=outputs)
        affine = self.warm_start and isinstance(network, Network) and not network.bounded
        learned = NetworkMap(network, source.shape, affine=affine, output_shape=shape)
        self._limit(learned)
        self.hold(learned)
        self.register_buffer("running_loss", torch.zeros((), dtype=torch.float64))
        narrow = max(source.dim, target.dim) <= ShortSchedules.max_dimensions
        if self.has_default_network and narrow and self.exact_targets and self.distance.quadratic:
            self.offer_schedule(ShortSchedules().for_shape(*source.reference.points.shape))

    def _limit(self, learned: NetworkMap) -> None:
        source, target = self.training_problem().clouds
        before, after = self.data.layouts[:: 1 if self.direction == "forward" else -1]
        # A module of the user's own is the whole map, also far from the data.
        if isinstance(learned.network, Network):
            gain = outer_gain(source, target, (before.scale, after.scale))
            learned.training_range = RangeFinder().range_of(source, gain)
        if learned.affine:
            learned.scales = output_scales(target)
        if self.clamp:
            learned.bounds = self.bounds_of(target)
        learned.to(learned.centre.device)  # They were found on the data's device.

    def place(self) -> None:
        super().place()
        assert self.plan is not None
        y = self.view.problem.target.sample(512, self.stream("unit")).double()
        self._unit = float(self.distance.paired(y, y.flip(0)).mean()) / 2 or 1.0
        requested = requested_debias(
            self.debias,
            self.view,
            self.distance,
            default_epsilon=self.plan.recipe.default_epsilon,
            bounded_output=getattr(self.map.network, "bounded", False),
        )
        preparation = Preparation(
            distance=self.distance,
            exact=self.exact_targets,
            division=self.division(),
            partners=self.partners,
            seed=self.data.seed,
            name=self.name,
            deadline=self.progress.deadline,
            max_projected_pairs=self.max_projected_pairs,
        )
        with self.progress.together():
            self.targets, self.debiasing, self._trial = preparation.prepare(
                self.view, self.debiasing or requested, with_trial=requested.strength is None
            )

    def sampled_measures(self) -> tuple[Measure, Measure | None]:
        return self.targets.source, self.targets.target

    @property
    def strength(self) -> float:
        """The share of the shrinkage that the targets have had added back."""
        return (self.debiasing and self.debiasing.strength) or 0.0

    def start(self) -> None:
        problem = self.training_problem()
        self.sharpen_if_short()
        if self.map.affine:
            sharp = self.strength or not self.view.coupling.epsilon
            share = self.unblurred_share if sharp else 1
            self.map.start_from_gaussians(self._blurred(problem, share))
        elif self.warm_start and isinstance(self.map.network, Network):
            self.map.start_from_mean(problem)
        self.reset_copies()
        self.check()

    def check(self) -> None:
        loss = float(self.running_loss)
        self.figures = {"loss": loss} if self.progress.steps else {}
        score = 0.0 if math.isfinite(loss) else math.nan
        if held_out := self.targets.held_out():
            points, partners = held_out
            score = float(self._loss(partners, in_blocks(self.average, points)))
            self.figures["held_out_loss"] = score
        self.offer(score, self.score_noise)
        if self.progress.stop_reason:
            self.settle(self.best)
        self.progress.schedule_check(self.checks, self.min_steps_per_check)

    def settle(self, trained: NetworkMap) -> None:
        """What `debias="auto"` does last: go back to the affine map, or calibrate this one."""
        if not (self._trial and len(trained.matrix)):
            return
        if (count := self._straighten(trained)) is None:
            self._settled = CALIBRATED if self._trial.calibrate(trained, self.strength) else ""
        else:
            but = f", but for {count} direction{'s' * (count > 1)} in which it bends" * bool(count)
            self._settled = AFFINE_SUFFICES + but

    def _straighten(self, trained: NetworkMap) -> int | None:
        """Make it affine in all but a few directions, if that will do; give their number.

        A user who chose the network or its steps gets what those give.
        """
        problem = self.training_problem()
        chosen = not self.has_default_network or self.given_steps < math.inf
        if chosen or not problem.kernel.cost.quadratic:
            return None
        affine = frozen_copy(self.map)
        affine.start_from_gaussians(self._blurred(problem, self.unblurred_share), denoise=True)
        found = AffineFit().straightened(
            trained, affine=affine, clouds=problem.clouds, generator=self.stream("fit")
        )
        if found is None:
            return None
        trained.load_state_dict(found.map.state_dict())
        return found.directions

    @staticmethod
    def _blurred(problem: Problem, share: float) -> Problem:
        return problem.with_kernel(blur=problem.kernel.widened(share).blur)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        strength, reason = self.debiasing or Debias(None)
        checkpoint["lot"] |= {
            "debias": strength,
            "debias_reason": reason,
            "settled": self._settled,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        saved = checkpoint["lot"]
        strength, reason = saved.get("debias", 0.0), saved.get("debias_reason")
        if strength is not None:
            self.debiasing = Debias(strength, reason or "it is the checkpoint's")
        # Before format version 5, calibration was all that could be done.
        self._settled = saved.get("settled", CALIBRATED * saved.get("trimmed", False))

    def evaluate(self, batch: PairBatch, split: str) -> dict[str, float]:
        """Also E d(Y, f(x)), with one partner Y drawn from the plan for each point."""
        coupling, x = self.view.coupling.to(self.device), batch[self.direction == "inverse"]
        assert x is not None
        partners = coupling.draw_ends(x._replace(indices=None), self.stream(split)).points.double()
        loss = (x.weights * self.distance.paired(partners, self.average(x.points))).sum()
        return {f"{split}_loss": float(loss), **super().evaluate(batch, split)}
