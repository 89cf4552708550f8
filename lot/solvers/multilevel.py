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
from lot.networks.potentials import AnchoredPotential, Potential, VectorPotential
from lot.reductions.kernel import Kernel, Side
from lot.solvers.budget import Deadline
from lot.solvers.certificate import TIGHT_TOLS, is_plainly_right, tightly
from lot.solvers.convergence import Diagnostics, Totals, survey
from lot.solvers.quantize import Cells, cells_of
from lot.solvers.sweeps import anneal, solve_by_sweeps, unpriced

_SMALL_PAIRS, _TINY_PAIRS = 1 << 22, 1 << 19  # Such a problem is its own coarse problem.
_SMALL_MARGIN, _TINY_MARGIN = 10, 30  # It is so cheap that it is over-solved; a tiny one more so.
_MOST_SWEPT_PAIRS = 1 << 34  # Past this, exact sweeps take minutes each.
_FIRST_CELLS, _GROWTH = 48, 3  # A level then costs about ten times the one before.
_MOST_CELLS = 36_000  # More cells cost as much as sweeps over many points do.
_CELLS_ADVANTAGE = 8  # Cells are only worth it while they have this many times fewer pairs.
_SMALL_SKETCH, _LARGE_SKETCH, _PER_CELL = 1 << 15, 1 << 19, 8  # A cut needs several points.
_MOST_SWEEPS, _LEVEL_SWEEPS = 2000, 300  # Sweeps that need more have stalled.
_AIM = 0.6  # Of the tolerance: a plan that only just meets it would fail a sampled check.
_LEVEL_AIM = 1 / 8  # Of the tolerance: a level leaves nearly all of it to its extension.
_ROUNDING = 1e-3  # Of the tolerance: a smaller error from a sweep may be rounding, so is surveyed.
_MOST_MENDING_PAIRS, _FEWEST_SWEEPS = 1 << 34, 30  # In each step of a tight solve, which is slow.
_POLISHES, _GAP_DOUBT = 2, 100  # More sweeps mend a small doubt; a large one is a gap's.
_FINEST_TOL = 1e-3  # With no tolerance given, the start stops here.


class Start(NamedTuple):
    """u and v on the clouds, and the two sides of which they are the closed form.

    Sweeps that know the exact marginal error give it in place of a survey.
    """

    u: Tensor
    v: Tensor
    totals: Totals | float
    anchors: tuple[Side, Side]

    @property
    def figures(self) -> Diagnostics:
        assert isinstance(self.totals, Totals)
        return Diagnostics.of(self.totals)


class _Level(NamedTuple):
    """Both sides' cells with their potentials, solved at `widening` times epsilon."""

    cells: tuple[Cells, Cells]
    sides: tuple[Side, Side]
    widening: float


