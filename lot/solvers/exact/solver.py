"""The exact solver."""

import math
import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from lot.couplings.sparse import SparseCoupling
from lot.geometry.costs import Cityblock, Euclidean, SquaredEuclidean, is_built_in
from lot.geometry.validation import require_field_types
from lot.problems.problem import Problem
from lot.reductions.precision import full_precision
from lot.reductions.workers import agreed
from lot.solvers.base import Solver, rows_with_mass
from lot.solvers.budget import Budget, Deadline
from lot.solvers.events import Iteration
from lot.solvers.exact.flows import Flows, staircase, whole_masses
from lot.solvers.exact.generation import ColumnGeneration, LevelSolve, Potentials, Round
from lot.solvers.exact.levels import Atoms, Level
from lot.solvers.exact.pricing import Pricing
from lot.solvers.exact.programs import native_simplex
from lot.solvers.solution import Solution
from lot.solvers.start import Start

_CONVEX_ON_A_LINE = (SquaredEuclidean, Euclidean, Cityblock)


class _Answer(NamedTuple):
    """Entries whose masses sum to 1, and potentials that no pair violates."""

    rows: np.ndarray
    columns: np.ndarray
    masses: np.ndarray
    u: np.ndarray
    v: np.ndarray

    @classmethod
    def of(cls, flows: Flows, u: np.ndarray, v: np.ndarray, *, total: int) -> "_Answer":
        return cls(flows.rows, flows.columns, flows.masses / total, u, v)


