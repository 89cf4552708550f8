"""Solving between cells of points, and extending the result to the points."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.measures import PointCloud, block_rows
from lot.geometry.randomness import stream
from lot.problems.problem import Problem
from lot.reductions.kernel import Kernel, Side, Sides
from lot.solvers.base import CloudSolver
from lot.solvers.budget import Budget
from lot.solvers.cells import Cells, Quantizer
from lot.solvers.checks.figures import Diagnostics
from lot.solvers.checks.marginals import MarginalCheck
from lot.solvers.exact.programs import native_simplex
from lot.solvers.exact.solver import Exact
from lot.solvers.linear.sinkhorn import cold_widening, easy_widening
from lot.solvers.linear.sparse import SparseSinkhorn
from lot.solvers.sinkhorn.annealing import anneal_tightly
from lot.solvers.solution import Solution
from lot.solvers.start import Start


@dataclass(frozen=True, kw_only=True)
class Multiscale(CloudSolver):
    """Solves between ever finer cells, until the result holds for the points in them.

    Where the data have few dimensions at the scale of the blur, that takes no pass over all pairs.
    Where the cells stay too coarse, their solution starts a solve between the points.

    Attributes:
        first_cells: The cells a side at the first level.
        growth: The factor on their number from level to level.
        max_cells: More would cost as much as sweeps over many points do.
        min_saving: Cells are only worth it while they have this many times fewer pairs.
        level_aim: A level is solved to this share of the tolerance, which leaves the rest to its
            extension.
        level_sweeps: A level that needs more has stalled.
        stalled_error: If its error is then this many times its aim, it starts again from the
            exact plan between its cells.
        enough_cells: Past this number, cells are enough to start the passes of `sparse`.
        hopeless_coarseness: They then end, if the finest affordable ones would still be coarser
            than this against the blur.
        centroid_coarseness: From coarser cells, a member of each is a better start than its
            centroid, which lies inside the cloud.
        points_per_cut: A cut needs this many points of the sketch in its cell.
        large_sketch: The sketch that takes over when the quantizer's own has too few.
        max_restart_pairs: Up to here, an `init` goes straight to the points. On a larger problem
            cells may be far cheaper than one pass, so they are tried first.
        tight_tol: If given, every level is solved to this error from a blur that spans all gaps,
            so that a little mass that must cross one is not lost.
        tight_sweeps: The most sweeps at each epsilon of such a level.
        max_tight_pairs: Larger levels are solved as usual, but to the square of `level_aim`.
        quantizer: What cuts the cells.
        sparse: The solver between the points. Its fallback serves where passes do not pay off.

    Example:
        >>> import lot
        >>> x = torch.rand(500, 2, generator=torch.Generator().manual_seed(0))
        >>> lot.solve(x, x + 1, solver=Multiscale(first_cells=16)).converged
        True
    """

    name = "multiscale"

    first_cells: int = 48
    growth: int = 3
    max_cells: int = 36_000
    min_saving: float = 8.0
    level_aim: float = 1 / 8
    level_sweeps: int = 300
    stalled_error: float = 2.0
    enough_cells: int = 2048
    hopeless_coarseness: float = 0.008
    centroid_coarseness: float = 0.02
    points_per_cut: int = 8
    large_sketch: int = 1 << 19
    max_restart_pairs: int = 1 << 28
    tight_tol: float | None = None
    tight_sweeps: int = 200
    max_tight_pairs: int = (1 << 34) // 300
    quantizer: Quantizer = Quantizer()
    sparse: SparseSinkhorn = SparseSinkhorn()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.first_cells < 1 or self.growth < 2:
            raise ValueError("Multiscale needs first_cells >= 1 and growth >= 2")

    def obstacle(self, problem: Problem) -> str | None:
        kernel = problem.embedded.kernel
        if not kernel.cost.geometric:
            return "it merges nearby points, and a cost matrix has no points"
        if kernel.forbids:
            return "it merges nearby points, which would hide the pairs that are forbidden"
        return super().obstacle(problem)

    def pays_off(self, problem: Problem) -> bool:
        """Whether the problem is larger than a coarse one of it would be."""
        small = problem.pairs <= self.sparse.fallback.small_pairs
        return not small and min(problem.shape) > self.first_cells

    def solve_embedded(self, problem: Problem, init: Start | None, budget: Budget) -> Solution:
        ladder = _Ladder(self, problem, budget)
        if init and not (init.fits(problem) and init.widening(problem) < self.sparse.max_widening):
            init = None
        if init and (init.state or problem.pairs <= self.max_restart_pairs):
            return ladder.solve_points(init)
        return ladder.climb(init)


class _Level(NamedTuple):
    """Both sides' cells with their potentials, solved at `widening` times epsilon."""

    cells: tuple[Cells, Cells]
    sides: Sides
    widening: float
    coarseness: float  #: The cells' size against the blur's.


