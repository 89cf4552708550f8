"""The solver of the dual: a warm start, then Algorithm 1 on what is left."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lot.geometry.gaussian import gaussian_start
from lot.geometry.labels import with_labels
from lot.geometry.masks import with_mask
from lot.geometry.measures import Batch, Measure, PointCloud
from lot.geometry.problem import Problem
from lot.geometry.randomness import borrowed_global_state, stream
from lot.geometry.sampler import PairSampler
from lot.networks.architectures import Architecture, network_from
from lot.networks.potentials import NetworkPotential, Potential, Quadratic, VectorPotential
from lot.reductions.kernel import Kernel, Side
from lot.solvers.budget import Progress
from lot.solvers.convergence import Diagnostics, Totals, survey_pairs
from lot.solvers.feasibility import require_feasible
from lot.solvers.label_inference import infer_scores
from lot.solvers.learners import Learner, NetworkLearner, Residual, VectorLearner, ascend
from lot.solvers.multilevel import coarse_potentials, coarse_start
from lot.solvers.options import Options
from lot.solvers.points import Journal
from lot.solvers.solution import Solution

AVERAGING_RATE = 0.01  # Averaging a hundred steps removes most noise, and lags little.
FEWEST_STEPS_PER_CHECK = 50  # Fewer do not move the error by more than its estimate's noise.
_DEFAULT_STEPS, _DEFAULT_VISITS = 4000, 100  # About what a network, and a vector's entry, needs.
_TRAINING_PER_CHECK = 8  # Steps do this many times the work of checks, so checks cost little.
_SMALLEST_BATCH = 512  # A smaller batch costs as much, in overhead.
_NETWORK_STEP = 3  # A step with a network costs about this many without one.
_MOST_COARSE_DIMENSIONS = 6  # Past this, the cells of a coarse solution are too large to help.
_LABEL_TIME, _COARSE_TIME = 1 / 2, 1 / 3  # Shares of a time limit; the rest is left for steps.
_MOST_TRUST = 1e6  # In visits: an exact start, which a batch's noise should hardly move.
_CLEAR_LOSS = 1.25  # The error's estimate is noisy and later is usually better: allow this much.
_CONSTANT_POINTS, _OVERFULL = 1024, 0.98  # A few overfull rows must not empty all the others.


def scales_of(problem: Problem) -> tuple[float, float, float, bool]:
    """What `DualSolver.take_scales` takes."""
    return problem.kernel.epsilon, problem.kernel.blur, problem.spread, problem.default_epsilon


class BatchDual(NamedTuple):
    """The dual on one batch, and each potential's part of its gradient."""

    objective: Tensor
    residuals: dict[Learner, Residual]
    blur: float