@dataclass(frozen=True, kw_only=True)
class Exact(Solver):
    """The plan with no regularization, in memory that is linear in the points.

    A network simplex solves the linear program on a few pairs for each point, and passes over all
    pairs add those that are missing. The first are chosen by the solution between a part of the
    points. On a line, the points are only sorted. It makes no use of an `init`.

    Attributes:
        stride: A coarser level has one point in so many.
        fewest_points: Of a side at the coarsest level.
        timed_rows: Under a time limit, a pass of so many rows tells what to keep for the last one.
        max_first_rise: In spreads. If pairs are forbidden, a start that is above the usual one
            by more is taken for that of a forbidden pair.
        min_rescaling: If the gap stays open, and the plan's costs are this many times smaller than
            the spread, it is solved again at their scale.
        rounds: How a level is solved.

    Example:
        >>> import lot
        >>> plan = lot.solve([0, 1, 5], [2, 3, 9], solver=Exact())
        >>> plan.epsilon, round(plan.transport_cost, 9), plan.duality_gap < 1e-9
        (0.0, 8.0, True)
    """

    name = "exact"

    stride: int = 4
    fewest_points: int = 80
    timed_rows: int = 128
    max_first_rise: float = 1e4
    min_rescaling: float = 100.0
    rounds: ColumnGeneration = ColumnGeneration()

    def __post_init__(self) -> None:
        require_field_types(self)
        if self.stride < 2 or self.fewest_points < 1:
            raise ValueError("Exact needs stride >= 2 and fewest_points >= 1")

    def obstacle(self, problem: Problem) -> str | None:
        if not problem.kernel.balanced:
            return "an exact plan has no penalty on a marginal"
        return super().obstacle(problem)

    @torch.no_grad()
    @full_precision()
    def solve(
        self, problem: Problem, init: Start | None = None, budget: Budget = Budget()
    ) -> Solution:
        self.require_suitable(problem)
        rows, columns = (rows_with_mass(cloud) for cloud in problem.clouds)
        support = problem.subset(rows, columns)
        solution = self._measured(support, budget)
        while solution.cost_error_ratio > 1 and not budget.deadline.passed():
            # Huge costs that the plan avoids have set the scale, and so the slack that counts.
            entries = solution.coupling
            assert isinstance(entries, SparseCoupling)
            size = float(entries.masses @ entries.costs_of(entries.rows, entries.columns).abs())
            if not 0 < size < support.spread / self.min_rescaling:
                break
            support = replace(support, spread=size).with_kernel(forbids=True)
            again = self._measured(support, budget)
            solution = min(
                solution,
                again,
                key=lambda one: (one.marginal_error > one.tol, one.cost_error_ratio),
            )
        if solution.problem is not problem:
            solution = solution.with_coupling(solution.coupling.extended_to(problem, rows, columns))
        return solution.judged_by(budget)

    def _measured(self, problem: Problem, budget: Budget) -> Solution:
        answer = (self._by_groups if problem.groups else self._whole)(problem, budget)
        # The potentials are free in a constant, which would take digits from both.
        middles = [np.sort(one)[len(one) // 2] for one in (answer.u, answer.v)]
        constant = (middles[0] - middles[1]) / 2
        answer = answer._replace(u=answer.u - constant, v=answer.v + constant)
        device = problem.source.device
        parts = {name: torch.from_numpy(one).to(device) for name, one in answer._asdict().items()}
        return Solution(
            SparseCoupling(problem, **parts), tol=budget.tol or self.rounds.dust
        ).measure()

    def _by_groups(self, problem: Problem, budget: Budget) -> _Answer:
        assert problem.groups
        sources, targets = problem.groups.source, problem.groups.target
        weights, ungrouped = problem.clouds[0].weights.cpu(), replace(problem, groups=None)
        u, v, entries = np.zeros(len(sources)), np.zeros(len(targets)), []
        for number in sources.unique():
            rows, columns = (sources == number).cpu(), (targets == number).cpu()
            i, j = rows.numpy().nonzero()[0], columns.numpy().nonzero()[0]
            part = ungrouped.subset(*(one.to(problem.source.device) for one in (rows, columns)))
            found = self._whole(part, budget)
            share = float(weights[rows].sum())
            u[i], v[j] = found.u, found.v
            entries.append((i[found.rows], j[found.columns], share * found.masses))
        rows_of, columns_of, masses = map(np.concatenate, zip(*entries, strict=True))
        return _Answer(rows_of, columns_of, masses, u, v)

    def _whole(self, problem: Problem, budget: Budget) -> _Answer:
        problem = problem.in_components
        on_a_line = problem.source.dim == 1 and type(problem.kernel.cost) in _CONVEX_ON_A_LINE
        if on_a_line and not problem.row_terms:
            return _sorted(problem)
        return _Climb(self, problem, budget).answer()


def _sorted(problem: Problem) -> _Answer:
    """For a convex cost the order is optimal, and no pair violates the potentials along it."""
    (x, y), (a, b) = (
        (one.points.cpu().double() for one in problem.clouds),
        whole_masses(*problem.clouds),
    )
    i, j = (points.numpy()[:, 0].argsort(kind="stable") for points in (x, y))
    steps = staircase(a[i], b[j])
    rows, columns = i[steps.rows], j[steps.columns]
    costs = problem.kernel.cost.paired(x[rows], y[columns]).numpy()
    # Each step changes the row or the column, and that one's potential takes the cost's change.
    by_rows = (np.diff(costs, prepend=0) * np.diff(steps.rows, prepend=-1)).cumsum()
    u, v = np.empty(len(a)), np.empty(len(b))
    u[rows], v[columns] = by_rows, costs - by_rows
    return _Answer.of(Flows(rows, columns, steps.masses), u, v, total=int(a.sum()))


class _Climb:
    """One solve, from the coarsest level to the points."""

    def __init__(self, solver: Exact, problem: Problem, budget: Budget) -> None:
        self.solver, self.budget, self.spread = solver, budget, problem.spread
        self.kernel, self.masses = problem.embedded.kernel, whole_masses(*problem.clouds)
        geometric = problem.kernel.cost.geometric
        sides = zip(problem.embedded.clouds, self.masses, problem.clouds, strict=True)
        self.finest = Level(
            *(
                Atoms.of(cloud.points, masses, places=plain.points if geometric else None)
                for cloud, masses, plain in sides
            )
        )
        points = [side.points for side in self.finest]
        self.dense_pairs = solver.rounds.dense_pairs * bool(native_simplex())
        beyond = 0 < self.dense_pairs < math.prod(self.finest.shape)
        if beyond and self.kernel.backend(*points) == "torch":
            self.dense_pairs = solver.rounds.dense_slow_pairs
        self.pricing = Pricing(self.kernel.cost, points[0], points[1], self.spread).with_matrix(
            self.dense_pairs
        )

    def _pricing(self, source: Atoms, target: Atoms) -> Pricing:
        return self.pricing.strided(source.stride, target.stride)

    def answer(self) -> _Answer:
        solver, kernel, (deadline, affords_gap) = self.solver, self.kernel, self._time_to_solve()
        reached: list[tuple[Level, Round]] = []
        for level in self.finest.ladder(stride=solver.stride, fewest=solver.fewest_points):
            with deadline.cutting_passes():
                start = self._extended(level, *reached[-1:])
            if deadline.passed():
                break
            solve = LevelSolve(
                solver.rounds,
                level,
                self._pricing(*level).with_matrix(self.dense_pairs),
                final=level is self.finest,
                forbids=kernel.forbids,
            )
            earlier = reached[-1:]
            for step, found in enumerate(solve.rounds(start, deadline), 1):
                reached = [*earlier, (level, found)]
                self._report(level, found, step)
        if (
            reached
            and (last := reached[-1][1]).proven
            and not (last.unplaced and deadline.passed())
        ):
            flows, u, v = last.vertex
            return self._on_rows(self.finest.on_rows(flows, *self.masses), u, v)
        return self._unfinished(reached, affords_gap=affords_gap)

    def _report(self, level: Level, found: Round, step: int) -> None:
        if self.budget.listeners:
            (_, u, v), (a, b) = found.vertex, (side.masses / side.masses.sum() for side in level)
            objective = float((a * u).sum() + (b * v).sum())
            event = Iteration(self.solver.name, step, objective, found.unplaced, 0.0, level.shape)
            self.budget.report(event)

    def _on_rows(self, flows: Flows, u: np.ndarray, v: np.ndarray) -> _Answer:
        """For entries between the rows, and potentials on the finest atoms."""
        source, target = self.finest
        return _Answer.of(flows, u[source.owners], v[target.owners], total=int(source.masses.sum()))

    def _extended(self, level: Level, coarser: tuple[Level, Round] | None = None) -> Potentials:
        """Each side's best response to the other's potential on the coarser level."""
        if coarser is None:
            u = self._response(self._pricing(*level), np.zeros(level.shape[1]))
            return u, self._response(self._pricing(*level).transposed, u)
        (source, target), (_, u, v) = coarser[0], coarser[1].vertex
        return (
            self._response(self._pricing(level.source, target), v),
            self._response(self._pricing(source, level.target).transposed, u),
        )

    def _response(self, pricing: Pricing, v: np.ndarray) -> np.ndarray:
        """A row whose few partners here are all forbidden, or as good as, gets the usual one."""
        u = pricing.least(v, torch.float32)
        if not self.kernel.forbids:
            return u
        usual = np.median(u[np.isfinite(u)]) if np.isfinite(u).any() else 0.0
        return np.where(u < usual + self.solver.max_first_rise * self.spread, u, usual)

    def _time_to_solve(self) -> tuple[Deadline, bool]:
        """The deadline less the time of the pass that finds the gap, and whether that fits in."""
        if (seconds := self.budget.deadline.remaining()) == math.inf:
            return self.budget.deadline, True
        (n, m), began = self.finest.shape, time.monotonic()
        some = replace(self.pricing, x=self.pricing.x[: self.solver.timed_rows])
        some.largest(np.zeros(len(some.x)), np.zeros(m), torch.float64)
        needed = agreed(time.monotonic() - began) * n / len(some.x)
        if needed < seconds / 2 or not is_built_in(self.kernel.cost):
            return Deadline(max(seconds - needed, seconds / 2)), True
        return self.budget.deadline, False

    def _unfinished(self, reached: list[tuple[Level, Round]], *, affords_gap: bool) -> _Answer:
        """The cheapest plan so far with its unplaced mass matched in order, and a lower bound."""
        (source, target), nothing = self.finest, np.zeros(0, np.int64)
        plans = [(self.finest, Flows(nothing, nothing, nothing))]
        plans += [(level, found.vertex.flows) for level, found in reached]
        whole = (
            level.on_rows(flows.completed(level.source.masses, level.target.masses), *self.masses)
            for level, flows in plans
        )
        flows = min(whole, key=self._forbidden_mass_and_cost)
        flows = flows.where(self._costs(flows) < np.inf)
        u, v = np.zeros(len(source.masses)), np.zeros(len(target.masses))  # No cost is below these.
        if affords_gap:
            if reached:
                level, found = reached[-1]
                towards = self._pricing(level.source, target).transposed
                v = (
                    found.vertex.v
                    if level is self.finest
                    else self._response(towards, found.vertex.u)
                )
            u = self.pricing.least(v, torch.float64)
        return self._on_rows(flows, u, v)

    def _costs(self, flows: Flows) -> np.ndarray:
        source, target = self.finest
        return self.pricing.costs(source.owners[flows.rows], target.owners[flows.columns])

    def _forbidden_mass_and_cost(self, flows: Flows) -> tuple[int, float]:
        allowed = (costs := self._costs(flows)) < np.inf
        return int(flows.masses[~allowed].sum()), float((flows.masses * costs)[allowed].sum())
