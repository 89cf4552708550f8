"""From a search's finalists to the plan on all rows, and the rows that its rivals put in doubt."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain, takewhile
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.randomness import stream
from lot.problems.quadratic import RANDOM_COST, Moments, QuadraticProblem
from lot.problems.recipe import Recipe
from lot.reductions.kernel import Marginal
from lot.solvers.budget import Budget
from lot.solvers.options import Options
from lot.solvers.quadratic.agreement import Agreement
from lot.solvers.quadratic.rounds import Round, Rounds
from lot.solvers.quadratic.search import Finalists, GromovSearch
from lot.solvers.solution import Solution


class Matched(NamedTuple):
    """The last linear problem's solution and recipe, and the figures of a `Placement`."""

    solution: Solution
    recipe: Recipe
    correlation: float
    doubts: tuple[Tensor, Tensor]
    settled: bool


def sample_offset(seed: int) -> float:
    """Both sides take their samples at the same offset, so that two copies get the same rows."""
    return float(torch.rand((), dtype=torch.float64, generator=stream(seed, "offset")))


@dataclass(frozen=True, kw_only=True)
class Matching:
    """Solves a quadratic problem.

    Attributes:
        search: Finds the starts.
        rounds: Takes one to its end.
        agreement: Judges an exact plan between a few rows, which no blur spoils.
        max_rows: A side, in the rounds. They fix the costs, and one last solve has all the rows.
        first_rows: With over twice as many, rounds on a sample of this size go first.
        probe_rows: A side, in that exact plan.
        probe_rounds: Its rounds.
        polished_pairs: Under a given epsilon, as many finalists get rounds as have so many pairs.
        max_polished: But no more than these.
        sigmas: Two objectives are about equal within so many errors of sampling.
        near_tie: Or within this share of the misfit, which the tables' other differences could add.
        rounding: Or within this amount, as the search works in float32.
        far_partner: In radii: a rival's mean partner that is this far away is another partner.
        least_doubt: A rival that gives a smaller share of the mass other partners is no rival.
        close_misfit: A plan with less may have matched the rows themselves, and not their shape.
        chance_ratio: A plan with so many times less misfit than its rivals can reach has matched
            the rows' own noise, which no symmetry does.
        copy_ratio: The same for a plan that is known to pair copies.
        tested_rivals: How many get rounds to show that.
        copy_misfit: Below this, two tables are copies. Those get their rounds on all rows.
    """

    search: GromovSearch
    rounds: Rounds
    agreement: Agreement = Agreement()
    max_rows: int = 8192
    first_rows: int = 1280
    probe_rows: int = 384
    probe_rounds: int = 4
    polished_pairs: int = 1 << 19
    max_polished: int = 16
    sigmas: float = 2.0
    near_tie: float = 0.03
    rounding: float = 1e-4
    far_partner: float = 0.5
    least_doubt: float = 0.03
    close_misfit: float = 0.005
    chance_ratio: float = 10.0
    copy_ratio: float = 2.0
    tested_rivals: int = 2
    copy_misfit: float = 1e-6

    def searched(
        self, problem: QuadraticProblem, budget: Budget, *, partners: Tensor | None = None
    ) -> tuple[Finalists, float]:
        """The finalists, and how well the distances can agree. `partners` are the rows' copies."""
        epsilon, step = self.rounds.given_epsilon, self.rounds.step(problem)
        found = self.search.finalists(problem, epsilon=epsilon, step=step, budget=budget)
        if partners is not None:
            copy = Moments.of_pairs(
                problem.source.coordinates, problem.target.coordinates[partners]
            )
            agreement = problem.correlation(copy)
        else:
            free = replace(problem, groups=None, marginals=(Marginal(), Marginal()))
            few = free.sampled(self.probe_rows, offset=sample_offset(budget.seed))
            exact = replace(self.rounds, options=Options(epsilon=0), max_rounds=self.probe_rounds)
            probe = exact.settle(few, found.moments.at(found.ranking[0]), Budget(seed=budget.seed))
            copy, agreement = probe.moments, self.agreement.of(few, probe.solution.coupling)
            if probe.misfit > self.copy_misfit or problem.anchors:
                return found, agreement
        return self.search.with_copy(found, copy, spread=problem.spread), agreement

    def finish(self, whole: QuadraticProblem, found: Finalists, budget: Budget) -> Matched:
        problem = whole.sampled(self.max_rows, offset=sample_offset(budget.seed))

        @cache
        def end_of(number: int) -> Round:
            moments = found.moments.at(number)
            if found.has_copy and number == found.ranking[0]:
                epsilon = self.rounds.default_epsilon(
                    whole, float(whole.distortion(moments)) / RANDOM_COST
                )
                return self.rounds.ended(whole, moments, budget, epsilon=epsilon)
            return self._end(problem, moments, budget)

        def in_time(numbers: list[int]) -> Iterator[int]:
            return takewhile(lambda _: not budget.deadline.passed(), numbers)

        first, *others = found.ranking[: self._contenders(problem, found)]
        end_of(first)
        best = min(chain([first], in_time(others)), key=lambda number: end_of(number).objective)
        last = end_of(best)
        rivals = self._rivals(whole, found, best, misfit=last.misfit)
        if rivals and (found.has_copy or last.misfit < self.close_misfit):
            ratio = self.copy_ratio if found.has_copy else self.chance_ratio
            limit = ratio * last.misfit + self.copy_misfit
            misfits = [end_of(number).misfit for number in in_time(rivals[: self.tested_rivals])]
            rivals = [] if min(misfits, default=0) > limit else rivals

        solution, recipe = last.solution, last.recipe
        if problem is not whole and not found.has_copy:
            epsilon = last.epsilon
            if self.rounds.given_epsilon is None:
                epsilon = epsilon or self.rounds.finest_blur * problem.spread
            solution, recipe = self.rounds.solved(whole, last.moments, epsilon, budget)
        rows, columns = (
            self._moved(found, best, side)[rivals].any(0)[found.cells.cells[side]]
            for side in (0, 1)
        )
        correlation = problem.correlation(last.moments)
        return Matched(solution, recipe, correlation, (rows, columns), last.settled)

    def _contenders(self, problem: QuadraticProblem, found: Finalists) -> int:
        """How many finalists get rounds, whose objective leaves out penalties and anchors."""
        is_plain = problem.balanced and not problem.anchors
        if self.rounds.given_epsilon is None or found.has_copy or not is_plain:
            return 1
        return max(1, min(self.max_polished, self.polished_pairs // problem.pairs))

    def _end(self, problem: QuadraticProblem, moments: Moments, budget: Budget) -> Round:
        rounds, epsilon = self.rounds, None
        if problem.pairs > (2 * self.first_rows) ** 2:
            few = problem.sampled(self.first_rows, offset=sample_offset(budget.seed))
            first = rounds.settle(few, moments, budget)
            moments, epsilon = first.moments, first.epsilon
        return rounds.ended(problem, moments, budget, epsilon=epsilon)

    def _moved(self, found: Finalists, best: int, side: int) -> Tensor:
        """Whether each finalist gives a side's cells other partners, (finalists, cells)."""
        images = found.cells.images(found.trials.plans, side)
        return torch.linalg.vector_norm(images - images[best], dim=2) > self.far_partner

    def _rivals(
        self, problem: QuadraticProblem, found: Finalists, best: int, *, misfit: float
    ) -> list[int]:
        """The finalists that are about as good and differ, from the best to the worst."""
        objectives, masses = found.trials.objectives, found.trials.plans[best].sum(1)
        noise = _sampling_variances(problem, found, best).sqrt()
        tie = (self.sigmas * noise).clamp_min(self.near_tie * misfit + self.rounding)
        differ = self._moved(found, best, 0).double() @ masses > self.least_doubt
        is_rival = differ & (objectives < objectives[best] + tie)
        return [number for number in objectives.argsort().tolist() if is_rival[number]]


def _sampling_variances(problem: QuadraticProblem, found: Finalists, best: int) -> Tensor:
    """Of each finalist's objective less the best one's, over other samples of the same sizes.

    A potential is the objective's derivative by a row's weight.
    """
    variances = torch.zeros_like(found.trials.objectives)
    potentials = (found.trials.u, found.trials.v)
    for whole, cells, own in zip(
        problem.spaces, found.cells.problem.spaces, potentials, strict=True
    ):
        gaps = (own - own[best]).double()
        gaps -= (gaps @ cells.weights)[:, None]
        variances += gaps.square() @ cells.weights * whole.weights.square().sum()
    return variances
