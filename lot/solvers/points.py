"""Solving between the points of two clouds, by sparse models or sweeps, and checking the result."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from lot.geometry.measures import PointCloud
from lot.geometry.problem import Problem
from lot.reductions.kernel import Kernel, Side
from lot.solvers.budget import Deadline
from lot.solvers.certificate import TIGHT_TOLS, is_plainly_right, tightly
from lot.solvers.convergence import Diagnostics, Totals, survey
from lot.solvers.sparse import ENTRIES, Stand, solve_by_models
from lot.solvers.sweeps import MOST_CACHED_PAIRS, SMALL_PAIRS, Swept, anneal, unpriced

Sides = tuple[Side, Side]

AIM = 0.6  # Of the tolerance: a plan that only just meets it would fail a sampled check.
MOST_TIGHT_PAIRS = 1 << 34  # In each step of a tight solve, which is slow.
_MOST_SWEPT_PAIRS = 1 << 34  # Past this, exact sweeps take minutes each.
_MOST_MODELLED_PAIRS = 1 << 40  # Models take a few passes, so they reach further.
_SPARSITY = 16  # A model is only worth building if it lists at most one pair in this many.
_NEAR = 2  # Models need a start that was made at less than this many times epsilon.
_MOST_SWEEPS, _FEWEST_SWEEPS = 2000, 30  # Sweeps that need more have stalled; fewer mend nothing.
_ROUNDING = 1e-3  # Of the tolerance: a smaller error from a sweep may be rounding, so is surveyed.
_POLISHES, _GAP_DOUBT = 2, 100  # More sweeps mend a small doubt; a large one is a gap's.


class Start(NamedTuple):
    """u and v on the clouds, and the two sides of which they are the closed form.

    Sweeps that know the exact marginal error give it in place of a survey.
    """

    u: Tensor
    v: Tensor
    totals: Totals | float
    anchors: Sides

    @property
    def figures(self) -> Diagnostics:
        assert isinstance(self.totals, Totals)
        return Diagnostics.of(self.totals)

    @property
    def doubted(self) -> bool:
        """Whether mass may have failed to cross a gap."""
        return isinstance(self.totals, Totals) and self.totals.cost_doubt > 1


class Journal(Protocol):
    """Keeps the last pass's result, so that a solve that is killed goes on from there."""

    def recall(self) -> Stand | None: ...

    def note(self, stand: Stand) -> None: ...


@dataclass
class PointSolver:
    """`clouds` are the problem's, without the points that have no mass."""

    problem: Problem
    clouds: tuple[PointCloud, PointCloud]
    tol: float
    seed: int
    deadline: Deadline
    journal: Journal | None

    def __post_init__(self) -> None:
        self.kernel, self.pairs = self.problem.kernel, len(self.clouds[0]) * len(self.clouds[1])
        first, second = (unpriced(cloud.points, cloud.weights) for cloud in self.clouds)
        self.unpriced = (first, second)

    @property
    def modelled(self) -> bool:
        return self._models_suit(self.unpriced)

    @property
    def affordable(self) -> bool:
        return self.pairs <= (_MOST_MODELLED_PAIRS if self.modelled else _MOST_SWEPT_PAIRS)

    @cached_property
    def _most_kept_pairs(self) -> int:
        """Sweeps over a kept H are quicker while torch would take long to list its entries."""
        fused = self.kernel.backend(self.clouds[0].points) != "torch"
        return SMALL_PAIRS if fused else MOST_CACHED_PAIRS

    def _models_suit(self, sides: Sides) -> bool:
        n, m = (len(side.points) for side in sides)
        sparse = min(n, m) > _SPARSITY * ENTRIES and n * m > self._most_kept_pairs
        return sparse and self.kernel.regularizer.multiplicative

    def sweep(self, kernel: Kernel, sides: Sides, start: float, tol: float, sweeps: int) -> Swept:
        """Solve from `start` times epsilon, by models if they suit and do not stall."""
        if start < _NEAR and self._models_suit(sides):
            swept = solve_by_models(kernel, sides, tol, self.seed, self.deadline)
            if swept.error <= tol:
                return swept
            sides, start = swept[:2], 1
        return anneal(kernel, *sides, start, tol, sweeps, self.deadline)

    def resumed(self) -> Start | None:
        stand = self.journal.recall() if self.journal else None
        # A note of another size is from the solve between the rows that are not far.
        if stand is None or (len(stand.u), len(stand.v)) != tuple(map(len, self.clouds)):
            return None
        return self.finish(self.unpriced, 1, AIM, stand)

    def finish(self, sides: Sides, start: float, aim: float, stand: Stand | None = None) -> Start:
        """Solve the whole problem from `start` times epsilon; sweeps go to `aim` times `tol`."""
        if start == 1 and self.modelled:
            note = self.journal.note if self.journal else None
            swept = solve_by_models(
                self.kernel, sides, self.tol, self.seed, self.deadline, stand, note
            )
            sides = swept[:2]
            if swept.error <= self.tol or self.deadline.passed() or self.pairs > _MOST_SWEPT_PAIRS:
                return self._polished(self.checked(sides, sides, sums=swept.sums))
        swept = anneal(self.kernel, *sides, start, aim * self.tol, _MOST_SWEEPS, self.deadline)
        sides = swept[:2]
        exact = self.kernel.regularizer.multiplicative and _ROUNDING * self.tol < swept.error
        if exact and swept.error <= self.tol and is_plainly_right(self.kernel, swept, self.clouds):
            return Start(swept.source.potential, swept.target.potential, swept.error, sides)
        return self._polished(self.checked(sides, sides))

    def _polished(self, start: Start) -> Start:
        """Small errors that all lean one way add up in the cost, and a few sweeps remove them."""
        for _ in range(_POLISHES):
            if not 1 < (doubt := start.figures.cost_doubt) < _GAP_DOUBT or self.deadline.passed():
                break
            tol = AIM * start.figures.marginal_error / doubt
            swept = self.sweep(self.kernel, start.anchors, 1, tol, _FEWEST_SWEEPS)
            start = self.checked(swept[:2], swept[:2], sums=swept.sums)
        return start

    def mend(self, start: Start) -> Start:
        """Solve again, tightly and from a wide blur, if mass may have failed to cross a gap."""
        sweeps = MOST_TIGHT_PAIRS // self.pairs
        for tol in TIGHT_TOLS if isinstance(start.totals, Totals) else ():
            error = start.figures.marginal_error
            if (not start.doubted and error <= self.tol) or sweeps < _FEWEST_SWEEPS:
                break
            sides = tightly(self.kernel, *self.unpriced, min(tol, self.tol), sweeps, self.deadline)
            if not sides or self.deadline.passed():
                break
            if (mended := self.checked(sides, sides)).figures.marginal_error <= error:
                start = mended
        return start

    def checked(
        self,
        sides: Sides,
        anchors: Sides,
        give_up_above: float = torch.inf,
        sums: tuple[Tensor, Tensor] | None = None,
    ) -> Start:
        totals = survey(
            self.kernel,
            *sides,
            self.seed,
            give_up_above,
            certify_below=self.tol,
            memo=self.problem.memo,
            known_sums=sums,
        )
        return Start(sides[0].potential, sides[1].potential, totals, anchors)
