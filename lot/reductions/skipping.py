"""When a pass skips pairs, and the kernel whose passes do."""

import logging
import math
from dataclasses import dataclass, field, fields
from typing import Any

import torch
from torch import Tensor

from lot.geometry.regularizers import Entropy
from lot.geometry.validation import require_field_types
from lot.reductions import meter
from lot.reductions.chances import Chances, VisitPilot, row_levels
from lot.reductions.kernel import Kernel, Side, Sides
from lot.reductions.partition import Cut, Partition, Partitioner
from lot.reductions.precision import full_precision
from lot.reductions.sums import HALF_KEY, random_keys
from lot.reductions.tiles import Pairs
from lot.reductions.visits import Route, VisitedPairs

_log = logging.getLogger("lot")


def fields_of(kernel: Kernel) -> dict[str, Any]:
    return {one.name: getattr(kernel, one.name) for one in fields(Kernel)}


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
            levels = row_levels(wide, x, u, landmarks, rank=self.settings.rank)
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
            pilot = VisitPilot(
                kernel,
                sides,
                partition,
                generator,
                asked=asked,
                rows=self.pilot_rows,
                rows_per_cell=self.rows_per_cell,
            )
            if unmissable is not None:
                pilot.always_visit(unmissable)
            best, share = None, self.usual_share
            for widening in self.widenings:
                found = pilot.chances(
                    widening,
                    error=error,
                    drawn=drawn,
                    share=share,
                    rank=self.rank,
                    sweeps=self.sweeps,
                )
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
