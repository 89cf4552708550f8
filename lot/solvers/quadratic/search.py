"""The distortion has many local optima. This finds the best few, on cells of the rows."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lot.geometry.randomness import stream
from lot.geometry.validation import require_field_types, require_positive
from lot.problems.quadratic import RANDOM_COST, Moments, QuadraticProblem
from lot.solvers.budget import Budget
from lot.solvers.quadratic.cells import CellProblem, Trials
from lot.spaces.embedding import FIRST_AXIS


class Finalists(NamedTuple):
    """The matchings that a search ends with.

    Attributes:
        cells: The problem that they are plans of.
        trials: All at one wide blur, where they can be compared.
        moments: Of the same matchings, as sharp as was asked.
        ranking: Their numbers, from the best of those sharp ones to the worst.
        has_copy: Whether the first in that ranking pairs each row with its own copy.
    """

    cells: CellProblem
    trials: Trials
    moments: Moments
    ranking: list[int]
    has_copy: bool = False


class _Level(NamedTuple):
    """Some cells, and the rounds that a batch of plans takes on them.

    Sharp rounds may leave much of a marginal unmet. If `strict`, that mass counts as random pairs.
    """

    cells: CellProblem
    epsilons: list[float]
    sweeps: int
    step: float
    strict: bool = False

    def improved(self, moments: Moments, **start: Any) -> Trials:
        cells, problem = self.cells, self.cells.problem
        found = cells.improved(moments, self.epsilons, sweeps=self.sweeps, step=self.step, **start)
        if not (self.strict and problem.balanced):
            return found
        unmet = (found.plans.sum(1) - problem.target.weights).abs().sum(1) / 2
        return found._replace(objectives=found.objectives + RANDOM_COST * unmet)

    def tried(self, plans: Tensor, **start: Any) -> Trials:
        return self.improved(self.cells.problem.moments(plans), **start)


@dataclass(frozen=True, kw_only=True)
class GromovSearch:
    """Tries many starts on coarse cells, restarts from the best ones, and finishes on finer cells.

    Attributes:
        starts: The plans that are tried at a time. The first batch turns and mirrors one side's
            leading axes onto the other's.
        restarts: The further batches. Each bars a region of a good plan from its partners for a
            while, which finds the matchings that differ from it in a few clusters.
        parents: How many of the best plans those begin from.
        coarse_cells: A side, in those batches.
        coarse_axes: The axes that they see.
        fine_cells: A side, for the finalists.
        finalist_pairs: There are as many finalists as have this many pairs of cells in all.
        blur: Epsilon, as a share of the costs' spread. A narrower one has more local optima.
        finest_blur: Finalists are sharpened no further than this.
        sharpening: Epsilon falls by about this factor in a round.
        sharp_pairs: Small problems get more starts and restarts, in batches of this many pairs.
        max_sharp_starts: The most plans in such a batch.
        rounds: For each batch.
        sweeps: Of Sinkhorn's algorithm, in a round.
        sharp_sweeps: The same at a narrower blur.
        same_plan: Two plans are one if their mean partners differ by less than this, in radii.
        same_end: The same for finalists, which even a slight difference may lead to other ends.

    Example:
        >>> import lot
        >>> thorough = lot.GromovSearch(starts=64, restarts=4)
        >>> lot.gromov([0, 1, 5], [0, 4, 5], search=thorough).dense().argmax(1).tolist()
        [2, 1, 0]
    """

    starts: int = 32
    restarts: int = 2
    parents: int = 4
    coarse_cells: int = 96
    coarse_axes: int = 16
    fine_cells: int = 384
    finalist_pairs: int = 1 << 20
    blur: float = 0.07
    finest_blur: float = 0.002
    sharpening: float = 1.25
    sharp_pairs: int = 1 << 18
    max_sharp_starts: int = 256
    rounds: int = 12
    sweeps: int = 6
    sharp_sweeps: int = 64
    same_plan: float = 0.1
    same_end: float = 0.01

    def __post_init__(self) -> None:
        require_field_types(self)
        require_positive(**{name: one for name, one in vars(self).items() if name != "restarts"})

    def finalists(
        self, problem: QuadraticProblem, *, epsilon: float | None, step: float, budget: Budget
    ) -> Finalists:
        """They are sharpened towards `epsilon`, if it is given. `step` is a round's length."""
        coarse, fine = (
            CellProblem.of(problem, count, seed=budget.seed)
            for count in (self.coarse_cells, self.fine_cells)
        )
        wide, generator = self.blur * problem.spread, stream(budget.seed, "search")
        level = _Level(coarse.leading(self.coarse_axes), [wide] * self.rounds, self.sweeps, step)
        found = self._started(level, self.starts, generator)
        found = self._restarted(level, found, self.starts, generator, budget)

        level = level._replace(cells=fine)
        count = max(2, self.finalist_pairs // fine.problem.pairs)
        sharp = trials = level.improved(coarse.problem.moments(found.plans[:count]))
        if epsilon is not None and epsilon < wide and not budget.deadline.passed():
            finest = max(epsilon, min(self.finest_blur * problem.spread, wide / 2))
            falling = _Level(
                fine, self._falling(wide, finest), self.sharp_sweeps, step, strict=True
            )
            sharp = falling.tried(trials.plans, v=trials.v)
            batch = min(self.max_sharp_starts, self.sharp_pairs // fine.problem.pairs)
            if batch >= self.parents:
                # Few rows have optima of their own, which the wide blur smooths away.
                late = falling._replace(epsilons=falling.epsilons[-self.rounds :])
                further = sharp.joined(self._started(late, batch, generator))
                further = self._restarted(late, further, batch, generator, budget).at(
                    slice(self.starts)
                )
                sharp, trials = sharp.joined(further), trials.joined(level.tried(further.plans))
        moments = fine.problem.moments(sharp.plans)
        return Finalists(fine, trials, moments, _distinct(fine, sharp, self.same_end).tolist())

    def with_copy(self, found: Finalists, copy: Moments, *, spread: float) -> Finalists:
        """The finalists, led by the plan with these moments."""
        batch = Moments(*(part[None] for part in copy))
        trial = _Level(found.cells, [self.blur * spread] * self.rounds, self.sweeps, 1.0).improved(
            batch
        )
        moments = Moments(*map(torch.cat, zip(found.moments, batch, strict=True)))
        ranking = [len(found.trials.plans), *found.ranking]
        return Finalists(found.cells, found.trials.joined(trial), moments, ranking, has_copy=True)

    def _falling(self, first: float, last: float) -> list[float]:
        rounds = math.ceil(math.log(first / last, self.sharpening))
        return [first * (last / first) ** (done / rounds) for done in range(1, rounds + 1)]

    def _restarted(
        self, level: _Level, found: Trials, batch: int, generator: torch.Generator, budget: Budget
    ) -> Trials:
        found = found.at(_distinct(level.cells, found, self.same_plan))
        for _ in range(self.restarts):
            if budget.deadline.passed():
                break
            parents = found.plans[torch.arange(batch) % min(self.parents, len(found.plans))]
            barriers = _barriers(level.cells.problem, parents, generator)
            children = level.tried(parents, nudges=[barriers] * (len(level.epsilons) // 3))
            found = found.joined(children)
            found = found.at(_distinct(level.cells, found, self.same_plan))
        return found

    def _started(self, level: _Level, batch: int, generator: torch.Generator) -> Trials:
        problem = level.cells.problem
        independent = torch.outer(problem.source.weights, problem.target.weights)
        turns = _turns(problem, batch, generator)
        return level.tried(independent.expand(batch, -1, -1), nudges=[turns])


def _turns(problem: QuadraticProblem, count: int, generator: torch.Generator) -> Tensor:
    """The (count, n, m) costs of as many ways to lay the leading axes onto each other."""
    f, g = (space.axes * space.variances[FIRST_AXIS:].sqrt() for space in problem.spaces)
    turns = torch.zeros(count, f.shape[1], g.shape[1], dtype=torch.float64)
    turns[0].diagonal().fill_(1)
    # The second start has no turn, and goes by the mean distances and any shared columns.
    mirrors = itertools.product((1.0, -1.0), repeat=min(3, *turns.shape[1:]))
    for number, turn in enumerate(turns[2:]):
        if signs := next(mirrors, None):
            turn.diagonal()[: len(signs)] = torch.tensor(signs)
        else:
            block = turn[: 2 + number % 5, : 2 + number % 5]
            noise = torch.randn(block.shape, generator=generator)
            left, _, right = torch.linalg.svd(noise, full_matrices=False)
            block.copy_(left @ right)
    return (-2 * f @ turns @ g.T).float()


def _distinct(cells: CellProblem, trials: Trials, radius: float) -> Tensor:
    """Their numbers, from the best to the worst, without those within `radius` of a better one."""
    order, roots = trials.objectives.argsort(), cells.problem.source.weights.sqrt()[:, None]
    images = (cells.images(trials.plans[order], 0) * roots).flatten(1)
    return order[~(torch.cdist(images, images) < radius).tril(-1).any(1)]


def _barriers(problem: QuadraticProblem, plans: Tensor, generator: torch.Generator) -> Tensor:
    """For each plan, the (n, m) costs that keep a random ball of the source from its partners."""
    axes, weights = problem.source.axes, problem.source.weights
    centres = torch.multinomial(weights, len(plans), replacement=True, generator=generator)
    order = torch.cdist(axes[centres], axes).argsort(1)
    nearer = torch.zeros(order.shape, dtype=torch.float64)
    nearer.scatter_(1, order, weights[order].cumsum(1) - weights[order])
    masses = 0.5 * 0.1 ** torch.rand(len(plans), 1, generator=generator)  # From 5% to a half.
    ball = (nearer < masses).double()
    partners = (ball[:, None] @ plans)[:, 0] / plans.sum(1).clamp_min(1e-300)
    return (2 * RANDOM_COST * ball[:, :, None] * partners[:, None]).float()
