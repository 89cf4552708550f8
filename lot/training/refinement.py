"""Refinement for any cost: a game between the map and a potential on the target."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor, nn

from lot.geometry.measures import Batch, Measure
from lot.geometry.regularizers import L2
from lot.geometry.sampler import PairBatch
from lot.geometry.validation import require_positive
from lot.io.archive import as_network
from lot.networks.architectures import Architecture, frozen_copy
from lot.networks.potentials import NetworkPotential
from lot.problems.gaussian_start import gaussian_start
from lot.reductions.kernel import Side
from lot.reductions.precision import full_precision
from lot.results.transport import Transport
from lot.training.descent import OptimizerName
from lot.training.refiner import Refiner

_CHECKS, _FEWEST_STEPS_PER_CHECK = 40, 60  # Often enough that a rollback loses little.
_MATCHING_STEPS, _MATCHING_SHARE = 150, 10  # At first v only fits the map that it was given.
_DIVERGED_FACTOR, _DIVERGED_SCORE = 3, 0.3  # A score past both does not come back by itself.
_SCORE_NOISE = 0.1  # On a finite sample, a later map may score this much worse and be kept.
_RATE_WIDTH, _MOST_RATE_FACTOR = 320, 2.5  # The stable rate falls as the layers get wider.
_SOFTNESS, _CROWDED_DIMENSIONS = 1024, 16  # In fewer, so many pairs touch that v would stiffen.


class RefinementModule(Refiner):
    """Lets the map propose its own partners, on the unregularized semi-dual.

    f descends E[c(x, f(x)) - v(f(x))], while v ascends that plus E v(y). Two penalties, both zero
    at the solution, keep the game stable: one on f(x) not being a stationary point of c - v, and
    one on any real y being a better partner than f(x).

    The map is judged by the distance from f(held-out source) to the target, plus any transport
    cost above the plan's. If no check beats the map that it started from, that map is kept.

    Args:
        start: The two stages' result, such as `BarycentricMapModule.transport`.
        potential: The architecture of v.
        direction: "forward" refines the map, and "inverse" the inverse map.
        map_steps: Steps of f for each step of v.
        max_steps: The budget in steps of f.
        max_seconds: The budget in seconds.
        batch_size: Points a side in a step.
        learning_rate: The peak rate. It halves whenever the game diverges and is rolled back.
        optimizer: The optimizer.
        gradient_clip_val: The largest norm of the gradient.
        full_precision: Keep the networks out of the Trainer's mixed precision.

    Example:
        >>> import lot, pytorch_lightning as pl
        >>> module = lot.RefinementModule(lot.fit([0, 1], [2, 4], max_steps=0), max_steps=20)
        >>> pl.Trainer(barebones=True).fit(module, lot.PairDataModule([0, 1], [2, 4]))
        >>> module(torch.tensor([0.0, 1.0])).round()  # (k, ...) -> (k, ...)
        tensor([2., 4.])
    """

    default_steps = 6000  # Most of the gain comes by then.
    metric: Tensor

    def __init__(
        self,
        start: Transport | None = None,
        *,
        potential: Architecture | None = None,
        direction: Literal["forward", "inverse"] = "forward",
        map_steps: int = 3,
        max_steps: int | None = None,
        max_seconds: float | None = None,
        batch_size: int | None = 512,
        learning_rate: float | None = None,
        optimizer: OptimizerName = "soap",
        gradient_clip_val: float | None = None,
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
        require_positive(map_steps=map_steps)
        self.architecture, self.map_steps = as_network(potential), map_steps
        if start is not None:
            self.start_from(start)

    def training_step(self, batch: PairBatch, batch_idx: int) -> Tensor:
        x, y = batch
        cost, steps = self.view.problem.kernel.cost, self.progress.steps
        matching = steps < self._matching_steps
        if steps == self._matching_steps:
            self.best_v.load_state_dict(self.v.state_dict())
        moves_v = matching or steps % self.map_steps == 0
        resting: list[nn.Module] = [self.map] if matching else [] if moves_v else [self.v]

        mapped = self.map.unlimited(x.points)
        partner = mapped.detach().requires_grad_()
        with full_precision():
            costs = cost.paired(x.points.double(), partner)
        u = costs - self.v.value(partner)
        (slope,) = torch.autograd.grad(u.sum(), partner, create_graph=moves_v)
        loss = x.weights @ (mapped * slope.detach()).sum(1)
        if moves_v:
            loss = loss + x.weights @ ((slope @ self.metric) * slope).sum(1)
        if moves_v and not matching:
            assert y is not None
            loss = loss + self._dual_loss(x, u, y, self.v(y))
        self.log_step("mean_u", x.weights @ u)
        return self.descend(loss / self.v.unit, resting=resting)

    def _dual_loss(self, x: Batch, u: Tensor, y: Batch, v: Tensor) -> Tensor:
        """Minus the dual, plus a term with the gradient of the squared positive slack."""
        rows, columns = self._slack_penalty.marginals(Side.of(x, u), Side.of(y, v))
        return x.weights @ ((rows - 1) * u) + y.weights @ ((columns - 1) * v)

    @property
    def rate_factor(self) -> float:  # type: ignore[override]
        """Warms up again whenever the game starts, as a first full step would wreck the map."""
        played = self.progress.steps - max(self._matching_steps, self._restarted_at)
        warmth = min(1, (played + 1) / max(1, self._matching_steps)) if played >= 0 else 1
        return 0.5**self._setbacks * warmth

    @property
    def _matching_steps(self) -> int:
        return int(min(_MATCHING_STEPS, self.progress.step_limit / _MATCHING_SHARE))

    def parameter_groups(self, default_rate: float) -> list[dict[str, Any]]:
        widest = max(min(p.shape[0], p[0].numel()) for p in self.parameters() if p.ndim > 1)
        return super().parameter_groups(default_rate * min(_MOST_RATE_FACTOR, _RATE_WIDTH / widest))

    def build(self) -> None:
        problem = self.view.problem
        self.require_suitable(problem)
        self.hold(copy.deepcopy(self.earlier_map).requires_grad_(True).train())
        shape = problem.target.shape
        network = self.new_network(self.architecture, shape, scalar=True)
        self.v = NetworkPotential(network, shape, problem.source.dim)
        self.v.adapt(problem.target.reference, problem.spread)
        self.best_v = frozen_copy(self.v)
        self.register_buffer(
            "metric", torch.zeros(problem.source.dim, problem.source.dim, dtype=torch.float64)
        )

    def place(self) -> None:
        super().place()
        problem = self.view.problem
        softness = self.cost_scale / _SOFTNESS * max(1, _CROWDED_DIMENSIONS / problem.source.dim)
        self._slack_penalty = replace(problem.kernel, regularizer=L2(), epsilon=softness)

    def sampled_measures(self) -> tuple[Measure, Measure]:
        return self.training_source, self.view.problem.target

    def batch_source(self) -> Callable[[], PairBatch]:
        both, alone = super().batch_source(), self.sampler(self.training_source, None)
        # Only the steps of v look at the target.
        return lambda: alone(*self.batch_place) if self.progress.steps % self.map_steps else both()

    def start(self) -> None:
        problem = self.training_problem()
        matrix = gaussian_start(problem)[2]
        if problem.kernel.cost.quadratic and len(matrix):
            self.v.base.match_gaussians(*gaussian_start(problem.reversed()))
        else:
            matrix = torch.eye(problem.source.dim) * (
                problem.target.reference.variance / self.cost_scale
            )
        # slope M slope / 4 estimates how far f(x) falls short of the best partner.
        self.metric.copy_(matrix / 4)
        self.best_v.load_state_dict(self.v.state_dict())
        self.baseline.fill_(self.score(self.average))
        self.best_score.copy_(self.baseline)
        self.figures = {"score": float(self.baseline)}
        self.progress.next_check = 2 * _MATCHING_STEPS

    def check(self) -> None:
        score, baseline = self.score(self.average), float(self.baseline)
        self.figures = {"score": score}
        # Fresh samples cannot be overfitted, so there a later map gets the benefit of the doubt.
        if score < baseline and self.offer(score, _SCORE_NOISE if self.may_overfit else 1.0):
            self.improved.fill_(True)
            self.best_v.load_state_dict(self.v.state_dict())
        elif score > max(_DIVERGED_FACTOR * baseline, _DIVERGED_SCORE):
            self.roll_back()
            self.v.load_state_dict(self.best_v.state_dict())
        self.progress.schedule_check(_CHECKS, _FEWEST_STEPS_PER_CHECK)
