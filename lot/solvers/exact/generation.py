"""Column generation: solving on a few pairs, and adding those that a pass finds violated."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from lot.solvers.budget import Deadline
from lot.solvers.exact.flows import Flows
from lot.solvers.exact.levels import Level
from lot.solvers.exact.pricing import Pricing
from lot.solvers.exact.programs import Arcs, Highs, Program, Vertex, WarmSimplex, native_simplex

Potentials = tuple[np.ndarray, np.ndarray]


class Round(NamedTuple):
    """Attributes:
    vertex: The program's answer.
    unplaced: The share of the mass that it leaves out.
    proven: Whether its u is the least of c - v over all columns, as found in float64.
    """

    vertex: Vertex
    unplaced: float
    proven: bool = False


@dataclass(frozen=True, kw_only=True)
class ColumnGeneration:
    """How one level of `Exact` is solved.

    Each potential may rise by a *step* in a round. Mass stays unplaced while that is not enough.

    Attributes:
        first_pairs: The best pairs that each point lists at the start.
        later_pairs: Those that it adds in a round.
        kept_pairs: For each point, on average. The pairs with the least slack go.
        min_step: In the cost's spreads. The first step is the usual range of a row's listed slacks.
        growth: The factor on the step after a round that left mass unplaced.
        quick_growth: That factor if few pairs were violated, so that the step alone was too short.
        few_violated: For each point. With fewer, the columns need no pass of their own either.
        dense_pairs: Up to here, the simplex reads the whole matrix of costs.
        dense_slow_pairs: The same for a cost that no fused kernel takes.
        dense_step: The first step then, in spreads. No first step is longer.
        max_step: In spreads. If pairs are forbidden, some mass may have no place at any price.
        max_coarse_step: Its bound on a coarse level, where that is to be expected.
        tolerance: A slack under this many spreads is none.
        rounding: Nor is one under this share of its two potentials.
        dust: A smaller share of unplaced mass is the weights' rounding.
        max_rounds: Of a level.

    Example:
        >>> import lot
        >>> solver = lot.Exact(rounds=ColumnGeneration(dense_pairs=0))
        >>> lot.solve([[0, 0], [1, 0]], [[0, 2], [1, 2]], solver=solver).transport_cost
        4.0
    """

    first_pairs: int = 8
    later_pairs: int = 4
    kept_pairs: int = 10
    min_step: float = 1e-5
    growth: float = 2.5
    quick_growth: float = 8.0
    few_violated: float = 0.02
    dense_pairs: int = 1 << 21
    dense_slow_pairs: int = 1 << 24
    dense_step: float = 4.0
    max_step: float = 1e15
    max_coarse_step: float = 1.0
    tolerance: float = 1e-12
    rounding: float = 1e-12
    dust: float = 1e-12
    max_rounds: int = 500


class LevelSolve:
    """The rounds of one level.

    Args:
        final: Whether the answer must be proven, or is only the next level's start.
        forbids: Whether some costs are infinite.
    """

    def __init__(
        self,
        settings: ColumnGeneration,
        level: Level,
        pricing: Pricing,
        *,
        final: bool,
        forbids: bool,
    ) -> None:
        self.settings, self.level, self.pricing = settings, level, pricing
        self.final, spread = final, pricing.spread
        self.dtype = torch.float32  # Of the passes, until it overlooks many violated pairs.
        self.max_step = spread * (
            settings.max_coarse_step if forbids and not final else settings.max_step
        )
        a, b, native = level.source.masses, level.target.masses, native_simplex()
        self.program: Program = (
            WarmSimplex(
                native, a, b, tolerance=settings.tolerance * spread, rounding=settings.rounding
            )
            if native
            else Highs(a, b, scale=spread)
        )

    def rounds(self, start: Potentials, deadline: Deadline) -> Iterator[Round]:
        """They end with the optimal one, or at the deadline."""
        return (self._on_arcs if self.pricing.matrix is None else self._on_matrix)(*start, deadline)

    def _round(self, vertex: Vertex) -> Round:
        total = int(self.level.source.masses.sum())
        unplaced = (total - int(vertex.flows.masses.sum())) / total
        return Round(vertex, unplaced if unplaced > self.settings.dust else 0.0)

    def _on_matrix(self, u: np.ndarray, v: np.ndarray, deadline: Deadline) -> Iterator[Round]:
        costs = self.pricing.matrix
        assert costs is not None
        step = min(self.settings.dense_step * self.pricing.spread, self.max_step)
        while True:
            found = self._round(self.program.solve(np.concatenate([u, v]) + step, costs, deadline))
            (_, u, v), step = found.vertex, step * self.settings.quick_growth
            if not found.unplaced or step > self.max_step or deadline.passed():
                break
            yield found
        if self.final:
            found = Round(
                found.vertex._replace(u=self.pricing.least(v, torch.float64)),
                found.unplaced,
                proven=True,
            )
        yield found

    def _on_arcs(self, u: np.ndarray, v: np.ndarray, deadline: Deadline) -> Iterator[Round]:
        settings, points = self.settings, sum(self.level.shape)
        with deadline.cutting_passes():
            arcs = self._best(u, v, settings.first_pairs, columns_too=True)
        if deadline.passed():
            return
        u, step = self._centred(u, v, arcs)
        arcs, many = self._merged(arcs, u=u, v=v), True
        for _ in range(settings.max_rounds):
            found = self._round(self.program.solve(np.concatenate([u, v]) + step, arcs, deadline))
            yield found
            (flows, u, v), rising = found.vertex, found.unplaced and step < self.max_step
            with deadline.cutting_passes():
                new = self._best(u, v, settings.later_pairs, columns_too=many or bool(rising))
                violated = int(self._violates(new, u, v).sum())
                if self.final and not (violated or rising):
                    slacks = self.pricing.largest(u, v, torch.float64)
                    new = self._overlooked(u, v, slacks)
                    violated = int(self._violates(new, u, v).sum())
            if deadline.passed():
                return
            if not (violated or rising):
                if self.final:
                    yield Round(Vertex(flows, u - slacks, v), found.unplaced, proven=True)
                return
            many = violated > settings.few_violated * points
            step *= 1 if not rising else settings.growth if many else settings.quick_growth
            if not (self.final or many or rising):
                return
            # A program that starts afresh needs the pairs that carry mass.
            arcs = self._merged(arcs, new, u=u, v=v, needed=flows)

    def _best(self, u: np.ndarray, v: np.ndarray, count: int, *, columns_too: bool) -> Arcs:
        found = self.pricing.best(u, v, count, self.dtype)
        if not columns_too:
            return found
        columns, rows, costs = self.pricing.transposed.best(v, u, count, self.dtype)
        return _joined(found, Arcs(rows, columns, costs))

    def _centred(self, u: np.ndarray, v: np.ndarray, arcs: Arcs) -> tuple[np.ndarray, float]:
        """A u at which the usual row's best pair has no slack, and the first step."""
        slacks = _slacks(arcs, u, v)
        best, worst = np.full(len(u), -np.inf), np.full(len(u), np.inf)
        own = slice(len(u) * min(self.settings.first_pairs, len(v)))  # The rows' own lists.
        np.maximum.at(best, arcs.rows[own], slacks[own])
        np.minimum.at(worst, arcs.rows[own], slacks[own])
        if not (listed := best > -np.inf).any():
            return u, self.pricing.spread
        bounds = self.pricing.spread * np.array([self.settings.min_step, self.settings.dense_step])
        step = min(float(np.median((best - worst)[listed]).clip(*bounds)), self.max_step)
        return u - np.median(best[listed]), step

    def _violates(self, arcs: Arcs, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        terms = np.abs(u[arcs.rows]) + np.abs(v[arcs.columns])
        return _slacks(arcs, u, v) > 2 * (self.program.tolerance + self.settings.rounding * terms)

    def _overlooked(self, u: np.ndarray, v: np.ndarray, slacks: np.ndarray) -> Arcs:
        """The best pairs of the rows whose largest `slacks` a coarser precision has missed."""
        rows = (
            slacks > 2 * (self.program.tolerance + self.settings.rounding * np.abs(u))
        ).nonzero()[0]
        if len(rows) > self.settings.few_violated * len(u):
            self.dtype = torch.float64
        if not len(rows):
            return Arcs(rows, rows, slacks[rows])
        return self.pricing.best(u, v, self.settings.first_pairs, torch.float64, rows=rows)

    def _merged(
        self, *lists: Arcs, u: np.ndarray, v: np.ndarray, needed: Flows | None = None
    ) -> Arcs:
        """Each pair once and by rows: all of the last list, and the best of the one before."""
        *earlier, new = lists
        parts, room = [new], self.settings.kept_pairs * sum(self.level.shape)
        for arcs in earlier:
            if len(arcs.costs) > room:
                arcs = arcs.where((-_slacks(arcs, u, v)).argpartition(room)[:room])
            parts.append(arcs)
        if needed:
            parts.append(self.pricing.arcs(needed.rows, needed.columns))
        arcs = _joined(*parts)
        return arcs.where(np.unique(arcs.rows * len(v) + arcs.columns, return_index=True)[1])


def _slacks(arcs: Arcs, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    return u[arcs.rows] + v[arcs.columns] - arcs.costs


def _joined(*lists: Arcs) -> Arcs:
    return Arcs(*map(np.concatenate, zip(*lists, strict=True)))
