"""The chances with which rows visit cells, and a pilot that measures what they do to a sum.

A row of a large plan has its mass in a few cells of the other side. A blurrier plan between the
rows and the cells' centroids says which, and its densities are the chances of a visit.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.randomness import stratified_rows
from lot.geometry.repeatable import totals_by
from lot.reductions.kernel import Kernel, Marginal, Side, Sides
from lot.reductions.partition import PANEL, Partition
from lot.reductions.tiles import spans
from lot.reductions.workers import summed

_PANELS_AT_ONCE = 32  # The pilot's strips then stay in the cache.
_LOG_FACTORS, _BISECTIONS = (-20.0, 12.0), 9  # They find the factor on the chances to 6%.
_LARGE_ADDITION = 8  # In units of the error that is aimed at.
_WORST_ROW = 20  # In those units. One stray row of the pilot must not set the rate for all.
_CERTAIN = 1e6  # As the logarithm of a factor on a chance.


class Chances(NamedTuple):
    """The blurrier plan, and what a pilot found of the visits that it draws.

    A row's chances are its densities in that plan, over the one at a certain rank. So every row
    visits about as many cells, even one in a tail, whose few partners the centroids place poorly.

    Attributes:
        kernel: The plan's rule.
        cells: The centroids, with their potential.
        landmarks: Those among which a row's densities are ranked.
        boosts: The logarithm of a further factor on each cell's chances.
        log_factor: That of the factor on all chances.
        share: Of the pairs, those that are visited.
        error: The mean relative error of a row's sum.
    """

    kernel: Kernel
    cells: Side
    landmarks: Side
    boosts: Tensor
    log_factor: float
    share: float
    error: float


def row_levels(wide: Kernel, x: Tensor, u: Tensor, landmarks: Side, *, rank: int) -> Tensor:
    """The potential that leaves each row no slack at the landmark of that rank. u is near it."""
    rank = min(rank, len(landmarks.points))
    return u - wide.pairs(x, u, landmarks).ranked(rank, wide.scale)[0][:, -1].double() / wide.scale


class VisitPilot:
    """Some rows' true masses in each cell, against which any chances can be tried."""

    def __init__(
        self,
        kernel: Kernel,
        sides: Sides,
        partition: Partition,
        generator: torch.Generator,
        *,
        asked: Tensor | None,
        rows: int,
        rows_per_cell: int,
    ) -> None:
        self.partition = partition
        # A relaxed plan is the balanced one between its own marginals.
        source = _with_own_mass(kernel, sides[0])
        target = _with_own_mass(kernel.transposed(), sides[1])
        self.kernel = replace(kernel, row_marginal=Marginal(), column_marginal=Marginal())
        count, membership = len(partition.centroids), partition.membership.cpu()
        self.cell_masses = totals_by(membership, target.weights.cpu(), count).to(target.weights)
        self.widths = (partition.starts.diff() / len(target.points)).to(target.weights).float()
        # What is heavier than usual puts more noise into the other side's sums.
        self.row_boosts = (source.weights * len(source.points)).clamp_min(1).log()
        usual = membership.bincount().to(target.weights) / len(target.points)
        self.cell_boosts = (self.cell_masses / usual).clamp_min(1).log()
        self.shuffled = torch.randperm(count, generator=generator).to(self.widths.device)
        self.sample = _drawn_rows(source, rows_per_cell * count, generator)
        source = source if asked is None else source.rows(asked)
        self.rows = _drawn_rows(source, rows, generator)
        self.masses = self._masses(target)

    def always_visit(self, columns: Tensor) -> None:
        cells = self.partition.membership[columns]
        self.cell_masses[cells], self.cell_boosts[cells] = 0, _CERTAIN
        self.cell_masses /= self.cell_masses.sum()
        self.shuffled = self.shuffled[self.cell_masses[self.shuffled] > 0]

    def _masses(self, target: Side) -> Tensor:
        """(pilot rows, cells): each row's shares of its mass."""
        kernel, partition, (x, _, u) = self.kernel, self.partition, self.rows
        u = kernel.balance(x, target, u)[0]
        ordered = target.rows(partition.order)
        ordered = kernel.folded(ordered._replace(weights=ordered.weights * partition.real))
        panels = u.new_zeros(len(x), len(ordered.points) // PANEL, dtype=torch.float32)
        for span in spans(0, panels.shape[1], _PANELS_AT_ONCE):
            part = ordered.rows(slice(span.start * PANEL, span.stop * PANEL))
            for rows, _, strip in kernel.densities(x, u, part, whole_rows=True):
                panels[rows, span] = strip.unflatten(1, (-1, PANEL)).sum(2).float()
        cells = torch.repeat_interleave(partition.starts.diff() // PANEL)
        masses = torch.zeros(len(x), len(self.widths)).index_add_(1, cells, summed(panels).cpu())
        return (masses / masses.sum(1, keepdim=True)).to(x.device)

    def chances(
        self, widening: float, *, error: float, drawn: bool, share: float, rank: int, sweeps: int
    ) -> Chances:
        """Those of the plan at that times epsilon, with the least factor that keeps the error.

        About that `share` of the pairs is expected to be visited.
        """
        wide = replace(self.kernel.widened(widening), dtype=torch.float32, block=None)
        sample, centroids, v = self.sample, self.partition.centroids, None
        for _ in range(sweeps):
            if v is not None:
                cells = Side(centroids, self.cell_masses, v)
                sample = sample.with_potential(
                    wide.balance(sample.points, cells, sample.potential)[0]
                )
            v = wide.transposed().balance(centroids, sample, v)[0]
        assert v is not None
        cells, (x, _, u) = Side(centroids, self.cell_masses, v), self.rows
        # About half of a row's visits are certain.
        landmarks = cells.rows(self.shuffled[: math.ceil(2 * rank / share)])
        levels = row_levels(wide, x, u, landmarks, rank=rank)
        slack = levels[:, None] + v - wide.cost.matrix(x.double(), centroids.double())
        logs = (slack / wide.epsilon + self.cell_boosts).float()
        low, high = _LOG_FACTORS
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            enough = self._error(logs + middle, aim=error, drawn=drawn)[0] <= error
            low, high = (low, middle) if enough else (middle, high)
        found, share = self._error(logs + high, aim=error, drawn=drawn)
        return Chances(wide, cells, landmarks, self.cell_boosts, high, share, found)

    def _error(self, log_chances: Tensor, *, aim: float, drawn: bool) -> tuple[float, float]:
        """The mean error of a row's sum, and the share of the pairs that is visited."""
        masses = self.masses
        if not drawn:
            visited = (log_chances > -math.log(2)).float()
            missed = (masses * (1 - visited)).sum(1).clamp_max(_WORST_ROW * aim)
            return float(missed.mean()), float((visited @ self.widths).mean())
        chances = log_chances.clamp(-40, 0).exp_()
        found = masses / chances  # What a visit adds.
        missed = masses * (1 - chances)
        # Small additions make a normal error. A large one is rare, so its mass is mostly missing.
        large = found > _LARGE_ADDITION * aim
        variances, lost = found.mul_(missed).mul_(~large).sum(1), missed.mul_(large).sum(1)
        errors = ((variances * (2 / math.pi)).sqrt() + lost).clamp_max(_WORST_ROW * aim)
        return float(errors.mean()), float((chances @ self.widths).mean())


def _with_own_mass(kernel: Kernel, side: Side) -> Side:
    """The side, weighted by the marginal that its potential asks for."""
    logs = side.weights.log() - side.potential / kernel.row_marginal.penalty
    return Side(side.points, logs.softmax(0), kernel.levelled(side.potential)[0])


def _drawn_rows(side: Side, count: int, generator: torch.Generator) -> Side:
    rows, weights = stratified_rows(side.weights, side.weights, count, generator)
    return side.rows(rows)._replace(weights=weights)