class _Ladder:
    """One solve."""

    def __init__(self, solver: Multiscale, problem: Problem, budget: Budget) -> None:
        self.solver, self.problem, self.budget = solver, problem, budget
        self.by_passes = solver.sparse.pays_off(problem.kernel, problem.sides())
        self.points_affordable = self.by_passes or problem.pairs <= solver.sparse.max_fallback_pairs

    def solve_points(self, start: Start) -> Solution:
        sparse = self.solver.sparse
        finest = sparse if self.by_passes else sparse.fallback
        return finest.solve_embedded(self.problem, start, self.budget)

    def climb(self, init: Start | None) -> Solution:
        solver, count = self.solver, self.solver.first_cells
        first, second = self._trees(solver.quantizer)
        cells = (first(count), second(count))
        sides = (Side.at(*cells[0][:2]), Side.at(*cells[1][:2]))
        earlier = level = self._solve_level(cells, sides, cold_widening(self.problem))
        while True:
            count *= solver.growth
            if self.points_affordable and self._cells_are_spent(count, earlier, level):
                return self.solve_points(init or self._start_of_points(level))
            if count > solver.max_cells or self.budget.deadline.passed():
                return self._extended_solution(level)
            sketched = solver.quantizer.sketch_points // solver.points_per_cut
            if count // solver.growth <= sketched < count:
                finer = replace(solver.quantizer, sketch_points=solver.large_sketch)
                first, second = self._trees(finer)
            cells = (first(count), second(count))
            sides = self._extend(level, cells)
            if level.widening == 1 and self._looks_converged(sides):
                solution = self._extended_solution(level).measure(give_up_above=self.budget.tol)
                # Finer cells carry no more mass across a gap, unless the levels are tight.
                missed_a_gap = solution.cost_error_ratio > 1 and not solver.tight_tol
                if solution.certified or missed_a_gap:
                    return solution
            earlier, level = level, self._solve_level(cells, sides, level.widening)

    def _trees(self, quantizer: Quantizer) -> list[Callable[[int], Cells]]:
        return [quantizer.cells_of(cloud, self.budget.seed) for cloud in self.problem.clouds]

    def _cells_are_spent(self, count: int, earlier: _Level, level: _Level) -> bool:
        """Whether a level of `count` cells, and those after it, would not repay their time."""
        solver = self.solver
        most = min(solver.max_cells, math.sqrt(self.problem.pairs / solver.min_saving))
        if count > most:
            return True
        if not self.by_passes or count <= solver.enough_cells:
            return False
        # The coarseness of the finest affordable cells, if they go on shrinking as they have.
        shrinking = level.coarseness / earlier.coarseness if earlier.coarseness else 0
        levels_left = math.log(most * solver.growth / count, solver.growth)
        return level.coarseness * shrinking**levels_left > solver.hopeless_coarseness

    def _looks_converged(self, finer_cells: Sides) -> bool:
        """The next level's cells stand in for the points, so a hopeless level costs no pass."""
        tol, seed, kernel = self.budget.tol, self.budget.seed, self.problem.kernel
        totals, _ = MarginalCheck().survey(kernel, finer_cells, seed=seed, give_up_above=tol)
        return Diagnostics.of(totals).marginal_error <= self.solver.sparse.fallback.aim * tol

    def _extended_solution(self, level: _Level) -> Solution:
        sides = self._extend(level, self.problem.clouds)
        solution = Solution.of_sides(self.problem, sides, self.budget)
        solution.anchors = level.sides
        return solution

    def _start_of_points(self, level: _Level) -> Start:
        kernel, clouds = self.problem.kernel, self.problem.clouds
        if not self.by_passes:
            return Start.on_rows(self._extend(level, clouds), level.widening * kernel.epsilon)
        # Passes cannot anneal, so they start at the problem's epsilon however wide the level's is.
        if level.coarseness < self.solver.centroid_coarseness:
            return Start.on_rows(self._extend(level, clouds), kernel.epsilon)
        generator = stream(self.budget.seed, "members")
        members = (
            level.cells[0].members(clouds[0], generator),
            level.cells[1].members(clouds[1], generator),
        )
        level = self._solve_level(members, self._extend(level, members), level.widening)
        sides = self._extend(level, clouds)
        sides = self.solver.sparse.improved_start(kernel, sides, self.budget, generator)
        return Start.on_rows(sides, kernel.epsilon)

    def _solve_level(
        self, cells: tuple[Cells, Cells], sides: Sides, last_widening: float
    ) -> _Level:
        solver = self.solver
        # Below the cells' own size, a smaller epsilon only slows the sweeps.
        lost_variance = (cells[0].lost_variance * cells[1].lost_variance) ** 0.5
        coarseness = lost_variance * easy_widening(self.problem) / 2
        widening = 1.0 if coarseness < 2 else coarseness
        kernel, tol = self.problem.kernel.widened(widening), solver.level_aim * self.budget.tol
        if solver.tight_tol:
            if len(sides[0].points) * len(sides[1].points) <= solver.max_tight_pairs:
                budget = self.budget.for_side_problem(solver.tight_tol)
                tight = anneal_tightly(kernel, sides, max_sweeps=solver.tight_sweeps, budget=budget)
                if tight:
                    return _Level(cells, tight, widening, coarseness)
            tol *= solver.level_aim
        improve = partial(
            solver.sparse.improve,
            kernel,
            max_sweeps=solver.level_sweeps,
            budget=self.budget.for_side_problem(tol),
        )
        solved = improve(sides, widening=last_widening / widening)
        if solved.marginal_error > solver.stalled_error * tol and (exact := self._exact(sides)):
            again = improve(exact, widening=1)
            solved = again if again.marginal_error < solved.marginal_error else solved
        return _Level(cells, solved.sides, widening, coarseness)

    def _exact(self, sides: Sides) -> Sides | None:
        """The potentials with no blur, if they are quick to find.

        Sweeps stall where a blur is fine beside the way that mass must go, as along a curve. Those
        potentials are then nearly right.
        """
        kernel, exact = self.problem.kernel, Exact()
        pairs = len(sides[0].points) * len(sides[1].points)
        if not (kernel.balanced and native_simplex() and pairs <= exact.rounds.dense_pairs):
            return None
        if self.budget.deadline.passed():
            return None
        source, target = (PointCloud(side.points, side.weights) for side in sides)
        problem = Problem(source, target, kernel, self.problem.spread)
        found = exact.solve(problem, None, Budget(deadline=self.budget.deadline)).coupling.sides
        return sides[0].with_potential(found[0].potential), sides[1].with_potential(
            found[1].potential
        )

    def _extend(self, level: _Level, finer: tuple[Cells | PointCloud, ...]) -> Sides:
        """The level's potentials on finer cells or on the points, by their closed form."""
        kernel, sides = self.problem.kernel.widened(level.widening), []
        for side, rule in enumerate((kernel, kernel.transposed())):
            own, other = level.sides[side], level.sides[1 - side]
            points, membership, guess = finer[side].points, level.cells[side].membership, None
            if isinstance(finer[side], PointCloud) and membership is not None:
                guess = _first_order(rule, own, other, points, membership)
            potential, _ = rule.balance(points, other, guess, accuracy=self.budget.tol / 2)
            sides.append(Side(points, finer[side].weights, potential))
        return sides[0], sides[1]


def _first_order(
    kernel: Kernel, own: Side, other: Side, points: Tensor, membership: Tensor
) -> Tensor:
    """u to first order within each cell: a point keeps its centroid's mean partner and slack."""
    partners = kernel.projection(own.points, other, other.points, own.potential)
    offsets = own.potential - kernel.cost.paired(own.points, partners)
    size = block_rows(points.shape[1])
    blocks = zip(points.split(size), membership.split(size), strict=True)
    costs = [kernel.cost.paired(x.double(), partners.index_select(0, cells)) for x, cells in blocks]
    return torch.cat(costs).add_(offsets[membership])
