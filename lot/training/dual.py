"""Algorithm 1: stochastic ascent on the dual."""

import math
from dataclasses import replace
from numbers import Integral
from typing import Any

import torch
from torch import Tensor, nn

from lot.geometry.costs import CostLike, as_cost
from lot.geometry.gaussian import gaussian_start
from lot.geometry.labels import source_classes, with_labels
from lot.geometry.measures import Measure, PointCloud
from lot.geometry.problem import pose, require_positive
from lot.geometry.regularizers import Regularizer, as_regularizer
from lot.geometry.sampler import PairBatch
from lot.networks.architectures import Architecture
from lot.networks.potentials import AnchoredPotential, NetworkPotential, Potential, Quadratic
from lot.reductions.kernel import Kernel, Side
from lot.reductions.workers import agreed
from lot.results.plan import Plan
from lot.solvers.clock import Deadline
from lot.solvers.convergence import Diagnostics, Totals, survey_pairs
from lot.solvers.label_inference import infer_scores
from lot.solvers.learners import Learner, NetworkLearner, Residual, VectorLearner, ascend
from lot.solvers.multilevel import coarse_potentials, coarse_start
from lot.training.stage import AVERAGING_RATE, OptimizerName, Stage

# Training takes this many times as long as the checks of the marginal error.
_TRAINING_PER_CHECK = 8
_MOST_COARSE_DIMENSIONS = 6
_MOST_TRUST = 1e6


