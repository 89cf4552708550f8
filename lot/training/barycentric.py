"""Algorithm 2: a network that approximates the plan's barycentric projection."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn

from lot.geometry.costs import CostLike, as_cost
from lot.geometry.measures import Batch, Measure, PointCloud
from lot.geometry.problem import can_refine
from lot.geometry.sampler import PairBatch
from lot.io.archive import as_network
from lot.networks.architectures import Architecture, Network, in_blocks
from lot.networks.maps import NetworkMap
from lot.reductions.kernel import Side
from lot.results.debiasing import Gauge
from lot.results.holdout import jittered, split
from lot.results.plan import Plan
from lot.results.transport import Transport
from lot.solvers.ascent import tempered
from lot.solvers.debias import Shrinkage
from lot.solvers.luck import lenient_target
from lot.training.mapping import MapStage
from lot.training.stage import OptimizerName

_MOST_PROJECTED_PAIRS = 1 << 32  # Up to here, one exact pass costs less than the steps' partners.
_PROJECTION_TIME, _FILLING_TIME = 1 / 2, 1 / 4  # Shares of a time limit; the rest is for steps.
_CHECKS, _FEWEST_STEPS_PER_CHECK = 25, 20  # Often enough to catch the start of overfitting.
_SCORE_NOISE = 0.02  # A later map that scores this much worse is, as a rule, no worse.
_SMALL_CLOUD, _COPIES = 8192, 32  # A network learns a smaller cloud by heart without such copies.
_MOST_COPIED, _COPIES_WEIGHT = 1 << 16, 4  # The copies fill the gaps, so they outweigh the points.
_MOST_FILLING_WORK, _PAIR_WORK = 1 << 37, 50  # In multiply-adds; a pair costs its d plus this.
_MOST_DRAWS, _DRAWN_NUMBERS = 32, 1024  # Partners for each point, and fewer of large ones.
_HEAVIEST_ROW = 10  # A row's weight is tempered past this, so that one cannot rule a step.
_LOSS_SMOOTHING = 0.02  # The logged loss averages about fifty steps.
_MOST_TWINS = 1 << 13  # More points hardly change the measured shrinkage.
_UNBLURRED = 1e-3  # A debiased map starts from the Gaussians' map at this share of epsilon.
_ENOUGH_VISITS = 200  # More visits of each point only overfit.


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

    Example:
        >>> import lot, pytorch_lightning as pl
        >>> module = lot.BarycentricMapModule(lot.solve([0, 1], [2, 4]), max_steps=20)
        >>> pl.Trainer(barebones=True).fit(module, lot.PairDataModule([0, 1], [2, 4]))
        >>> module(torch.tensor([0.0, 1.0])).round()
        tensor([2., 4.])
    """

    stem = "map"
    default_steps = 1500  # Enough for the default network; longer starts to overfit.
    running_loss: Tensor
    shrinkage: Shrinkage | None = None
    _gauge: Gauge | None = None
    _trimmed = False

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
    ) -> None:
        super().__init__(
            max_steps, max_seconds, batch_size, learning_rate, optimizer, gradient_clip_val
        )
        self.aim(direction)
        self.plan, self.distance = plan, as_cost(distance)
        self.warm_start, self.exact_targets, self.partners = warm_start, exact_targets, partners
        self.fewest_partners = partners if exact_targets else 0
        if debias not in (True, False, "auto"):
            raise ValueError(f"debias must be true, false or 'auto', not {debias!r}")
        if debias is True and not self.distance.quadratic:
            raise ValueError("debiasing corrects a mean, so it needs the distance sqeuclidean")
        self.debias = debias
        #: The share of the shrinkage that is added back; None until "auto" is settled.
        self.strength = None if debias == "auto" else float(debias)
        self._given_network = (as_network(network),)
        #: Each training point's exact projection, where those are computed.
        self.targets: Tensor | None = None

    def training_step(self, batch: PairBatch, batch_idx: int) -> None:
        """Algorithm 2: descend E[H(x, y) d(y, f(x))], with y summed out beforehand if it can be."""
        x, y = batch
        mapped = self.map(x.points[:, : self._dim])
        loss = self._exact_loss(mapped, x) if y is None else self._batch_loss(mapped, x, y)
        self.running_loss.lerp_(loss.detach(), max(_LOSS_SMOOTHING, 1 / (self.progress.steps + 1)))
        self.log(f"{self.name}/loss", self.running_loss)
        self.descend(loss)

    @property
    def transport(self) -> Transport:
        result = super().transport
        if self.direction == "forward":
            result.debiased = bool(self.strength) or self._trimmed
            result.map_steps, result.map_loss = self.progress.steps, float(self.running_loss)
        return result

    @property
    def has_default_network(self) -> bool:
        return self._given_network[0] is None

    def _exact_loss(self, mapped: Tensor, x: Batch) -> Tensor:
        _, weights, rows = x
        assert self.targets is not None
        if (marginal := self.view.problem.kernel.row_marginal).relaxed:
            weights = weights * marginal.density(self.view.sides[0].potential[rows]) / self._mass
        return weights @ self.distance.paired(self.targets[rows], mapped) / self._unit

    def _batch_loss(self, mapped: Tensor, x: Batch, y: Batch) -> Tensor:
        kernel, values = self.view.problem.kernel, y.points[:, : self._dim]
        target = Side.of(y, self._potential(1, y))
        if self.distance.quadratic:
            # Up to a constant, a row's term is its mass times the distance to its mean partner.
            sums, means = kernel.expectation(x.points, self._potential(0, x), target, values)
            means = self._debiased(means, x.points, x.indices)
            row_losses = self.distance.paired(means, mapped)
        else:
            # A few partners drawn from each row stand for all, which spares p x p x d work.
            whole = y.indices is not None and len(values) == len(self.view.sides[1].points)
            known = whole and kernel.balanced and kernel.regularizer.multiplicative
            u = None if known else self._potential(0, x)
            quantiles = self._quantiles(len(mapped))
            sums, drawn = kernel.quantile_partners(x.points, u, target, quantiles)
            row_losses = self.distance.paired(values[drawn].double(), mapped[:, None]).mean(1)
        return (x.weights * tempered(sums, _HEAVIEST_ROW)) @ row_losses / self._mass / self._unit

    def _quantiles(self, rows: int) -> Tensor:
        count = min(_MOST_DRAWS, 1 + _DRAWN_NUMBERS // self._dim)
        generator = self.stream("partners", self.global_rank, self.progress.steps)
        return (torch.arange(1, count + 1) - torch.rand(rows, count, generator=generator)) / count

    @torch.no_grad()
    def _potential(self, side: int, batch: Batch) -> Tensor:
        if batch.indices is not None:
            return self.view.sides[side].potential[batch.indices]
        return (self.view if side == 0 else self._reverse_view).potential_at(batch.points)

    def build(self) -> None:
        problem = self.view.problem
        network = self.new_network(self._given_network[0], problem.source_shape, scalar=False)
        affine = self.warm_start and isinstance(network, Network) and not network.bounded
        self.hold(NetworkMap(network, problem.source_shape, problem.dim, affine))
        self.register_buffer("running_loss", torch.zeros((), dtype=torch.float64))

    def place(self) -> None:
        super().place()
        problem, self._reverse_view = self.view.problem, self.view.reversed()
        self._dim, self._mass = problem.dim, min(max(self.view.mass, 1e-30), 1e30)
        y = problem.target.sample(512, self.stream("unit"))[:, : self._dim].double()
        self._unit = float(self.distance.paired(y, y.flip(0)).mean()) / 2 or 1.0
        self._training: Measure = problem.source
        if self.exact_targets and isinstance(problem.source, PointCloud):
            self._training, self._held_rows = split(problem.source, self.data.seed)
            pairs = len(problem.source) * len(problem.target.reference)
            if self.distance.quadratic and pairs <= _MOST_PROJECTED_PAIRS:
                self.targets = self._in_time(_PROJECTION_TIME, self.view.projection)
        with self.progress.together():
            self._choose_debiasing()
        if self.targets is not None:
            points, _, rows = problem.source.reference.whole()
            target = self.view.sides[1]
            if self._gauge and (lenient := self._lenient_target()):
                with self.progress.together():
                    self.targets = problem.kernel.projection(points, lenient, lenient.points)
                target = lenient
            self.targets = self._debiased(self.targets, points, rows)
            self._fill_gaps(target)

    def _lenient_target(self) -> Side | None:
        with self.progress.together():
            return lenient_target(self.view.problem, self.progress.deadline(_FILLING_TIME))

    def _choose_debiasing(self) -> None:
        """Settle "auto", once: a resumed stage keeps its choice."""
        problem = self.view.problem
        plain = self.distance.quadratic and can_refine(problem) and problem.default_epsilon
        bounded = getattr(self.map.network, "bounded", False)
        gauged = self.debias == "auto" and plain and not bounded
        if gauged or self.strength:
            count = self.partners if self.targets is None else _MOST_TWINS
            deadline = self.progress.deadline(_FILLING_TIME)
            self.shrinkage = Shrinkage(problem, count, self.data.seed, deadline)
            self._gauge = Gauge(self.view, self.shrinkage) if gauged else None
        if self.strength is None:
            self.strength = self._gauge.strength() if self._gauge else 0.0

    def _debiased(self, means: Tensor, points: Tensor, rows: Tensor | None) -> Tensor:
        if not (self.strength and self.shrinkage):
            return means
        return means + self.strength * self.shrinkage(points[:, : self._dim], rows)

    def _in_time(self, share: float, work: Callable[[], Tensor]) -> Tensor | None:
        """The result of `work`, unless the time limit's `share` ends it first."""
        with self.progress.together():
            self.view.sides  # noqa: B018  They are kept, so they must not be cut short.
            with (deadline := self.progress.deadline(share)).cutting_passes():
                result = work()
            return None if deadline.passed() else result

    def _fill_gaps(self, target: Side) -> None:
        """A small cloud alone would be learnt by heart, and the projection is known everywhere."""
        problem, cloud = self.view.problem, self._training.reference
        kernel, count = problem.kernel, min(_COPIES * len(cloud), _MOST_COPIED)
        cheap = count * len(target.points) * (cloud.dim + _PAIR_WORK) <= _MOST_FILLING_WORK
        small = len(self._held_rows) > 0 and len(cloud) <= _SMALL_CLOUD
        plain = kernel.balanced and not problem.label_columns
        if not (plain and small and cheap):
            return
        points, rows = jittered(cloud, count, self.stream("jitter"))
        project = partial(kernel.projection, points, target, target.points)
        if (means := self._in_time(_FILLING_TIME, project)) is not None:
            assert self.targets is not None
            means = self._debiased(means, points, rows)
            weights = nn.functional.pad(cloud.weights, (0, count), value=_COPIES_WEIGHT / count)
            self._training = PointCloud(torch.cat([cloud.points, points]), weights)
            self.targets = torch.cat([self.targets, means])

    def sampled_measures(self) -> tuple[Measure, Measure | None]:
        if self.targets is not None:
            return self._training, None
        # The reference cloud's potential is known, so many partners cost little.
        target = self.view.problem.target
        return self._training, target.reference if self.exact_targets else target

    def enough_steps(self) -> float:
        source = self._training
        if not isinstance(source, PointCloud):
            return math.inf
        return max(self.default_steps, _ENOUGH_VISITS * len(source) // self.points_per_batch)

    def start(self) -> None:
        if self.map.affine:
            problem = self.view.problem
            kernel = problem.kernel.widened(_UNBLURRED if self.strength else 1)
            self.map.start_from_gaussians(replace(problem, kernel=kernel))
        elif self.warm_start and isinstance(self.map.network, Network):
            self.map.start_from_mean(self.view.problem)
        self.reset_copies()
        self.check()

    def check(self) -> None:
        loss = float(self.running_loss)
        self.figures = {"loss": loss} if self.progress.steps else {}
        score = 0.0 if math.isfinite(loss) else math.nan
        if self.targets is not None and len(rows := self._held_rows):
            points, weights, _ = self.view.sides[0].rows(rows)
            mapped = in_blocks(self.average, points[:, : self._dim])
            score = float(self._exact_loss(mapped, Batch(points, weights / weights.sum(), rows)))
            self.figures["held_out_loss"] = score
        self.offer(score, _SCORE_NOISE)
        if self.progress.stop_reason and self._gauge and len(self.best.matrix):
            self._trimmed = self._gauge.trim(self.best, self.strength or 0.0)
        self.progress.schedule_check(_CHECKS, _FEWEST_STEPS_PER_CHECK)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["lot"] |= {"debias": self.strength, "trimmed": self._trimmed}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.strength = checkpoint["lot"].get("debias", 0.0)
        self._trimmed = checkpoint["lot"].get("trimmed", False)

    def evaluate(self, batch: PairBatch, split: str) -> dict[str, float]:
        """Also E d(Y, f(x)), with one partner Y drawn from the plan for each point."""
        view, x = self.view.to(self.device), batch[self.direction == "inverse"]
        assert x is not None
        points, target = view.priced(x).points, view.sides[1]
        drawn = view.problem.kernel.draw_partners(points, target, self.stream(split))
        partners = target.points[drawn, : view.problem.dim].double()
        loss = (x.weights * self.distance.paired(partners, self.average(x.points))).sum()
        return {f"{split}_loss": float(loss), **super().evaluate(batch, split)}
