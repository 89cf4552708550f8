"""The coarse-problem warm start for two point clouds.

Solve between a few centroids a side and extend both potentials by their closed form. Cells are
refined until the extension passes a check; the last level, if affordable, is the problem itself.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.measures import PointCloud, block_rows
from lot.geometry.problem import Problem
from lot.geometry.randomness import stream
from lot.networks.potentials import AnchoredPotential, Potential, VectorPotential
from lot.reductions.kernel import Kernel, Side
from lot.solvers.budget import Deadline
from lot.solvers.certificate import TIGHT_TOLS, tightly
from lot.solvers.convergence import Diagnostics, survey
from lot.solvers.far_rows import with_far_rows
from lot.solvers.options import with_precision
from lot.solvers.points import AIM, MOST_TIGHT_PAIRS, Journal, PointSolver, Sides, Start
from lot.solvers.quantize import Cells, cells_of
from lot.solvers.sparse import random_part
from lot.solvers.sweeps import SMALL_PAIRS, unpriced

_SMALL_MARGIN = 10  # A small problem is its own coarse one, and so cheap that it is over-solved.
_TINY_PAIRS, _TINY_MARGIN = 1 << 19, 30  # A tiny one is even more so.
_FEWEST_STAND_INS = 2048  # Once the next level would have more cells, they are enough for a start.
_HOPELESS = 0.008  # Cells that stay coarser than this neither pass a check nor spare a pass.
_COARSE = 0.02  # Past this, the points' own start is better than the centroids'.
_FIRST_CELLS, _GROWTH = 48, 3  # A level then costs about ten times the one before.
_MOST_CELLS = 36_000  # More cells cost as much as sweeps over many points do.
_CELLS_ADVANTAGE = 8  # Cells are only worth it while they have this many times fewer pairs.
_SMALL_SKETCH, _LARGE_SKETCH, _PER_CELL = 1 << 15, 1 << 19, 8  # A cut needs several points.
_LEVEL_SWEEPS = 300  # A level that needs more has stalled.
_LEVEL_AIM = 1 / 8  # Of the tolerance: a level leaves nearly all of it to its extension.
_FINEST_TOL = 1e-3  # With no tolerance given, the start stops here.


class _Level(NamedTuple):
    """Both sides' cells with their potentials, solved at `widening` times epsilon."""

    cells: tuple[Cells, Cells]
    sides: Sides
    widening: float
    coarseness: float  #: The cells' size against the blur's.


def _coarseness_ahead(earlier: _Level, level: _Level, growth: float) -> float:
    """With `growth` times the cells, if they go on shrinking as they have."""
    shrinking = level.coarseness / earlier.coarseness if earlier.coarseness else 0
    return level.coarseness * shrinking ** math.log(max(growth, 1), _GROWTH)


@torch.no_grad()
def coarse_start(
    problem: Problem, tol: float, seed: int, deadline: Deadline, journal: Journal | None = None
) -> Start:
    """Potentials on the whole supports of `problem`, within `tol` if the deadline allows."""
    clouds = [measure.reference for measure in problem.measures]
    # Points without mass take no part; they are priced when the plan is final.
    source, target = (
        one if one.uniform or one.weights.all() else one.subset(one.weights > 0) for one in clouds
    )
    points = PointSolver(problem, (source, target), tol or _FINEST_TOL, seed, deadline, journal)
    start = points.mend(points.resumed() or _Ladder(points).solve())
    u, v = (
        values
        if len(values) == len(cloud)
        else values.new_zeros(len(cloud)).masked_scatter_(cloud.weights > 0, values)
        for values, cloud in zip(start[:2], clouds, strict=True)
    )
    return start._replace(u=u, v=v)


