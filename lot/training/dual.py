"""Algorithm 1: stochastic ascent on the dual."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from lot.geometry.arrays import ArrayLike
from lot.geometry.components import ProjectedCost
from lot.geometry.costs import CostLike, as_cost
from lot.geometry.labels import source_classes
from lot.geometry.measures import Measure
from lot.geometry.problem import Problem
from lot.geometry.regularizers import Regularizer, as_regularizer
from lot.geometry.sampler import PairBatch
from lot.io.archive import as_network
from lot.metrics.plan_quality import PlanQuality
from lot.networks.architectures import Architecture
from lot.networks.potentials import AnchoredPotential, ClosedForm, Potential
from lot.reductions.kernel import Kernel, Side
from lot.reductions.workers import agreed
from lot.results.plan import Plan
from lot.results.transport import Transport
from lot.solvers.convergence import Totals
from lot.solvers.dual import DualSolver, scales_of
from lot.solvers.learners import Learner
from lot.solvers.options import Options, pose
from lot.solvers.solution import Solution
from lot.training.stage import OptimizerName, Stage


class DualOTModule(Stage):
    """Learns the regularized plan: max over u, v of E[u(x) + v(y) + F(u(x) + v(y) - c(x, y))].

    After `trainer.fit(module, datamodule)`, the result is `module.plan`. Calling the module, as
    `trainer.predict` does, gives E[Y | x] under that plan: (k, ...) -> (k, ...).

    Args:
        epsilon: The regularization, in the cost's units. By default it follows the data's scale.
        epsilon_scale: Multiplies that default. It is ignored if `epsilon` is given.
        regularizer: "entropy", "l2" or a Regularizer.
        cost: "sqeuclidean", "euclidean", "cityblock", "cosine", a Cost or a function of points.
        components: The cost sees only this many principal components, which is faster in high
            dimension. Maps still take and give whole samples.
        source_potential: A network for u. By default a cloud gets a vector, and others an MLP.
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
        initial_epsilon_factor: Epsilon falls from this many times its value, in half the budget.
        batch_size: Points a side in a step; by default the DataModule's.
        learning_rate: The peak rate for networks.
        optimizer: The optimizer for networks.
        gradient_clip_val: The largest norm of the networks' gradient.
        mask: An (n, m) table that is true where a pair of points is allowed.

    Example:
        >>> import lot, pytorch_lightning as pl
        >>> module = lot.DualOTModule(epsilon=0.05)
        >>> pl.Trainer(barebones=True).fit(module, lot.PairDataModule([0, 1], [2, 3]))
        >>> round(module.plan.transport_cost, 2)
        4.0
    """

    name = "dual"
    solver_class = DualSolver
    widest_blur = 1.0  #: A pipeline that has time for a sharper map lowers this; see `pose`.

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
        gradient_clip_val: float | None = None,
        mask: ArrayLike = None,
    ) -> None:
        super().__init__(
            max_steps, max_seconds, batch_size, learning_rate, optimizer, gradient_clip_val
        )
        asked = (epsilon, regularizer, cost, components, source_penalty, target_penalty, use_labels)
        networks = (as_network(source_potential), as_network(target_potential))
        finer = (epsilon_scale, *networks, label_weight, sgd_step, initial_epsilon_factor)
        self.options = Options(*asked, tol, max_steps, warm_start, *finer, mask)
        vars(self).update(vars(self.options))  # Each argument reads as an attribute too.
        self._recalled: Problem | None = None

    def training_step(self, batch: PairBatch, batch_idx: int) -> None:
        """Algorithm 1: ascend the dual over the p x p pairs of two independent batches."""
        x, y = batch
        dual = self.solver.dual_on(x, y, self.u(x), self.v(y))
        self.log("dual/objective", dual.objective)
        self.descend(*self.solver.ascend(dual))

    def forward(self, points: Tensor) -> Tensor:
        return self.plan.barycentric(points)

    @property
    def plan(self) -> Plan:
        if self.data is None or self.solver.best is None:
            raise RuntimeError("there is no plan yet: fit the module first")
        if not isinstance(self.solver.best, Plan):
            self.solver.best = Plan.of(self.solver.best, self.data.kind)
        return self.solver.best

    @property
    def latest(self) -> Plan | None:
        """The plan at the latest check, which need not be the best."""
        latest = self.solver.latest if self.data else None
        return Plan.of(latest, self.data.kind) if latest else None

    @property
    def problem(self) -> Problem:
        return self.solver.problem

    def build(self) -> None:
        problem = self._recalled or pose(*self.data.measures, self.options, self.widest_blur)
        seed, size = self.data.seed, self.points_per_batch
        self.solver = solver = self.solver_class(problem, self.options, self.progress, seed, size)
        self.u, self.v, self.default_steps = solver.u, solver.v, solver.default_steps
        if self.options.use_labels:
            shape = (len(problem.target.reference), source_classes(problem).shape[1])
            self.register_buffer("target_scores", torch.zeros(shape, dtype=torch.float32))
        if not any(parameter.requires_grad for parameter in self.parameters()):
            # Optimizers and DDP both refuse a module without parameters.
            self.placeholder = nn.Parameter(torch.zeros(()))

    def place(self) -> None:
        self.solver.place(self.device, double=self.dtype == torch.float64)

    def start(self) -> None:
        if agreed(spread := self.problem.spread) + agreed(-spread) > 1e-4 * spread:
            raise ValueError("the ranks hold different data; each must load the same measures")
        self.solver.start()
        self.figures = _figures(self.solver.latest)
        if self.options.use_labels:
            self.get_buffer("target_scores").copy_(self.solver.scores)

    def check(self) -> None:
        self.solver.check()
        self.figures = _figures(self.solver.latest)

    def finish(self) -> None:
        if not self.progress.stop_reason:
            self.check()  # A checkpoint from between two checks is ahead of its best plan.
        self.solver.finish()

    def evaluate(self, batch: PairBatch, split: str) -> dict[str, float]:
        """The dual on the batch, which may be of new points, and the whole plan's own figures."""
        current = self.solver.solution(self.u.snapshot(), self.v.snapshot(), None)
        plan = self.plan if self.progress.stop_reason else Plan.of(current, self.data.kind)
        plan, (x, y) = plan.to(self.device), batch
        assert y is not None
        objective, *_ = plan.problem.kernel.dual(plan.priced(x), plan.reversed().priced(y))
        return {f"{split}_objective": float(objective), **_figures(plan)}

    def sampled_measures(self) -> tuple[Measure, Measure]:
        return self.problem.measures

    def averaged_pairs(self) -> list[tuple[nn.Module, nn.Module]]:
        return self.u.averaged_pairs() + self.v.averaged_pairs()

    def given(self) -> Transport:
        """The problem alone. Its cost and regularizer come back with the other arguments."""
        problem, unknown = _with_parts(self.solver.unlabelled, Options()), ClosedForm()
        totals, data = Totals(*[0.0] * len(Totals._fields)), self.data
        plan = Plan(problem, unknown, unknown, 0, data.seed, totals, kind=data.kind)
        return Transport(plan, layouts=data.layouts)

    def recall(self, stored: Transport | None) -> Transport | None:
        self._recalled = _with_parts(stored.plan.problem, self.options) if stored else None
        return stored

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["lot"]["scales"] = scales_of(self.problem)
        if (best := self.solver.best) is not None:
            potentials = (best.source_potential, best.target_potential)
            checkpoint["lot"]["best_potentials"] = [side.state_dict() for side in potentials]
            checkpoint["lot"]["best_totals"] = best.totals._asdict()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        attached, saved = self.data is not None, checkpoint["lot"]
        super().on_load_checkpoint(checkpoint)
        if attached:
            # The potentials only mean anything at the epsilon that they were trained for.
            asked = (*self.data.measures, self.options, self.widest_blur)
            scales = saved.get("scales") or scales_of(pose(*asked, plain_scales=True))
            self.solver.take_scales(*scales)
        if attached and self.options.use_labels:
            self.solver.take_scores(checkpoint["state_dict"]["target_scores"])
        if attached and (states := saved.get("best_potentials")):
            kernels = (self.problem.kernel, self.problem.kernel.transposed())
            u, v = map(_restored, (self.u, self.v), kernels, states)
            self.solver.best = self.solver.solution(u, v, Totals(**saved["best_totals"]))


def _figures(solution: Solution | None) -> dict[str, float]:
    if solution is None:
        return {}
    quality = PlanQuality(sync_on_compute=False)  # A survey is already the sum over all ranks.
    quality.update(solution.totals)
    return {name: float(value) for name, value in quality.compute().items()}


def _with_parts(problem: Problem, options: Options) -> Problem:
    cost, regularizer = as_cost(options.cost), as_regularizer(options.regularizer)
    if isinstance(problem.kernel.cost, ProjectedCost):
        cost = ProjectedCost(cost, problem.kernel.cost.axes)
    return replace(problem, kernel=replace(problem.kernel, cost=cost, regularizer=regularizer))


def _restored(learner: Learner, kernel: Kernel, state: dict[str, Any]) -> Potential:
    if tuple(state) == Side._fields:
        return AnchoredPotential(kernel, Side(**state))
    potential = learner.snapshot()
    potential.load_state_dict(state, assign=True)
    return potential
