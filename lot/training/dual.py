"""Algorithm 1: stochastic ascent on the dual."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from lot.couplings.dual import DualCoupling
from lot.geometry.arrays import ArrayLike
from lot.geometry.components import ProjectedCost
from lot.geometry.costs import CostLike, as_cost
from lot.geometry.measures import Measure
from lot.geometry.regularizers import Regularizer, as_regularizer
from lot.geometry.sampler import PairBatch
from lot.io.archive import as_network, common_mass_of
from lot.io.solver_records import as_solver
from lot.io.starts import pose_from
from lot.metrics.plan_quality import PlanQuality
from lot.networks.architectures import Architecture, Network
from lot.networks.potentials import ClosedForm
from lot.problems.labels import one_hot_classes
from lot.problems.problem import Problem
from lot.problems.recipe import GIVEN, Recipe, precision_name
from lot.reductions.workers import agreed
from lot.results.plan import Plan
from lot.results.transport import Transport
from lot.solvers.auto import choose_solver
from lot.solvers.base import Solver
from lot.solvers.budget import Budget
from lot.solvers.checks.figures import Totals
from lot.solvers.events import Iteration, Listener
from lot.solvers.labels.inference import LabelInference
from lot.solvers.options import Options, Shares, SolverName
from lot.solvers.outcome import ConvergenceWarning
from lot.solvers.posing import FLOAT32_TOO_COARSE, Posed, with_row_terms
from lot.solvers.solution import Solution
from lot.solvers.start import Start
from lot.solvers.stochastic.dual import DualAscent
from lot.solvers.stochastic.learners import NetworkLearner
from lot.solvers.stochastic.semidiscrete import SemiDiscreteAscent
from lot.training.descent import OptimizerName
from lot.training.dual_checkpoints import Scales, possible_scales, restored_best, stored_best
from lot.training.stage import Stage

_ROUNDING = {"bf16-mixed": 2.0**-9, "16-mixed": 2.0**-12}
_ROUNDED_SHARE = 0.05  # Of epsilon. A potential that is off by more has its mass off by as much.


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
        use_labels: Let the source's labels steer the plan.
        use_target_labels: Also use those that the target has. Otherwise they only score a run.
        label_weight: What a wrong class then costs, relative to the cost's own spread. With the
            target's labels it costs ten times that.
        tol: Training stops once the marginal error is below this; 0 spends the whole budget.
        max_steps: The budget in steps.
        max_seconds: The budget in seconds, warm start included.
        warm_start: Let a quicker solver go first (two vectors), or start from the Gaussians' plan.
        sgd_step: Update vectors as the paper does, u_i += sgd_step * (1 - E_j H_ij), in place of
            the averaged log-domain step.
        initial_epsilon_factor: Epsilon falls from this many times its value, in half the budget.
        batch_size: Points a side in a step; by default the DataModule's.
        learning_rate: The peak rate for networks.
        optimizer: The optimizer for networks.
        gradient_clip_val: The largest norm of the networks' gradient.
        mask: An (n, m) table that is true where a pair of points is allowed.
        source_groups: (n,) groups of the source's rows. Mass stays within equal groups.
        target_groups: (m,) groups of the target's.
        solver: "auto", "sinkhorn", "multiscale", "sparse", "dual", "semidual", "semidiscrete",
            "continuous", or a Solver. One that takes no stochastic steps does all its work before
            the first.
        init: An earlier plan to begin from, which may be between other points, or its path.
        full_precision: Keep the networks out of the Trainer's mixed precision.
        shares: "free" if the sides' populations differ in size, or are missing on one side.

    Attributes:
        listeners: Functions that are called with each of the solver's iterations.
        recipe: What each "auto" became, once the module has its data.

    Example:
        >>> import lot, pytorch_lightning as pl
        >>> module = lot.DualOTModule(epsilon=0.05)
        >>> pl.Trainer(barebones=True).fit(module, lot.PairDataModule([0, 1], [2, 3]))
        >>> round(module.plan.transport_cost, 2)
        4.0
    """

    name = "dual"
    auto_solver = "auto"  #: What the solver "auto" stands for.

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
        use_target_labels: bool = False,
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
        source_groups: ArrayLike = None,
        target_groups: ArrayLike = None,
        solver: SolverName | Solver = "auto",
        init: str | Plan | Transport | None = None,
        full_precision: bool = False,
        shares: Shares = "fixed",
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
        self.options = Options(
            epsilon=epsilon,
            epsilon_scale=epsilon_scale,
            regularizer=regularizer,
            cost=cost,
            components=components,
            source_penalty=source_penalty,
            target_penalty=target_penalty,
            use_labels=use_labels,
            use_target_labels=use_target_labels,
            label_weight=label_weight,
            mask=mask,
            source_groups=source_groups,
            target_groups=target_groups,
            solver=self.auto_solver if solver == "auto" else as_solver(solver),
            tol=tol,
            max_steps=max_steps,
            warm_start=warm_start,
            source_potential=as_network(source_potential),
            target_potential=as_network(target_potential),
            sgd_step=sgd_step,
            initial_epsilon_factor=initial_epsilon_factor,
            shares=shares,
        )
        vars(self).update(vars(self.options))  # Each argument reads as an attribute too.
        self.init = init
        self.listeners: list[Listener] = []
        #: Where the solver is to begin: from `init`, or from an interrupted solve's last restart.
        self.beginning: Start | None = None
        self._recalled: Plan | None = None
        self._scores: Tensor | None = None
        self._calibrated = True
        self._plan: Plan | None = None

    def training_step(self, batch: PairBatch, batch_idx: int) -> Tensor:
        """Algorithm 1: ascend the dual over the p x p pairs of two independent batches."""
        x, y = batch
        assert y is not None
        dual = self.run.dual_for(x, y)
        self.log_step("objective", dual.objective)
        return self.descend(*self.run.ascend(dual))

    def forward(self, points: Tensor) -> Tensor:
        # Lightning gives a module the points that it trained on, which are in the problem's units.
        return Plan.of(self.plan.solution, self.data.kind).barycentric(points)

    @property
    def plan(self) -> Plan:
        if self.data is None or self.run.best is None:
            raise RuntimeError("there is no plan yet: fit the module first")
        if self._plan is None or self._plan.solution is not self.run.best:
            self._plan = self._as_plan(self.run.best)
        return self._plan

    @property
    def latest(self) -> Plan | None:
        """The plan at the latest check, which need not be the best."""
        latest = self.run.latest if self.data else None
        return self._as_plan(latest) if latest else None

    def _as_plan(self, solution: Solution) -> Plan:
        return Plan.of(solution, self.data.kind, layouts=self.data.layouts, recipe=self.recipe)

    @property
    def problem(self) -> Problem:
        return self.run.problem

    def build(self) -> None:
        if self._recalled is None:
            posed, self.beginning = pose_from(self.init, *self.data.measures, self.options)
        else:
            posed = self._posed_as(self._recalled)
        problem, solver, self.recipe = posed
        self._unlabelled = problem
        ascent = solver if isinstance(solver, DualAscent) else DualAscent(warm_start=solver)
        self.batch_size = self.batch_size or ascent.batch_size
        self.run = run = ascent.run_kind(
            ascent,
            problem,
            Budget(tol=self.options.tol, seed=self.data.seed, listeners=(self._report,)),
            self.progress,
            batch_size=self.points_per_batch,
            start_only=ascent is not solver,
        )
        self.u, self.v, self.default_steps = run.u, run.v, run.default_steps
        if self.options.use_labels:
            shape = (problem.shape[1], one_hot_classes(problem.source).shape[1])
            self.register_buffer("target_scores", torch.zeros(shape, dtype=torch.float32))
        self.takes_steps = not run.start_only
        if not self.trained_parameters():
            # Optimizers and DDP both refuse a module without parameters.
            self.placeholder = nn.Parameter(torch.zeros(()))
        self.trains_networks = self.takes_steps and bool(self.averaged_pairs())

    def build_as(self, checkpoint: dict[str, Any]) -> None:
        super().build_as(checkpoint)
        # Before format version 5, a cloud and a continuous measure got Algorithm 1 by default.
        streamed = isinstance(self.run.solver, SemiDiscreteAscent)
        if streamed and not any(key.endswith("rule.draws") for key in checkpoint["state_dict"]):
            self.options = replace(self.options, solver=DualAscent.name)
            self.rebuild()

    def _posed_as(self, stored: Plan) -> Posed:
        problem = with_row_terms(_with_parts(stored.problem, self.options), self.options)
        return Posed(problem, choose_solver(problem, self.options).solver, stored.recipe)

    def _report(self, event: Iteration) -> None:
        for listener in self.listeners:
            listener(event)

    def _set_problem(self, unlabelled: Problem) -> None:
        """Give the run this problem, with the labels if the target's are known yet."""
        self._unlabelled = self.run.problem = unlabelled
        if self._scores is not None:
            weight = self.options.wrong_class_cost
            self.run.problem = LabelInference().labelled(
                unlabelled, self._scores, weight=weight, calibrated=self._calibrated
            )
        if not self.options.exact:
            self.recipe = replace(self.recipe, epsilon=unlabelled.epsilon)

    def place(self) -> None:
        problem = self._unlabelled.to(self.device)
        if self.dtype == torch.float64:
            problem = problem.with_kernel(dtype=torch.float64)
            self.recipe = self.recipe.choosing("precision", "float64", "the Trainer's is 64-true")
        self.run.move_to(self.device)
        self._set_problem(problem)

    def start(self) -> None:
        self._agree_with_other_ranks()
        if self.options.use_labels:
            self._scores = LabelInference().target_scores(
                self._unlabelled, self.data.seed, use_known=self.options.use_target_labels
            )
            self.get_buffer("target_scores").copy_(self._scores)
            self._set_problem(self._unlabelled)
        self.run.start(self.beginning)
        self.figures = _figures(self.run.latest)

    def _agree_with_other_ranks(self) -> None:
        """Unlike processors round differently, but all must solve one problem by one recipe."""
        problem, own = self._unlabelled, Scales.of(self._unlabelled)
        shared = Scales(*map(agreed, own))
        if shared.spread + agreed(-own.spread) > 1e-4 * shared.spread:
            raise ValueError("the ranks hold different data; each must load the same measures")
        if problem.shares and self.progress.shared:
            common = self.trainer.strategy.broadcast(common_mass_of(problem))
            problem = problem.with_common_mass(**common)  # type: ignore[arg-type]
        if agreed(precision_name(problem) == "float64") and self.recipe.precision != "float64":
            problem = problem.with_kernel(dtype=torch.float64)
            self.recipe = self.recipe.choosing("precision", "float64", FLOAT32_TOO_COARSE)
        self._set_problem(problem if shared == own else shared.applied(problem))

    def check(self) -> None:
        self.run.check()
        self.figures = _figures(self.run.latest)

    def finish(self) -> None:
        if not self.progress.stop_reason:
            self.check()  # A checkpoint from between two checks is ahead of its best plan.
        self.run.finish()
        if self.takes_steps and not self.plan.converged:
            self._warn_of_rounding()

    def _warn_of_rounding(self) -> None:
        """A user's own network has no last layer that lot could keep precise."""
        if self.full_precision or not (rounding := _ROUNDING.get(self._precision)):
            return
        for learner, measure in zip(self.run.learners, self.problem.measures, strict=True):
            if isinstance(learner, NetworkLearner) and not isinstance(
                learner.potential.network, Network
            ):
                points = measure.draw(self.points_per_batch, self.stream("rounding")).points
                error = rounding * learner.average.learnt_part(points).abs().max()
                if error > _ROUNDED_SHARE * self.problem.kernel.blur:
                    found = f"{self._precision} rounds your potential by up to {float(error):.2g}"
                    text = f"{found}, which is too much for this epsilon; give full_precision=True"
                    warnings.warn(text, ConvergenceWarning, stacklevel=2)
                    return

    def evaluate(self, batch: PairBatch, split: str) -> dict[str, float]:
        """The dual on the batch, which may be of new points, and the whole plan's own figures."""
        solution, budget = self.run.best, self.run.budget
        if solution is None or not self.progress.stop_reason:
            solution = Solution(self.run.current(), tol=budget.tol, seed=budget.seed)
        coupling = solution.coupling.to(self.device)
        x, y = (side._replace(indices=None) for side in batch if side is not None)
        sides = (coupling.side_of(x), coupling.reversed().side_of(y))
        objective, *_ = coupling.problem.embedded.kernel.dual(*sides)
        return {f"{split}_objective": float(objective), **_figures(solution.to(self.device))}

    @property
    def batch_sizes(self) -> tuple[int, int]:
        return self.run.solver.batch_sizes(self.run)

    def sampled_measures(self) -> tuple[Measure, Measure]:
        return self.problem.embedded.measures

    def averaged_pairs(self) -> list[tuple[nn.Module, nn.Module]]:
        return self.u.averaged_pairs() + self.v.averaged_pairs()

    def given(self) -> Transport:
        """The problem alone. Its cost and regularizer come back with the other arguments."""
        unknown = DualCoupling(_with_parts(self._unlabelled, Options()), ClosedForm(), ClosedForm())
        totals = Totals(*[0.0] * len(Totals._fields))
        plan = self._as_plan(Solution(unknown, tol=0, seed=self.data.seed, totals=totals))
        plan.backend = "torch"  # The cost that stands in here may not even take these points.
        return Transport(plan)

    def recall(self, stored: Transport | None) -> Transport | None:
        self._recalled = stored.plan if stored else None
        return stored

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["lot"]["scales"] = tuple(Scales.of(self.problem))
        checkpoint["lot"]["recipe"] = self.recipe.as_dict()
        checkpoint["lot"]["calibrated"] = self._calibrated
        checkpoint["lot"]["shares"] = common_mass_of(self._unlabelled)
        if self.run.best is not None:
            checkpoint["lot"] |= stored_best(self.run.best)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        attached, saved = self.data is not None, checkpoint["lot"]
        super().on_load_checkpoint(checkpoint)
        if not attached:
            return  # `restore_finished` has attached the stored data, and come back here.
        if self.options.use_labels:
            self._scores = checkpoint["state_dict"]["target_scores"]
            self._calibrated = saved.get("calibrated", False)
        posed = self._unlabelled
        if common := saved.get("shares"):  # Another machine would estimate it a little differently.
            posed = posed.with_common_mass(**common)

        def restore(scales: Scales) -> Solution | None:
            self._set_problem(scales.applied(posed))
            return restored_best(saved, self.run)

        def marginal_error(scales: Scales) -> float:
            best = restore(scales)
            return best.measure().marginal_error if best else 0.0

        candidates = possible_scales(saved, posed, self.options)
        scales = min(candidates, key=marginal_error) if len(candidates) > 1 else candidates[0]
        self.run.best = restore(scales) or self.run.best
        if "recipe" in saved:
            self.recipe = Recipe(**saved["recipe"])
        elif scales.epsilon != posed.epsilon:
            reason = "it is the checkpoint's" if self.recipe.default_epsilon else GIVEN
            self.recipe = self.recipe.choosing("epsilon", scales.epsilon, reason)


def _figures(solution: Solution | None) -> dict[str, float]:
    if solution is None:
        return {}
    quality = PlanQuality(sync_on_compute=False)  # A survey is already the sum over all ranks.
    quality.update(solution.totals)
    figures = {name: float(value) for name, value in quality.compute().items()}
    return figures | {"epsilon": solution.problem.epsilon}


def _with_parts(problem: Problem, options: Options) -> Problem:
    cost, regularizer = as_cost(options.cost), as_regularizer(options.regularizer)
    if isinstance(problem.kernel.cost, ProjectedCost):
        cost = ProjectedCost(cost, problem.kernel.cost.axes)
    return problem.with_kernel(cost=cost, regularizer=regularizer)
