"""Algorithm 1 of Seguy et al. (2018): stochastic ascent on the dual."""

from dataclasses import dataclass

import torch
from torch import nn

from lot.geometry.measures import Measure, PointCloud
from lot.geometry.randomness import borrowed_global_state, stream
from lot.geometry.sampler import BATCH_SIZE, PairSampler
from lot.geometry.validation import require_field_types, require_positive
from lot.networks.architectures import Architecture, may_draw_at_random, network_from
from lot.networks.averaging import MovingAverages
from lot.networks.potentials import NetworkPotential
from lot.networks.soap import SOAP_RATE, Soap
from lot.problems.problem import Problem
from lot.reductions.workers import rank_count
from lot.solvers.base import Solver
from lot.solvers.budget import Budget
from lot.solvers.checks.marginals import MarginalCheck
from lot.solvers.progress import Pacing, Progress
from lot.solvers.solution import Solution
from lot.solvers.start import Start
from lot.solvers.stochastic.learners import Learner, NetworkLearner, VectorLearner
from lot.solvers.stochastic.run import AscentRun
from lot.solvers.stochastic.steps import AveragedLogAscent, GradientAscent, StepRule


@dataclass(frozen=True, kw_only=True)
class DualAscent(Solver):
    """Ascends E[u(x) + v(y) + F(u(x) + v(y) - c(x, y))] on the pairs of two random batches.

    It serves every problem, and a step costs the same however large the data are. A potential is a
    vector on a point cloud, and a network on a continuous measure. It reports an iteration at each
    check of the marginal error.

    Attributes:
        warm_start: True starts from the plan between the measures' Gaussians, and False from zero.
            A solver goes first: on two clouds, or on a large draw of a continuous side. Steps are
            then only taken if its answer falls short.
        source_potential: A network for u. By default a cloud gets a vector, and others an MLP.
        target_potential: Likewise for v.
        batch_size: Points a side in a step; by default 1,024, or a DataModule's own size.
        sgd_step: Update vectors as the paper does, u_i += sgd_step * (1 - E_j H_ij), in place of
            the averaged log-domain step.
        initial_epsilon_factor: Epsilon falls from this many times its value, in half the budget.
        default_steps: The budget if none is given, which is about what a network needs.
        default_visits: It is longer, if a vector's entries would be drawn fewer times than this.
        min_steps_per_check: Fewer do not move the error by more than its estimate's noise.
        training_per_check: Steps do this many times the work of checks, so checks cost little.
        min_batch_cost: A smaller batch costs as much as one of this size, in overhead.
        network_cost: A step with a network costs about this many without one.
        draws_time: The share of a time limit for the warm start on draws.
        max_visits_credited: An exact start counts as this many visits, so noise hardly moves it.
        tolerated_setback: A later plan is kept up to this many times the best one's error, because
            the estimate is noisy and later is usually better.
        level_points: The draws a side from which the start's constant is set.
        level_quantile: Rows above it are capped, so that a few overfull ones do not empty the rest.
        max_row_sum: A row's pull on a network is tempered past this, or one would rule a step.
        rule: The settings of the averaged log-domain step.

    Example:
        >>> import lot
        >>> plan = lot.solve([0, 1], [2, 3], epsilon=1.0, solver=DualAscent(warm_start=False))
        >>> plan.converged, plan.steps > 0
        (True, True)
    """

    name = "dual"

    warm_start: bool | Solver = True
    source_potential: Architecture | nn.Module | None = None
    target_potential: Architecture | nn.Module | None = None
    batch_size: int | None = None
    sgd_step: float | None = None
    initial_epsilon_factor: float = 1.0
    default_steps: int = 4000
    default_visits: int = 100
    min_steps_per_check: int = 50
    training_per_check: float = 8.0
    min_batch_cost: int = 512
    network_cost: float = 3.0
    draws_time: float = 1 / 3
    max_visits_credited: float = 1e6
    tolerated_setback: float = 1.25
    level_points: int = 1024
    level_quantile: float = 0.98
    max_row_sum: float = 100.0
    rule: StepRule = StepRule()

    def __post_init__(self) -> None:
        require_field_types(self)
        require_positive(
            batch_size=self.batch_size,
            sgd_step=self.sgd_step,
            initial_epsilon_factor=self.initial_epsilon_factor,
        )

    @property
    def has_networks(self) -> bool:
        """Whether any was asked for. A continuous side gets one anyway."""
        return self.source_potential is not None or self.target_potential is not None

    def obstacle(self, problem: Problem) -> str | None:
        if self.has_networks and problem.row_terms:
            return "label-aware transport, groups and masks need vector potentials"
        if self.has_networks and isinstance(self.warm_start, Solver):
            return "a solver cannot be the warm start of the networks that were given"
        return None

    def solve(
        self, problem: Problem, init: Start | None = None, budget: Budget = Budget()
    ) -> Solution:
        self.require_suitable(problem)
        progress = Progress()
        progress.shared = rank_count() > 1
        progress.allow(budget.deadline.remaining())
        size = self.batch_size or BATCH_SIZE
        run = self.run_kind(self, problem, budget, progress, batch_size=size)
        progress.begin(None, lambda: run.start(init))
        if not progress.stop_reason:
            progress.limit_steps([budget.max_steps], run.default_steps)
            _take_steps(run)
        return run.finish()

    @property
    def run_kind(self) -> type[AscentRun]:
        return AscentRun

    def learners(self, run: AscentRun) -> tuple[Learner, Learner]:
        """The two potentials of a run, untrained."""
        core = run.problem.core
        source, target = run.problem.embedded.measures
        return (
            self._learner(run, source, core.source, self.source_potential),
            self._learner(run, target, core.target, self.target_potential),
        )

    def _learner(
        self,
        run: AscentRun,
        measure: Measure,
        core: Measure,
        network: Architecture | nn.Module | None,
    ) -> Learner:
        if network is None and isinstance(measure, PointCloud):
            # u and v drift in opposite directions, so beside a network a vector averages as long.
            weight = min(1, Pacing.averaging_rate * max(1, len(measure) / run.batch_size))
            return self._vector(len(measure), min_weight=0.0 if run.all_vectors else weight)
        module = network_from(network, measure.shape, scalar=True)
        potential = NetworkPotential(module, measure.shape, measure.dim)
        potential.adapt(core.reference, run.problem.spread)
        return NetworkLearner(potential, max_row_sum=self.max_row_sum)

    def _vector(self, count: int, *, min_weight: float) -> VectorLearner:
        if self.sgd_step:
            return VectorLearner(count, GradientAscent(self.rule, self.sgd_step))
        return VectorLearner(count, AveragedLogAscent(self.rule, count, min_weight=min_weight))

    def batch_sizes(self, run: AscentRun) -> tuple[int, int]:
        return run.batch_size, run.batch_size

    def steps_between_checks(self, run: AscentRun) -> int:
        n, m = run.problem.shape
        rows, columns = (max(self.min_batch_cost, min(size, run.batch_size)) for size in (n, m))
        steps = MarginalCheck().visited_pairs(n, m) / (rows * columns)
        if networks := 0 if run.all_vectors else 2 - len(run.vectors):
            # A check also takes each network's values on all of its points.
            steps = (steps + max(n, m) / max(rows, columns) * networks / 2) / self.network_cost
        return max(self.min_steps_per_check, int(self.training_per_check * steps))


@torch.enable_grad()
def _take_steps(run: AscentRun) -> None:
    """What `DualOTModule` does in Lightning's loop."""
    progress, seed = run.progress, run.budget.seed
    sizes = run.solver.batch_sizes(run)
    sampler = PairSampler(*run.problem.embedded.measures, sizes, seed, "dual")
    pairs = run.u.averaged_pairs() + run.v.averaged_pairs()
    weights = [one for _, live in pairs for one in live.parameters() if one.requires_grad]
    optimizer = Soap(list(dict.fromkeys(weights)), lr=0.0) if weights else None
    averages = MovingAverages(pairs)
    own = any(may_draw_at_random(live.network) for _, live in pairs)
    with borrowed_global_state(stream(seed, "dual", "training") if own else None):
        while not progress.stop_reason:
            x, y = sampler(progress.steps)
            assert y is not None
            losses = run.ascend(run.dual_for(x, y))
            if optimizer:
                optimizer.zero_grad()
                sum(losses[1:], losses[0]).backward()
                optimizer.param_groups[0]["lr"] = SOAP_RATE * progress.rate_factor
                optimizer.step()
                torch.clear_autocast_cache()
                averages.update(progress.averaging_rate)
            progress.steps += 1
            progress.review(run.check)
