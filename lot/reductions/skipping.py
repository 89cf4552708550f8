"""Choosing which pairs a pass may skip, and measuring what that does to its sums.

A row of a large plan has its mass in a few cells of the other side. A blurrier plan between the
rows and the cells' centroids says which, and its densities are the chances of a visit.
"""

import logging
import math
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lot.geometry.randomness import stratified_rows
from lot.geometry.regularizers import Entropy
from lot.geometry.repeatable import totals_by
from lot.geometry.validation import require_field_types
from lot.reductions import meter
from lot.reductions.kernel import Kernel, Marginal, Side, Sides
from lot.reductions.partition import PANEL, Cut, Partition, Partitioner
from lot.reductions.precision import full_precision
from lot.reductions.sums import HALF_KEY, random_keys
from lot.reductions.tiles import Pairs, spans
from lot.reductions.visits import Route, VisitedPairs
from lot.reductions.workers import summed

_PANELS_AT_ONCE = 32  # The pilot's strips then stay in the cache.
_LOG_FACTORS, _BISECTIONS = (-20.0, 12.0), 9  # They find the factor on the chances to 6%.
_LARGE_ADDITION = 8  # In units of the error that is aimed at.
_WORST_ROW = 20  # In those units. One stray row of the pilot must not set the rate for all.
_CERTAIN = 1e6  # As the logarithm of a factor on a chance.
_log = logging.getLogger("lot")


def fields_of(kernel: Kernel) -> dict[str, Any]:
    return {one.name: getattr(kernel, one.name) for one in fields(Kernel)}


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


def _levels(wide: Kernel, x: Tensor, u: Tensor, landmarks: Side, *, rank: int) -> Tensor:
    """The potential that leaves each row no slack at the landmark of that rank. u is near it."""
    rank = min(rank, len(landmarks.points))
    return u - wide.pairs(x, u, landmarks).ranked(rank, wide.scale)[0][:, -1].double() / wide.scale