@torch.no_grad()
def coarse_start(problem: Problem, tol: float, seed: int, deadline: Deadline) -> Start:
    """Potentials on the whole supports of `problem`, within `tol` if the deadline allows."""
    clouds = [measure.reference for measure in problem.measures]
    # Points without mass take no part; they are priced when the plan is final.
    source, target = (one if one.weights.all() else one.subset(one.weights > 0) for one in clouds)
    ladder = _Ladder(problem, (source, target), tol or _FINEST_TOL, seed, deadline)
    start = ladder.mend(ladder.climb())
    u, v = (
        values.new_zeros(len(cloud)).masked_scatter_(cloud.weights > 0, values)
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
    problem: Problem
    clouds: tuple[PointCloud, PointCloud]
    tol: float
    seed: int
    deadline: Deadline
    careful: bool = False  #: Set once the cost is in doubt; levels are then solved tightly.

    def __post_init__(self) -> None:
        self.kernel, self.pairs = self.problem.kernel, len(self.clouds[0]) * len(self.clouds[1])
        # A far row only finds its partners from a blur as wide as the costs between them differ.
        stretch = (
            (float(one.squared_radii.max()) / (one.core.variance or math.inf)) ** 0.5
            for one in self.clouds
            if one.core is not one
        )
        self.easy = self.problem.easy_widening * max(1.0, math.prod(stretch))

    def climb(self) -> Start:
        few = self.pairs <= _SMALL_PAIRS or min(map(len, self.clouds)) <= _FIRST_CELLS
        if few or self.kernel.forbids:
            first, second = (unpriced(cloud.points, cloud.weights) for cloud in self.clouds)
            margin = _TINY_MARGIN if self.pairs <= _TINY_PAIRS else _SMALL_MARGIN
            return self._finish((first, second), self.easy, 1 / margin if few else _AIM)

        quantizers = [cells_of(cloud, self.seed, _SMALL_SKETCH) for cloud in self.clouds]
        count = _FIRST_CELLS
        cells = (quantizers[0](count), quantizers[1](count))
        first, second = (unpriced(part.points, part.weights) for part in cells)
        level = self._solve(cells, (first, second), self.easy)
        while True:
            count *= _GROWTH
            spent = count > _MOST_CELLS or count**2 * _CELLS_ADVANTAGE > self.pairs
            if self.pairs <= _MOST_SWEPT_PAIRS and spent:
                return self._finish(self._extend(level, self.clouds), level.widening, _AIM)
            if count > _MOST_CELLS or self.deadline.passed():
                return self._checked(self._extend(level, self.clouds), level.sides)
            if count // _GROWTH <= _SMALL_SKETCH // _PER_CELL < count:
                quantizers = [cells_of(cloud, self.seed, _LARGE_SKETCH) for cloud in self.clouds]
            cells = (quantizers[0](count), quantizers[1](count))
            sides = self._extend(level, cells)
            # The finer cells stand in for the points, so a hopeless level costs no full pass.
            totals = level.widening == 1 and survey(self.kernel, *sides, self.seed, self.tol)
            if totals and Diagnostics.of(totals).marginal_error <= _AIM * self.tol:
                start = self._checked(self._extend(level, self.clouds), level.sides, self.tol)
                if start.figures.within(self.tol):
                    return start
                self.careful |= start.figures.cost_doubt > 1
            level = self._solve(cells, sides, level.widening)

    def _solve(self, cells: tuple[Cells, Cells], sides: tuple[Side, Side], start: float) -> _Level:
        # Below the cells' own size, a smaller epsilon only slows the sweeps.
        coarseness = (cells[0].lost_variance * cells[1].lost_variance) ** 0.5
        widening = coarseness * self.problem.easy_widening / 2
        widening = 1.0 if widening < 2 else widening
        kernel, tol = self.kernel.widened(widening), _LEVEL_AIM * self.tol
        sweeps = _MOST_MENDING_PAIRS // (len(sides[0].points) * len(sides[1].points))
        careful = self.careful and sweeps >= _LEVEL_SWEEPS
        if careful and (tight := tightly(kernel, *sides, TIGHT_TOLS[0], sweeps, self.deadline)):
            return _Level(cells, tight, widening)
        tol = tol * _LEVEL_AIM if self.careful else tol
        swept = anneal(kernel, *sides, start / widening, tol, _LEVEL_SWEEPS, self.deadline)
        return _Level(cells, swept[:2], widening)

    def _extend(self, level: _Level, finer: tuple[Cells | PointCloud, ...]) -> tuple[Side, Side]:
        kernel, sides = self.kernel.widened(level.widening), []
        for side, rule in enumerate((kernel, kernel.transposed())):
            own, other = level.sides[side], level.sides[1 - side]
            points, members, guess = finer[side].points, level.cells[side].membership, None
            if finer is self.clouds and members is not None:
                guess = _extrapolate(rule, own, other, points, members)
            potential, _ = rule.balance(points, other, guess, self.tol / 2)
            sides.append(Side(points, finer[side].weights, potential))
        return sides[0], sides[1]

    def _finish(self, sides: tuple[Side, Side], widening: float, aim: float) -> Start:
        swept = anneal(self.kernel, *sides, widening, aim * self.tol, _MOST_SWEEPS, self.deadline)
        sides = swept[:2]
        exact = self.kernel.regularizer.multiplicative and _ROUNDING * self.tol < swept.error
        if exact and swept.error <= self.tol and is_plainly_right(self.kernel, swept):
            return Start(swept.source.potential, swept.target.potential, swept.error, sides)
        start = self._checked(sides, sides)
        # Small errors that all lean one way add up in the cost, and a few more sweeps remove them.
        for _ in range(_POLISHES):
            if not 1 < (doubt := start.figures.cost_doubt) < _GAP_DOUBT or self.deadline.passed():
                break
            tol = _AIM * start.figures.marginal_error / doubt
            swept = solve_by_sweeps(self.kernel, *start.anchors, tol, _FEWEST_SWEEPS, self.deadline)
            start = self._checked(swept[:2], swept[:2])
        return start

    def mend(self, start: Start) -> Start:
        """Solve again, tightly and from a wide blur, if mass may have failed to cross a gap."""
        sweeps = _MOST_MENDING_PAIRS // self.pairs
        source, target = (unpriced(cloud.points, cloud.weights) for cloud in self.clouds)
        for tol in TIGHT_TOLS if isinstance(start.totals, Totals) else ():
            error = start.figures.marginal_error
            if (start.figures.cost_doubt <= 1 and error <= self.tol) or sweeps < _FEWEST_SWEEPS:
                break
            sides = tightly(self.kernel, source, target, min(tol, self.tol), sweeps, self.deadline)
            if not sides or self.deadline.passed():
                break
            if (mended := self._checked(sides, sides)).figures.marginal_error <= error:
                start = mended
        return start

    def _checked(
        self, sides: tuple[Side, Side], anchors: tuple[Side, Side], give_up_above: float = torch.inf
    ) -> Start:
        memo = self.problem.memo
        totals = survey(
            self.kernel, *sides, self.seed, give_up_above, certify_below=self.tol, memo=memo
        )
        return Start(sides[0].potential, sides[1].potential, totals, anchors)


def _extrapolate(kernel: Kernel, own: Side, other: Side, points: Tensor, members: Tensor) -> Tensor:
    """u to first order within each cell: a point keeps its centroid's mean partner and slack."""
    partners = kernel.projection(own.points, other, other.points, own.potential)
    offsets = own.potential - kernel.cost.paired(own.points, partners)
    size = block_rows(points.shape[1])
    blocks = zip(points.split(size), members.split(size), strict=True)
    costs = [kernel.cost.paired(x.double(), partners.index_select(0, cells)) for x, cells in blocks]
    return torch.cat(costs).add_(offsets[members])
