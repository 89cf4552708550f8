"""From a search's finalists to the plan on all rows, and the rows that its rivals put in doubt."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.randomness import stream
from lot.problems.quadratic import Moments, QuadraticProblem
from lot.problems.recipe import Recipe
from lot.reductions.kernel import Marginal
from lot.solvers.budget import Budget
from lot.solvers.options import Options
from lot.solvers.quadratic.rounds import Round, Rounds
from lot.solvers.quadratic.search import Finalists, GromovSearch
from lot.solvers.solution import Solution

_NORMAL_QUARTILE = 0.6745  # The median size of a standard normal number.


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
        max_rows: A side, in the rounds. They fix the costs, and one last solve has all the rows.
        first_rows: With over twice as many, rounds on a sample of this size go first.
        probe_rows: A side, where only the correlation is asked for.
        probe_rounds: The rounds then.
        polished_pairs: Under a given epsilon, as many finalists get rounds as have so many pairs.
        max_polished: But no more than these.
        sigmas: Two objectives are about equal within so many errors of sampling.
        near_tie: Or within this share of the misfit, which the tables' other differences could add.
        far_partner: In radii: a rival's mean partner that is this far away is another partner.
        least_doubt: A rival that gives a smaller share of the mass other partners is no rival.
        copy_ratio: A plan with so many times less misfit than its rivals can reach has matched the
            rows' own noise, which no symmetry does.
        tested_rivals: How many get rounds to show that.
        copy_misfit: Below this, two tables are copies, whose exact plan is quick at any size.
    """

    search: GromovSearch
    rounds: Rounds
    max_rows: int = 8192
    first_rows: int = 1280
    probe_rows: int = 384
    probe_rounds: int = 4
    polished_pairs: int = 1 << 19
    max_polished: int = 16
    sigmas: float = 2.0
    near_tie: float = 0.03
    far_partner: float = 0.5
    least_doubt: float = 0.03
    copy_ratio: float = 10.0
    tested_rivals: int = 2
    copy_misfit: float = 1e-6

    def finalists(self, problem: QuadraticProblem, budget: Budget) -> Finalists:
        epsilon, step = self.rounds.given_epsilon, self.rounds.step(problem)
        return self.search.finalists(problem, epsilon=epsilon, step=step, budget=budget)

    def agreement(self, problem: QuadraticProblem, found: Finalists, seed: int) -> float:
        """The correlation of the distances under an exact plan between a few rows.

        It is judged by their median difference, so that it ignores the few rows which clusters of
        slightly different sizes force into the wrong one.
        """
        free = replace(problem, groups=None, marginals=(Marginal(), Marginal()))
        few = free.sampled(self.probe_rows, offset=sample_offset(seed))
        exact = replace(self.rounds, options=Options(epsilon=0), max_rounds=self.probe_rounds)
        last = exact.settle(few, found.moments.at(found.ranking[0]), Budget(seed=seed))
        rows, columns = last.solution.coupling.dense(torch.float64).cpu().nonzero().T
        gaps = few.source.distances(rows) - few.target.distances(columns)
        gaps = gaps[~torch.eye(len(gaps), dtype=torch.bool)].abs()
        return max(0.0, 1 - (float(gaps.median()) / _NORMAL_QUARTILE) ** 2 / 2)

    def finish(self, whole: QuadraticProblem, found: Finalists, budget: Budget) -> Matched:
        problem = whole.sampled(self.max_rows, offset=sample_offset(budget.seed))
        is_default = self.rounds.given_epsilon is None
        ends: dict[int, Round] = {}

        def settle(numbers: list[int]) -> int:
            """Take these finalists to their ends too, and give the best so far."""
            for number in numbers:
                if number not in ends and not (ends and budget.deadline.passed()):
                    ends[number] = self._end(problem, found.moments.at(number), budget)
            return min(ends, key=lambda number: ends[number].objective)

        # The objective of a round leaves out the penalties, and so cannot choose between plans.
        affordable = min(self.max_polished, self.polished_pairs // problem.pairs)
        count = max(1, affordable) if problem.balanced and not is_default else 1
        best = settle(found.ranking[:count] if not whole.anchors else found.ranking[:1])
        rivals = self._rivals(whole, found, best, misfit=ends[best].misfit)
        if rivals and self._may_be_copies(ends[best]):
            best = settle(tested := rivals[: self.tested_rivals])
            limit = self.copy_ratio * ends[best].misfit + self.copy_misfit
            others = [end for number, end in ends.items() if number != best]
            alone = len(ends) > len(tested) and all(end.misfit > limit for end in others)
            rivals = [] if alone else self._rivals(whole, found, best, misfit=ends[best].misfit)

        last = ends[best]
        solution, recipe = last.solution, last.recipe
        if problem is not whole:
            epsilon = last.epsilon
            if is_default and last.misfit > self.copy_misfit:
                epsilon = epsilon or self.rounds.finest_blur * problem.spread
            solution, recipe = self.rounds.solved(whole, last.moments, epsilon, budget)
        first, second = (
            self._moved(found, best, side)[rivals].any(0)[found.cells.cells[side]]
            for side in (0, 1)
        )
        correlation = problem.correlation(last.moments)
        return Matched(solution, recipe, correlation, (first, second), last.settled)

    def _end(self, problem: QuadraticProblem, moments: Moments, budget: Budget) -> Round:
        rounds, epsilon = self.rounds, None
        if problem.pairs > (2 * self.first_rows) ** 2:
            few = problem.sampled(self.first_rows, offset=sample_offset(budget.seed))
            first = rounds.settle(few, moments, budget)
            moments, epsilon = first.moments, first.epsilon
        end = rounds.settle(problem, moments, budget, epsilon=epsilon)
        return end if rounds.given_epsilon is None else rounds.polished(problem, end, budget)

    def _may_be_copies(self, end: Round) -> bool:
        return self.rounds.blur_per_misfit * end.misfit < self.rounds.finest_blur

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
        tie = (self.sigmas * noise).clamp_min(self.near_tie * misfit)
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