@dataclass(frozen=True)
class SkippingKernel(Kernel):
    """Skips pairs, in passes of many rows against the very points of its partition.

    Attributes:
        source: The rows for which `boosts` holds.
        boosts: The logarithm of a factor on each of those rows' chances.
        drawn: Whether visits are drawn and compensated, or are those whose chance is over a half.
        seed: Draws them.
        settings: What made it.
    """

    partition: Partition = field(kw_only=True)
    chances: Chances = field(kw_only=True)
    source: Tensor = field(kw_only=True)
    boosts: Tensor = field(kw_only=True)
    drawn: bool = field(kw_only=True)
    seed: int = field(kw_only=True)
    settings: "Skipping" = field(kw_only=True)

    @property
    def whole(self) -> Kernel:
        """The same rule, for passes over all pairs."""
        return Kernel(**fields_of(self))

    @property
    def mended_share(self) -> float:
        """Of the rows, how many may be summed again over all pairs."""
        return self.settings.mending * self.chances.share

    def pairs(self, x: Tensor, u: Tensor, partners: Side) -> Pairs:
        if partners.points is not self.partition.of or len(x) < self.settings.min_rows:
            return super().pairs(x, u, partners)
        wide, cells, landmarks, boosts, log_factor, share, _ = self.chances
        with meter.silenced():
            levels = _levels(wide, x, u, landmarks, rank=self.settings.rank)
        levels += wide.epsilon * (log_factor + (self.boosts if x is self.source else 0))
        generator = torch.Generator().manual_seed(self.seed)
        keys = (random_keys(len(x), generator), random_keys(len(boosts), generator))
        if not self.drawn:
            keys = (keys[0].fill_(HALF_KEY), keys[1].fill_(1))
        route = Route(
            self.partition,
            u=levels,
            v=cells.potential + wide.epsilon * boosts,
            epsilon=wide.epsilon,
            keys=(keys[0].to(x.device), keys[1].to(x.device)),
            compensated=self.drawn,
            share=share,
        )
        y, _, v = partners
        return VisitedPairs(self.cost, x, y, u, v, self.dtype, self.block, route=route)

    def expectation(
        self, x: Tensor, u: Tensor, partners: Side, values: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A row whose sum is far from the usual may have missed a heavy pair, so it is redone."""
        sums, means = super().expectation(x, u, partners, values)
        count = math.ceil(self.mended_share * len(x))
        gaps, rows = (sums / sums.median()).log().abs().topk(count)
        if len(rows := rows[gaps > -math.log(self.settings.least_sum)]):
            sums[rows], means[rows] = self.whole.expectation(x[rows], u[rows], partners, values)
        return sums, means

    # A row comes to these two when its sum was of no use, perhaps as it had visited nothing.

    def projection(
        self, x: Tensor, partners: Side, values: Tensor, guess: Tensor | None = None
    ) -> Tensor:
        return self.whole.projection(x, partners, values, guess)

    def _balance_exactly(
        self, x: Tensor, partners: Side, guess: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        if guess is None:
            return self.whole.balance(x, partners)
        return super()._balance_exactly(x, partners, guess)


@dataclass(frozen=True, kw_only=True)
class Skipping:
    """When, and how, a pass over an entropic plan visits only the pairs that carry its mass.

    Attributes:
        min_pairs: A smaller pass visits all pairs, as choosing would cost more than it saves.
        min_points: So does one with fewer on either side.
        max_share: And so does one that would have to visit more than this share of them.
        widenings: The factors on epsilon that are tried for the blurrier plan, while each does
            better than the last.
        usual_share: The share of the pairs that is expected to be visited, before that is known.
        rank: A row's chances are measured against its density at this rank among some cells.
        rows_per_cell: That plan is balanced on a sample of so many rows for each cell.
        sweeps: With this many sweeps.
        pilot_rows: So many rows are summed over all pairs, to see what skipping does to a sum.
        min_rows: A pass of fewer rows visits all their pairs.
        far_share: In a solver's pass, this share of the columns, which lie furthest from their
            cells' centres, choose their own visits.
        far_error: Their sums may have this many times the error.
        corner_share: They meet every one of this share of the rows, which lie furthest likewise.
        mending: The rows whose sums seem furthest off are then summed over all pairs, at up to this
            share of the pass's cost. A row in a tail may have its mass on one pair that was missed.
        least_sum: A row seems off if its sum is under this share of its mass.
        cells: What cuts the columns into cells.

    Example:
        >>> import lot
        >>> every_pair = lot.SparseSinkhorn(skipping=Skipping(max_share=0.0))
        >>> lot.solve([0, 1, 5], [2, 3], solver=every_pair).converged
        True
    """

    min_pairs: int = 1 << 32
    min_points: int = 8192
    max_share: float = 0.35
    widenings: tuple[float, ...] = (1.6, 5.0, 15.0, 50.0, 150.0)
    usual_share: float = 1 / 16
    rank: int = 8
    rows_per_cell: int = 8
    sweeps: int = 3
    pilot_rows: int = 256
    min_rows: int = 2048
    far_share: float = 0.12
    far_error: float = 2.0
    corner_share: float = 0.06
    mending: float = 0.05
    least_sum: float = 0.75
    cells: Partitioner = Partitioner()

    def __post_init__(self) -> None:
        require_field_types(self)

    def applies(self, kernel: Kernel, sides: Sides) -> bool:
        n, m = (len(side.points) for side in sides)
        large = n * m >= self.min_pairs and min(n, m) >= self.min_points and self.max_share > 0
        return large and kernel.merges and type(kernel.regularizer) is Entropy

    @torch.no_grad()
    @full_precision()
    def cut(self, kernel: Kernel, sides: Sides, generator: torch.Generator) -> Cut:
        """The target's cells."""
        with meter.silenced():
            return self.cells.cut(kernel.cost, sides[0].points, sides[1].points, generator)

    def for_pass(
        self,
        kernel: Kernel,
        sides: Sides,
        *,
        error: float,
        generator: torch.Generator,
        drawn: bool = True,
    ) -> Kernel:
        """`kernel`, with a partition of its own.

        If visits are not `drawn`, single pairs are wanted. Every row then meets the far columns,
        whose heavy pairs no centroid shows.
        """
        if not (error and self.applies(kernel, sides)):
            return kernel
        cut, unmissable = self.cut(kernel, sides, generator), None
        if not drawn:
            cut = cut.pooling(unmissable := cut.remotest(self.far_share))
        partition = cut.laid_out(sides[1].points)
        return self.kernel(
            kernel,
            sides,
            partition,
            error=error,
            generator=generator,
            drawn=drawn,
            unmissable=unmissable,
        )

    @torch.no_grad()
    @full_precision()
    def kernel(
        self,
        kernel: Kernel,
        sides: Sides,
        partition: Partition,
        *,
        error: float,
        generator: torch.Generator,
        drawn: bool = True,
        unmissable: Tensor | None = None,
        asked: Tensor | None = None,
    ) -> Kernel:
        """A kernel whose row sums have that mean relative error; this one if too few are skipped.

        Unless its visits are `drawn`, that error is all mass that is left out. Every row visits the
        cells of any `unmissable` columns. If only some rows will be `asked` for, it is their error.
        """
        with meter.silenced():
            pilot = _Pilot(self, kernel, sides, partition, generator, asked=asked)
            if unmissable is not None:
                pilot.always_visit(unmissable)
            best, share = None, self.usual_share
            for widening in self.widenings:
                found = pilot.chances(widening, error=error, drawn=drawn, share=share)
                share = min(share, found.share)
                if best and not found.share < best.share:
                    break
                best = found
        if not (best and best.share <= self.max_share and best.error <= error):
            return kernel
        told = "a pass visits %.2g%% of the pairs, which puts a row's sum off by about %.2g%%"
        _log.info(told, 100 * best.share, 100 * best.error)
        return SkippingKernel(
            **fields_of(kernel),
            partition=partition,
            chances=best,
            source=sides[0].points,
            boosts=pilot.row_boosts,
            drawn=drawn,
            seed=int(torch.randint(1 << 62, (), generator=generator)),
            settings=self,
        )


class _Pilot:
    """Some rows' true masses in each cell, against which any chances can be tried."""

    def __init__(
        self,
        settings: Skipping,
        kernel: Kernel,
        sides: Sides,
        partition: Partition,
        generator: torch.Generator,
        *,
        asked: Tensor | None,
    ) -> None:
        self.settings, self.partition = settings, partition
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
        self.sample = _drawn_rows(source, settings.rows_per_cell * count, generator)
        source = source if asked is None else source.rows(asked)
        self.rows = _drawn_rows(source, settings.pilot_rows, generator)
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

    def chances(self, widening: float, *, error: float, drawn: bool, share: float) -> Chances:
        """Those of the plan at that times epsilon, with the least factor that keeps the error.

        About that `share` of the pairs is expected to be visited.
        """
        wide = replace(self.kernel.widened(widening), dtype=torch.float32, block=None)
        sample, centroids, v = self.sample, self.partition.centroids, None
        for _ in range(self.settings.sweeps):
            if v is not None:
                cells = Side(centroids, self.cell_masses, v)
                sample = sample.with_potential(
                    wide.balance(sample.points, cells, sample.potential)[0]
                )
            v = wide.transposed().balance(centroids, sample, v)[0]
        assert v is not None
        cells, (x, _, u), rank = Side(centroids, self.cell_masses, v), self.rows, self.settings.rank
        # About half of a row's visits are certain.
        landmarks = cells.rows(self.shuffled[: math.ceil(2 * rank / share)])
        levels = _levels(wide, x, u, landmarks, rank=rank)
        logs = (
            levels[:, None] + v - wide.cost.matrix(x.double(), centroids.double())
        ) / wide.epsilon
        logs = (logs + self.cell_boosts).float()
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
