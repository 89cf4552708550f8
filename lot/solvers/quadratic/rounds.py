"""The loop around a linear solver: each round solves for the costs of the last round's plan."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch

from lot.geometry.measures import PointCloud
from lot.problems.problem import Problem
from lot.problems.quadratic import RANDOM_COST, Moments, QuadraticProblem
from lot.problems.recipe import Recipe
from lot.solvers.base import run_solver
from lot.solvers.budget import Budget
from lot.solvers.options import Options
from lot.solvers.posing import pose
from lot.solvers.quadratic.swaps import after_swaps
from lot.solvers.solution import Solution
from lot.solvers.start import Start
from lot.spaces.embedding import FIRST_AXIS, ONE


class Round(NamedTuple):
    """A solved linear problem.

    Attributes:
        solution: It is between the rows' places.
        recipe: That of the linear problem.
        moments: Of its plan.
        misfit: The plan's mean cost, by those moments, over that of the independent plan.
        objective: What the rounds lower, without the regularizer and any penalties.
        settled: Whether another round would have changed little.
    """

    solution: Solution
    recipe: Recipe
    moments: Moments
    misfit: float
    objective: float
    settled: bool = False

    @property
    def epsilon(self) -> float:
        return self.solution.coupling.epsilon


@dataclass(frozen=True, kw_only=True)
class Rounds:
    """The default epsilon follows the misfit, as a mixture's width follows its residuals.

    So noisy tables get a blur that averages the noise, and two copies get an exact plan.

    Attributes:
        options: Those of the linear problems, with the solver and any epsilon.
        device: Where they are solved.
        max_rounds: A matching that needs more has not settled.
        rest: It has settled once a round changes the objective by less than this share.
        rounding: Or by less than this amount.
        small_pairs: Up to here, exact rounds go on for as long as they gain at all.
        max_swaps: Between two such series of rounds.
        widest_blur: The default epsilon's most, as a share of the costs' spread.
        blur_per_misfit: Below that, the share is this times the misfit.
        finest_blur: Where it would be less than this, the plan is exact if it can be.
        steady_blur: A smaller change of the default epsilon, as a share of it, is not made.
        accuracy: The error in a cost that fewer columns may cause, in epsilons.
        exact_accuracy: The same for an exact plan, in spreads.
        max_convex_share: Past this share of the distortion, a round goes only half its way.
    """

    options: Options
    device: torch.device
    max_rounds: int = 50
    rest: float = 3e-3
    rounding: float = 1e-9
    small_pairs: int = 1 << 18
    max_swaps: int = 20
    widest_blur: float = 0.08
    blur_per_misfit: float = 0.4
    finest_blur: float = 0.002
    steady_blur: float = 0.15
    accuracy: float = 0.05
    exact_accuracy: float = 1e-6
    max_convex_share: float = 0.05

    @property
    def given_epsilon(self) -> float | None:
        return 0.0 if self.options.exact else self.options.epsilon

    def step(self, problem: QuadraticProblem) -> float:
        return 0.5 if problem.convex_share > self.max_convex_share else 1.0

    def settle(
        self,
        problem: QuadraticProblem,
        moments: Moments,
        budget: Budget,
        *,
        epsilon: float | None = None,
    ) -> Round:
        """Go on from a plan's moments until the matching rests. It takes at least one round.

        A default epsilon begins at `epsilon`, if that is given.
        """
        given = self.given_epsilon
        if given is not None or epsilon is None:
            epsilon = self.widest_blur * problem.spread if given is None else given
        last: Round | None = None
        for _ in range(self.max_rounds):
            solved = self.solved(problem, moments, epsilon, budget, earlier=last)
            new = self._measured(problem, *solved)
            if budget.deadline.passed():
                return last or new
            following = self._following_epsilon(problem, new) if given is None else given
            if following == epsilon and (end := self._at_rest(problem, moments, last, new)):
                return end._replace(settled=True)
            moments = moments.toward(new.moments, self.step(problem) if last and epsilon else 1.0)
            last, epsilon = new, following
        assert last
        return last

    def _at_rest(
        self, problem: QuadraticProblem, before: Moments, last: Round | None, new: Round
    ) -> Round | None:
        """The round to end with, if another would gain little. The `new` one began at `before`."""
        is_exact = not new.epsilon
        rest = 0.0 if is_exact and problem.pairs <= self.small_pairs else self.rest
        slight = rest * new.objective + self.rounding
        # The next round's gain is about the square of this round's change in the costs.
        change = (new.moments.cross - before.cross)[FIRST_AXIS:, FIRST_AXIS:].square().sum()
        if problem.balanced and (1 - problem.shared_weight) * 2 * change <= slight:
            return new
        if last is None or last.epsilon != new.epsilon:
            return None
        gain = last.objective - new.objective
        if is_exact and gain < 0:
            return last
        return new if abs(gain) <= slight else None

    def ended(
        self, problem: QuadraticProblem, moments: Moments, budget: Budget, *, epsilon: float | None
    ) -> Round:
        """`settle`. A small, exact plan then swaps partners and settles again, while that gains."""
        end = self.settle(problem, moments, budget, epsilon=epsilon)
        while not end.epsilon and problem.pairs <= self.small_pairs:
            plan = end.solution.coupling.dense(torch.float64).cpu()
            swapped = after_swaps(problem, plan, max_swaps=self.max_swaps, least=self.rounding)
            if swapped is plan or budget.deadline.passed():
                break
            new = self.settle(problem, problem.moments(swapped), budget, epsilon=0.0)
            if not (new.settled and new.objective < end.objective - self.rounding):
                break
            end = new
        return end

    def default_epsilon(self, problem: QuadraticProblem, misfit: float) -> float:
        blur = self.blur_per_misfit * misfit
        if blur < self.finest_blur and problem.balanced and self.options.solver == "auto":
            return 0.0
        return min(max(blur, self.finest_blur), self.widest_blur) * problem.spread

    def _following_epsilon(self, problem: QuadraticProblem, last: Round) -> float:
        """It only falls, so the rounds cannot cycle."""
        wanted = self.default_epsilon(problem, last.misfit)
        return wanted if wanted < (1 - self.steady_blur) * last.epsilon else last.epsilon

    def solved(
        self,
        problem: QuadraticProblem,
        moments: Moments,
        epsilon: float,
        budget: Budget,
        *,
        earlier: Round | None = None,
    ) -> tuple[Solution, Recipe]:
        """The linear problem at those moments."""
        accuracy = self.accuracy * epsilon or self.exact_accuracy * problem.spread
        clouds = []
        places = problem.places(moments, accuracy=accuracy)
        for points, space in zip(places, problem.spaces, strict=True):
            equal = bool((space.weights == space.weights[0]).all())
            clouds.append(PointCloud(points, None if equal else space.weights).to(self.device))
        options, groups = replace(self.options, epsilon=epsilon), problem.groups
        if groups:
            options = replace(options, source_groups=groups.source, target_groups=groups.target)
        linear, solver, recipe = pose(clouds[0], clouds[1], options)
        return run_solver(solver, linear, _start(earlier, linear), budget), recipe

    def _measured(self, problem: QuadraticProblem, solution: Solution, recipe: Recipe) -> Round:
        coupling, (source, target) = solution.coupling, problem.spaces
        values = torch.cat([target.coordinates, target.shared], 1).to(self.device)
        # As shares of the mass, of which a penalty may leave too little for float64.
        p, q = (_shares(masses.cpu()) for masses in coupling.marginals())
        means = coupling.conditional_means(values).cpu().nan_to_num()
        partners, shared = (p[:, None] * means).tensor_split([len(target.form)], 1)
        partners[:, ONE] = p
        cross = source.coordinates.T @ partners
        moments = Moments(source.second_moments(p), cross, target.second_moments(q))
        lengths = p @ source.shared.square().sum(1) + q @ target.shared.square().sum(1)
        linear = problem.shared_weight * float(lengths - 2 * (source.shared * shared).sum())
        quadratic = (1 - problem.shared_weight) * float(problem.distortion(moments))
        misfit = max(0.0, quadratic + linear) / RANDOM_COST
        return Round(solution, recipe, moments, misfit, max(0.0, quadratic / 2 + linear))


def _shares(masses: torch.Tensor) -> torch.Tensor:
    if not 0 < (total := float(masses.sum())) < math.inf:
        raise ValueError("the plan moves no mass: raise the penalties, or epsilon")
    return masses / total


def _start(earlier: Round | None, problem: Problem) -> Start | None:
    if earlier is None or not earlier.epsilon:
        return None
    coupling = earlier.solution.coupling
    start = Start.on_rows(coupling.sides, coupling.epsilon)
    return start if start.fits(problem) else None