def coarse_potentials(
    problem: Problem, tol: float, seed: int, deadline: Deadline
) -> tuple[Potential, Potential]:
    """The same for continuous measures, through draws that the check of the result will not use."""
    source, target = (one.cloud(seed, "coarse", side) for side, one in enumerate(problem.measures))
    start = coarse_start(replace(problem, source=source, target=target), tol / 2, seed, deadline)

    def potential(view: Problem, values: Tensor, anchors: Side) -> Potential:
        discrete = isinstance(view.source, PointCloud)
        return VectorPotential(values) if discrete else AnchoredPotential(view.kernel, anchors)

    u, v = map(potential, (problem, problem.reversed()), start[:2], start.anchors[::-1])
    return u, v


@dataclass
class _Ladder:
    points: PointSolver
    careful: bool = False  #: Set once the cost is in doubt; levels are then solved tightly.

    def __post_init__(self) -> None:
        points = self.points
        self.kernel, self.clouds, self.tol = points.kernel, points.clouds, points.tol
        # A far row only finds its partners from a blur as wide as the costs between them differ.
        stretch = (
            (float(one.squared_radii.max()) / (one.core.variance or math.inf)) ** 0.5
            for one in self.clouds
            if self.kernel.cost.geometric and one.core is not one
        )
        self.easy = points.problem.easy_widening * max(1.0, math.prod(stretch))

    def solve(self) -> Start:
        points = self.points
        few = points.pairs <= SMALL_PAIRS or min(map(len, self.clouds)) <= _FIRST_CELLS
        if few or not self.kernel.merges:
            margin = _TINY_MARGIN if points.pairs <= _TINY_PAIRS else _SMALL_MARGIN
            return points.finish(points.unpriced, self.easy, 1 / margin if few else AIM)
        start = self._around_far_rows() or self._climb()
        if start.doubted and not self.careful and not points.deadline.passed():
            self.careful = True
            if (again := self._climb()).figures.marginal_error <= self.tol:
                return again
        return start

    def _around_far_rows(self) -> Start | None:
        """Solve between the other rows, as quickly as if there were none, and then add them."""
        points, (source, target) = self.points, (cloud.core for cloud in self.clouds)
        if (source, target) == self.clouds or not self.kernel.balanced:
            return None
        problem = with_precision(replace(points.problem, source=source, target=target), self.tol)
        u, v, *_ = coarse_start(
            problem, AIM * self.tol, points.seed, points.deadline, points.journal
        )
        if not (sides := with_far_rows(self.kernel, self.clouds, (u, v), points.deadline)):
            return None
        start = points.checked(sides, sides)
        if start.figures.within(self.tol) or not points.affordable or points.deadline.passed():
            return start
        return points.finish(sides, 1, AIM)

    def _climb(self) -> Start:
        points = self.points
        quantizers = [cells_of(cloud, points.seed, _SMALL_SKETCH) for cloud in self.clouds]
        count, modelled = _FIRST_CELLS, points.modelled
        most_cells = min(_MOST_CELLS, math.sqrt(points.pairs / _CELLS_ADVANTAGE))
        cells = (quantizers[0](count), quantizers[1](count))
        first, second = (unpriced(part.points, part.weights) for part in cells)
        earlier = level = self._solve(cells, (first, second), self.easy)
        while True:
            count *= _GROWTH
            spent = count > most_cells
            if modelled and count > _FEWEST_STAND_INS:
                spent |= _coarseness_ahead(earlier, level, most_cells * _GROWTH / count) > _HOPELESS
            if points.affordable and spent and modelled:
                return points.finish(self._sharp_start(level), 1, AIM)
            if points.affordable and spent:
                return points.finish(self._extend(level, self.clouds), level.widening, AIM)
            if count > _MOST_CELLS or points.deadline.passed():
                return points.checked(self._extend(level, self.clouds), level.sides)
            if count // _GROWTH <= _SMALL_SKETCH // _PER_CELL < count:
                quantizers = [cells_of(cloud, points.seed, _LARGE_SKETCH) for cloud in self.clouds]
            cells = (quantizers[0](count), quantizers[1](count))
            sides = self._extend(level, cells)
            # The finer cells stand in for the points, so a hopeless level costs no full pass.
            totals = level.widening == 1 and survey(self.kernel, *sides, points.seed, self.tol)
            if totals and Diagnostics.of(totals).marginal_error <= AIM * self.tol:
                start = points.checked(self._extend(level, self.clouds), level.sides, self.tol)
                if start.figures.within(self.tol):
                    return start
                self.careful |= start.doubted
            earlier, level = level, self._solve(cells, sides, level.widening)

    def _sharp_start(self, level: _Level) -> Sides:
        """Potentials on the points at the problem's own epsilon, however wide the level's is."""
        if level.coarseness < _COARSE:
            return self._extend(level, self.clouds)
        # Centroids lie inside their cloud. A member of each cell does not, and has its exact mass.
        generator = stream(self.points.seed, "members")
        cells = [
            one.members(cloud, generator)
            for one, cloud in zip(level.cells, self.clouds, strict=True)
        ]
        members = self._solve(
            (cells[0], cells[1]), self._extend(level, tuple(cells)), level.widening
        )
        source, target = self._extend(members, self.clouds)
        # Few partners leave both potentials too high, most of all where points are sparse. Their
        # closed forms against each other are too low by about as much.
        u = self.kernel.balance(source.points, random_part(target, generator), source.potential)[0]
        reverse, rows = self.kernel.transposed(), random_part(source, generator)
        v = reverse.balance(target.points, rows, target.potential)[0]
        return (
            source._replace(potential=(source.potential + u) / 2),
            target._replace(potential=(target.potential + v) / 2),
        )

    def _solve(self, cells: tuple[Cells, Cells], sides: Sides, start: float) -> _Level:
        # Below the cells' own size, a smaller epsilon only slows the sweeps.
        coarseness = (cells[0].lost_variance * cells[1].lost_variance) ** 0.5
        coarseness *= self.points.problem.easy_widening / 2
        widening = 1.0 if coarseness < 2 else coarseness
        kernel, tol = self.kernel.widened(widening), _LEVEL_AIM * self.tol
        sweeps = MOST_TIGHT_PAIRS // (len(sides[0].points) * len(sides[1].points))
        careful, until = self.careful and sweeps >= _LEVEL_SWEEPS, self.points.deadline
        if careful and (tight := tightly(kernel, *sides, TIGHT_TOLS[0], sweeps, until)):
            return _Level(cells, tight, widening, coarseness)
        tol = tol * _LEVEL_AIM if self.careful else tol
        swept = self.points.sweep(kernel, sides, start / widening, tol, _LEVEL_SWEEPS)
        return _Level(cells, swept[:2], widening, coarseness)

    def _extend(self, level: _Level, finer: tuple[Cells | PointCloud, ...]) -> Sides:
        kernel, sides = self.kernel.widened(level.widening), []
        for side, rule in enumerate((kernel, kernel.transposed())):
            own, other = level.sides[side], level.sides[1 - side]
            points, members, guess = finer[side].points, level.cells[side].membership, None
            if finer is self.clouds and members is not None:
                guess = _extrapolate(rule, own, other, points, members)
            potential, _ = rule.balance(points, other, guess, self.tol / 2)
            sides.append(Side(points, finer[side].weights, potential))
        return sides[0], sides[1]


def _extrapolate(kernel: Kernel, own: Side, other: Side, points: Tensor, members: Tensor) -> Tensor:
    """u to first order within each cell: a point keeps its centroid's mean partner and slack."""
    partners = kernel.projection(own.points, other, other.points, own.potential)
    offsets = own.potential - kernel.cost.paired(own.points, partners)
    size = block_rows(points.shape[1])
    blocks = zip(points.split(size), members.split(size), strict=True)
    costs = [kernel.cost.paired(x.double(), partners.index_select(0, cells)) for x, cells in blocks]
    return torch.cat(costs).add_(offsets[members])