class DualSolver:
    """Solves max over u, v of E[u(x) + v(y) + F(u(x) + v(y) - c(x, y))].

    `solve` runs it all between two clouds. `DualOTModule` calls the same parts from Lightning's
    loop, which adds an optimizer for networks and a place for checkpoints.
    """

    def __init__(
        self, problem: Problem, options: Options, progress: Progress, seed: int, size: int
    ) -> None:
        self.unlabelled = problem
        self.problem = problem if options.mask is None else with_mask(problem, options.mask)
        self.options, self.progress, self.seed, self.batch_size = options, progress, seed, size
        self.networks = (options.source_potential, options.target_potential)
        if (options.use_labels or options.mask is not None) and self.networks != (None, None):
            raise ValueError("label-aware transport and masks need vector potentials")
        if options.use_labels and options.mask is not None:
            raise ValueError("give a mask or the source's labels, not both")
        require_feasible(self.problem)
        self.all_vectors = problem.discrete and self.networks == (None, None)
        #: Where the passes of a large solve are noted, if anywhere.
        self.journal: Journal | None = None
        #: The solution at the latest check, and the best so far.
        self.latest: Solution | None = None
        self.best: Solution | None = None

    @cached_property
    def learners(self) -> tuple[Learner, Learner]:
        """They are made when needed, as that takes a tenth of a small solve's time."""
        generator = None if self.all_vectors else stream(self.seed, "dual", "weights")
        with borrowed_global_state(generator):
            u, v = self._learners()
        return u.to(self.problem.source.device), v.to(self.problem.source.device)

    @property
    def u(self) -> Learner:
        return self.learners[0]

    @property
    def v(self) -> Learner:
        return self.learners[1]

    @property
    def vectors(self) -> list[VectorLearner]:
        return [side for side in self.learners if isinstance(side, VectorLearner)]

    @property
    def default_steps(self) -> int:
        counts = (len(side.potential.values) for side in self.vectors)
        return max([_DEFAULT_STEPS, *(_DEFAULT_VISITS * n // self.batch_size for n in counts)])

    def solve(self, device: torch.device) -> Solution:
        progress = self.progress
        progress.begin(lambda: self.place(device), self.start)
        if not progress.stop_reason:
            progress.limit_steps([self.options.max_steps], self.default_steps)
        sampler = PairSampler(*self.problem.measures, (self.batch_size,) * 2, self.seed, "dual")
        while not progress.stop_reason:
            x, y = sampler(progress.steps)
            self.ascend(self.dual_on(x, y, self.u(x), self.v(y)))
            progress.steps += 1
            progress.review(self.check)
        return self.finish()

    def dual_on(self, x: Batch, y: Batch | None, u: Tensor, v: Tensor) -> BatchDual:
        """The dual's gradient is the marginals' residual, so no p x p graph is needed."""
        assert y is not None
        kernel, source, target = self.kernel, Side.of(x, u), Side.of(y, v)
        objective, row_sums, column_sums = kernel.dual(source, target)
        rows = Residual(x, u, row_sums, kernel.row_marginal.density(source.potential))
        columns = Residual(y, v, column_sums, kernel.column_marginal.density(target.potential))
        return BatchDual(objective, {self.u: rows, self.v: columns}, kernel.blur)

    def ascend(self, dual: BatchDual) -> list[Tensor]:
        """Step the vectors, unless the run is over; return the losses that networks descend."""
        with self.progress.together():
            return [] if self.progress.stop_reason else ascend(dual.residuals, dual.blur)

    @property
    def kernel(self) -> Kernel:
        """The kernel at the scheduled epsilon, which falls over the first half of the budget."""
        if (factor := self.options.initial_epsilon_factor) == 1:
            return self.problem.kernel
        done = self.progress.fraction_done if self.progress.started else 0
        return self.problem.kernel.widened(factor ** max(0.0, 1 - 2 * done))

    def _learners(self) -> tuple[Learner, Learner]:
        u, v = map(self._learner, self.problem.measures, self.networks)
        return u, v

    def _learner(self, measure: Measure, given: Architecture | nn.Module | None) -> Learner:
        if given is not None or not isinstance(measure, PointCloud):
            network = network_from(given, measure.shape, scalar=True)
            potential = NetworkPotential(network, measure.shape, measure.dim)
            potential.adapt(measure.core.reference, self.problem.spread)
            return NetworkLearner(potential)
        # u and v drift in opposite directions, so a vector averages as long as a network does.
        weight = min(1, AVERAGING_RATE * max(1, len(measure) / self.batch_size))
        return VectorLearner(
            len(measure), self.options.sgd_step, 0.0 if self.all_vectors else weight
        )

    def place(self, device: torch.device, double: bool = False) -> None:
        self.problem = self.problem.to(device)
        if double:
            kernel = replace(self.problem.kernel, dtype=torch.float64)
            self.problem = replace(self.problem, kernel=kernel)
        for learner in vars(self).get("learners", ()):
            learner.to(device)
        self.best = self.best and self.best.to(device)

    def start(self) -> None:
        options, deadline = self.options, self.progress.deadline
        if options.use_labels:
            self.take_scores(infer_scores(self.problem, self.seed, deadline(_LABEL_TIME)))
        if options.warm_start and self.all_vectors:
            self._start_from_sweeps()
            return
        if options.warm_start:
            self._start_from_gaussians()
            self._fit_constant()
        for learner in self.learners:
            learner.settle_start(0.0)
        self.check()
        # In low dimension a coarse solution is often better than a network gets, and sooner.
        free = options.warm_start and self.networks == (None, None) and not self.problem.discrete
        if free and self.problem.dim <= _MOST_COARSE_DIMENSIONS and not self.progress.stop_reason:
            until = deadline(_COARSE_TIME)
            self._judge(*coarse_potentials(self.problem, options.tol, self.seed, until))

    def _start_from_sweeps(self) -> None:
        tol, progress = self.options.tol, self.progress
        *values, totals, _ = coarse_start(
            self.problem, tol, self.seed, progress.deadline(), self.journal
        )
        self._judge(VectorPotential(values[0]), VectorPotential(values[1]), totals)
        if isinstance(totals, Totals) and totals.cost_doubt > 1 and tol:
            progress.stop_reason = "stalled"  # Steps cannot carry mass where sweeps could not.
        if not progress.stop_reason or "learners" in vars(self):
            for side, potential in zip(self.vectors, values, strict=True):
                side.potential.values.copy_(potential)
                side.settle_start(self._trust_in(totals))

    def take_scales(self, epsilon: float, blur: float, spread: float, default: bool) -> None:
        def rescaled(problem: Problem) -> Problem:
            kernel = replace(problem.kernel, epsilon=epsilon, blur=blur)
            return replace(problem, kernel=kernel, spread=spread, default_epsilon=default)

        self.problem, self.unlabelled = rescaled(self.problem), rescaled(self.unlabelled)

    def take_scores(self, scores: Tensor) -> None:
        """Pose the label-aware problem for the target's (m, classes) scores."""
        self.scores, weight = scores, self.options.label_weight
        self.problem = with_labels(self.unlabelled.to(scores.device), scores, weight)

    def _trust_in(self, totals: Totals | float) -> float:
        """The number of visits after which a batch's noise would equal the start's error."""
        if not isinstance(totals, Totals):
            return _MOST_TRUST
        figures = Diagnostics.of(totals)
        noise, error = figures.concentration / self.batch_size, max(figures.marginal_error, 1e-6)
        return min(_MOST_TRUST, noise / error**2) if noise < 1e30 else 0

    @torch.no_grad()
    def _start_from_gaussians(self) -> None:
        problem = replace(self.problem, kernel=self.kernel)
        if problem.kernel.cost.quadratic and problem.kernel.balanced:
            for side, view in ((self.u, problem), (self.v, problem.reversed())):
                quadratic = Quadratic(view.source.dim).to(view.source.device)
                quadratic.match_gaussians(*gaussian_start(view))
                side.set_quadratic(quadratic, view.source.reference)

    @torch.no_grad()
    def _fit_constant(self) -> None:
        """Shift u so that the plan's mass is about 1."""
        kernel, keys = self.kernel, (self.seed, "dual", "constant")
        x = self.problem.source.draw(_CONSTANT_POINTS, stream(*keys, "source"))
        y = self.problem.target.draw(_CONSTANT_POINTS, stream(*keys, "target"))
        excess = (self.u(x) - kernel.balance(x.points, Side.of(y, self.v(y)))[0]) / kernel.blur
        excess = excess.clamp_max(excess.quantile(_OVERFULL))
        self.u.shift(-kernel.blur * (excess.logsumexp(0) - math.log(len(excess))))

    def solution(self, u: Potential, v: Potential, totals: Totals | float | None) -> Solution:
        return Solution(self.problem, u, v, float(self.options.tol), self.seed, totals)

    def check(self) -> None:
        self._judge(self.u.snapshot(), self.v.snapshot())

    def _judge(self, u: Potential, v: Potential, totals: Totals | float | None = None) -> None:
        self.latest = found = self.solution(u, v, totals)
        if totals is None:
            found.resurvey(tol=found.tol)
        error = found.marginal_error
        if not self.best or found.certified or error <= _CLEAR_LOSS * self.best.marginal_error:
            self.best = found
        if found.certified or not math.isfinite(error):
            self.progress.stop_reason = "tolerance" if found.certified else "diverged"
        self.progress.next_check = self.progress.steps + self._steps_between_checks()

    def _steps_between_checks(self) -> int:
        counts = [len(measure.reference) for measure in self.problem.measures]
        batch = [max(_SMALLEST_BATCH, min(count, self.batch_size)) for count in counts]
        steps = survey_pairs(*counts) / (batch[0] * batch[1])
        if networks := 0 if self.all_vectors else 2 - len(self.vectors):
            steps = (steps + max(counts) / max(batch) * networks / 2) / _NETWORK_STEP
        return max(FEWEST_STEPS_PER_CHECK, int(_TRAINING_PER_CHECK * steps))

    @torch.no_grad()
    def finish(self) -> Solution:
        if self.best is None:
            self.check()
        best = self.best
        assert best is not None
        best.stop_reason = self.progress.stop_reason or "stopped"
        best.steps = self.progress.steps
        best.price_massless_points()
        rough = not best.certified and self.problem.discrete and best.diagnostics.rough
        if rough and best.stop_reason != "max_seconds":
            best.resurvey()
        return best