class DualOTModule(Stage):
    """Learns the regularized plan: max over u, v of E[u(x) + v(y) + F(u(x) + v(y) - c(x, y))].

    After `trainer.fit(module, datamodule)`, the result is `module.plan`.

    Args:
        epsilon: The regularization, in the cost's units. By default it follows the data's scale.
        epsilon_scale: Multiplies that default. It is ignored if `epsilon` is given.
        regularizer: "entropy", "l2" or a Regularizer.
        cost: "sqeuclidean", "euclidean", "cityblock", "cosine", a Cost or a function of points.
        components: The cost sees only this many principal components, which is faster in high
            dimension. Maps still take and give whole samples.
        source_potential: A network for u. By default a point cloud gets a vector, with one entry
            a point, and any other measure an MLP.
        target_potential: Likewise for v.
        source_penalty: Replaces the source's marginal constraint by this weight times a KL
            divergence, in the cost's units (unbalanced transport).
        target_penalty: Likewise for the target.
        use_labels: Let the source's labels steer the plan. The target's are never used.
        label_weight: What a wrong class then costs, relative to the cost's own spread.
        tol: Training stops once the marginal error is below this; 0 spends the whole budget.
        max_steps: The budget in steps.
        max_seconds: The budget in seconds, warm start included.
        warm_start: Start from a coarse problem (two vectors) or from the measures' Gaussians.
        sgd_step: Update vectors as the paper does, u_i += sgd_step * (1 - E_j H_ij), in place of
            the averaged log-domain step.
        initial_epsilon_factor: Epsilon starts this many times larger, and falls to its value
            over the first half of the budget.
        batch_size: Points a side in a step; by default the DataModule's.
        learning_rate: The peak rate for networks.
        optimizer: The optimizer for networks.
    """

    name = "dual"

    def __init__(
        self,
        *,
        epsilon: float | None = None,
        epsilon_scale: float = 1.0,
        regularizer: str | Regularizer = "entropy",
        cost: CostLike = "sqeuclidean",
        components: int | None = None,
        source_potential: Architecture | nn.Module | None = None,
        target_potential: Architecture | nn.Module | None = None,
        source_penalty: float | None = None,
        target_penalty: float | None = None,
        use_labels: bool = False,
        label_weight: float = 2.0,
        tol: float = 0.01,
        max_steps: int | None = None,
        max_seconds: float | None = None,
        warm_start: bool = True,
        sgd_step: float | None = None,
        initial_epsilon_factor: float = 1.0,
        batch_size: int | None = None,
        learning_rate: float | None = None,
        optimizer: OptimizerName = "soap",
    ) -> None:
        super().__init__(max_steps, max_seconds, batch_size, learning_rate, optimizer)
        require_positive(
            epsilon=epsilon,
            epsilon_scale=epsilon_scale,
            source_penalty=source_penalty,
            target_penalty=target_penalty,
            tol=tol or None,
            label_weight=label_weight,
            sgd_step=sgd_step,
            initial_epsilon_factor=initial_epsilon_factor,
        )
        if components is not None and not (isinstance(components, Integral) and components > 0):
            raise ValueError(f"components must be a positive whole number, not {components!r}")
        self.components = components
        self.epsilon, self.tol, self.warm_start = epsilon, float(tol), warm_start
        self.cost, self.regularizer = as_cost(cost), as_regularizer(regularizer)
        self.penalties, self.epsilon_scale = (source_penalty, target_penalty), epsilon_scale
        self.sgd_step, self.initial_epsilon_factor = sgd_step, initial_epsilon_factor
        self.use_labels, self.label_weight = use_labels, label_weight
        self._given_networks = (source_potential, target_potential)
        #: The plan at the latest check, which need not be the best.
        self.latest: Plan | None = None
        self._best: Plan | None = None

    def training_step(self, batch: PairBatch, batch_idx: int) -> None:
        x, y = batch.source, batch.target
        assert y is not None
        kernel = self._scheduled_kernel()
        u, v = self.u(x), self.v(y)
        source, target = (
            Side(x.points, x.weights, u.detach()),
            Side(y.points, y.weights, v.detach()),
        )
        # The dual's gradient is the marginals' residual, so no p x p graph is needed.
        row_sums, column_sums = kernel.marginals(source, target)
        residuals = {
            self.u: Residual(x, u, row_sums, kernel.row_marginal.density(source.potential)),
            self.v: Residual(y, v, column_sums, kernel.column_marginal.density(target.potential)),
        }
        with self.together():
            losses = ascend(residuals, kernel.blur)
        self.descend(*losses)
        self.advance()

    @property
    def plan(self) -> Plan:
        if self._best is None:
            raise RuntimeError("there is no plan yet: fit the module first")
        return self._best

    @property
    def asks_for_monge_map(self) -> bool:
        """Whether the regularization is only a means, and not part of the problem as posed."""
        options = (self.epsilon, *self.penalties, self.components)
        return all(option is None for option in options) and not self.use_labels

    def build(self) -> None:
        self.problem = pose(
            *self.data.measures,
            self.cost,
            self.regularizer,
            self.epsilon,
            self.tol,
            *self.penalties,
            self.epsilon_scale,
            self.components,
        )
        self._unlabelled = self.problem
        if self.use_labels:
            if self._given_networks != (None, None):
                raise ValueError("label-aware transport needs vector potentials")
            shape = (len(self.problem.target.reference), source_classes(self.problem).shape[1])
            self.register_buffer("target_scores", torch.zeros(shape, dtype=torch.float32))
        self.u, self.v = self._learners()
        if not any(parameter.requires_grad for parameter in self.parameters()):
            # Optimizers and DDP both refuse a module without parameters.
            self.placeholder = nn.Parameter(torch.zeros(()))

    def _learners(self) -> tuple[Learner, Learner]:
        u, v = map(self._learner, self.problem.measures, self._given_networks)
        return u, v

    def _learner(self, measure: Measure, given: Architecture | nn.Module | None) -> Learner:
        if given is None and isinstance(measure, PointCloud):
            if self.problem.discrete and self._given_networks == (None, None):
                return VectorLearner(len(measure), self.sgd_step)
            # u and v drift in opposite directions, so both must average over the same steps.
            steps_per_visit = max(1, len(measure) / self.points_per_batch)
            return VectorLearner(
                len(measure), self.sgd_step, min(1, AVERAGING_RATE * steps_per_visit)
            )
        network = self.network_from(given, measure.shape, scalar=True)
        potential = NetworkPotential(network, measure.shape, measure.dim)
        potential.adapt(measure.reference, self.problem.spread)
        return NetworkLearner(potential)

    @property
    def _vectors(self) -> list[VectorLearner]:
        return [side for side in (self.u, self.v) if isinstance(side, VectorLearner)]

    @property
    def default_steps(self) -> int:  # type: ignore[override]
        visits = [
            100 * len(side.potential.values) // self.points_per_batch for side in self._vectors
        ]
        return max([4000, *visits])

    def sampled_measures(self) -> tuple[Measure, Measure]:
        return self.problem.measures

    def averaged_pairs(self) -> list[tuple[nn.Module, nn.Module]]:
        return self.u.averaged_pairs() + self.v.averaged_pairs()

    def place(self) -> None:
        self.problem = self.problem.to(self.device)
        if self.dtype == torch.float64:
            self.problem = replace(
                self.problem, kernel=replace(self.problem.kernel, dtype=self.dtype)
            )
        if self._best is not None:
            potentials = (self._best.source_potential, self._best.target_potential)
            u, v = (potential.to(self.device) for potential in potentials)
            self._best = self._plan_of(u, v, self._best.totals)

    def start(self) -> None:
        if agreed(self.problem.spread) + agreed(-self.problem.spread) > 1e-4 * self.problem.spread:
            raise ValueError(
                "the ranks hold different data; every rank must load the same measures"
            )
        if self.use_labels:
            deadline = Deadline(self.deadline.remaining() / 2)
            self._take_scores(infer_scores(self.problem, self.data.seed, deadline))
        totals, trust = None, 0.0
        if self.warm_start and len(self._vectors) == 2:
            *values, totals, _ = coarse_start(self.problem, self.tol, self.data.seed, self.deadline)
            for side, potential in zip(self._vectors, values, strict=True):
                side.potential.values.copy_(potential)
            trust = self._trust_in(totals)
        elif self.warm_start:
            self._start_from_gaussians()
        for learner in (self.u, self.v):
            learner.settle_start(trust)
        self._judge(self.u.snapshot(), self.v.snapshot(), totals)
        if self._tries_coarse_potentials():
            deadline = Deadline(self.deadline.remaining() / 3)
            self._judge(*coarse_potentials(self.problem, self.tol, self.data.seed, deadline))
        self.progress.next_check = self._steps_between_checks()

    def _take_scores(self, scores: Tensor) -> None:
        self.get_buffer("target_scores").copy_(scores)
        self.problem = with_labels(self._unlabelled.to(scores.device), scores, self.label_weight)

    def _trust_in(self, totals: Totals | float) -> float:
        """The number of visits after which a batch's noise would equal the start's error."""
        if not isinstance(totals, Totals):
            return _MOST_TRUST
        figures = Diagnostics.of(totals)
        noise = figures.concentration / self.points_per_batch
        return (
            min(_MOST_TRUST, noise / max(figures.marginal_error, 1e-6) ** 2) if noise < 1e30 else 0
        )

    def _tries_coarse_potentials(self) -> bool:
        """In low dimension a coarse solution is often better than a network gets, and sooner."""
        free = (
            self.warm_start and self._given_networks == (None, None) and not self.problem.discrete
        )
        return (
            free and self.problem.dim <= _MOST_COARSE_DIMENSIONS and not self.progress.stop_reason
        )

    @torch.no_grad()
    def _start_from_gaussians(self) -> None:
        kernel = self._scheduled_kernel()
        problem = replace(self.problem, kernel=kernel)
        if kernel.cost.quadratic and kernel.balanced:
            for side, view in ((self.u, problem), (self.v, problem.reversed())):
                quadratic = Quadratic(view.source.dim).to(self.device)
                quadratic.match_gaussians(*gaussian_start(view))
                side.set_quadratic(quadratic, view.source.reference)
        self._fit_constant(kernel)

    def _fit_constant(self, kernel: Kernel) -> None:
        """Shift u so that the plan's mass is about 1."""
        x = self.problem.source.draw(1024, self.stream("constant", "source"))
        y = self.problem.target.draw(1024, self.stream("constant", "target"))
        balanced, _ = kernel.balance(x.points, Side(y.points, y.weights, self.v(y)))
        excess = (self.u(x) - balanced) / kernel.blur
        # A few overfull rows must not empty all the others.
        excess = excess.clamp_max(excess.quantile(0.98))
        self.u.shift(-kernel.blur * (excess.logsumexp(0) - math.log(len(excess))))

    def _scheduled_kernel(self) -> Kernel:
        if self.initial_epsilon_factor == 1:
            return self.problem.kernel
        remaining = max(0.0, 1 - 2 * self.fraction_done)
        return self.problem.kernel.widened(self.initial_epsilon_factor**remaining)

    def check(self) -> int:
        self._judge(self.u.snapshot(), self.v.snapshot())
        return self._steps_between_checks()

    def _judge(self, u: Potential, v: Potential, totals: Totals | float | None = None) -> None:
        plan = self._plan_of(u, v, totals)
        if totals is None:
            plan.resurvey(tol=self.tol)
        self.latest = plan
        # The estimate is noisy and later is usually better, so only a clear loss is refused.
        if (
            self._best is None
            or plan.certified
            or plan.marginal_error <= 1.25 * self._best.marginal_error
        ):
            self._best = plan
        if plan.certified:
            self.progress.stop_reason = "tolerance"
        elif not math.isfinite(plan.marginal_error):
            self.progress.stop_reason = "diverged"

    def _plan_of(self, u: Potential, v: Potential, totals: Totals | float | None) -> Plan:
        return Plan(self.problem, u, v, self.tol, self.data.seed, totals, kind=self.data.kind)

    def _steps_between_checks(self) -> int:
        counts = [len(measure.reference) for measure in self.problem.measures]
        batch = [max(512, min(count, self.points_per_batch)) for count in counts]
        steps = survey_pairs(*counts) / (batch[0] * batch[1])
        if networks := 2 - len(self._vectors):
            steps = steps / 3 + max(counts) / (3 * max(batch)) * networks / 2
        return max(50, int(_TRAINING_PER_CHECK * steps))

    def finish(self) -> None:
        self.plan.stop_reason = self.progress.stop_reason or "stopped"
        self.plan.price_massless_points()
        if self.plan.certified or not (self.problem.discrete and self.plan.diagnostics.rough):
            return
        source, target = (measure.reference for measure in self.problem.measures)
        seconds = self.problem.kernel.seconds(4096 * (len(source) + len(target)), source.points)
        if self.deadline.remaining() > seconds:
            self.plan.resurvey()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        if self._best is not None:
            potentials = (self._best.source_potential, self._best.target_potential)
            checkpoint["lot"]["best_potentials"] = [side.state_dict() for side in potentials]
            checkpoint["lot"]["best_totals"] = self._best.totals._asdict()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if self.use_labels:
            self._take_scores(checkpoint["state_dict"]["target_scores"])
        if states := checkpoint["lot"].get("best_potentials"):
            kernels = (self.problem.kernel, self.problem.kernel.transposed())
            u, v = map(_restored, (self.u, self.v), kernels, states)
            self._best = self._plan_of(u, v, Totals(**checkpoint["lot"]["best_totals"]))


def _restored(learner: Learner, kernel: Kernel, state: dict[str, Any]) -> Potential:
    if tuple(state) == Side._fields:
        return AnchoredPotential(kernel, Side(**state))
    potential = learner.snapshot()
    potential.load_state_dict(state, assign=True)
    return potential
