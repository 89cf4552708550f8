"""The rows of an entropic plan at any points, each from one product with the prepared target."""

import copy
import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor

from lot.geometry.components import ProjectedCost
from lot.geometry.costs import SquaredEuclidean
from lot.geometry.devices import sent
from lot.geometry.tile_writers import typical_row
from lot.reductions import meter
from lot.reductions.kernel import Kernel, Side
from lot.reductions.memory import halving_if_out_of_memory, strip_height
from lot.reductions.precision import full_precision
from lot.reductions.workers import own_rows, summed

_BITS_PER_NAT = 1 / math.log(2)
_FAINTEST = -86.0  # In bits under a row's best partner. Less would be slow denormal numbers.
_FEWEST_ROWS = 256  # In a strip. With fewer, the product would wait for the target's points.
_MOST_STRIP_NUMBERS = 1 << 24  # But those rows hold no more than this.


class Drawn(NamedTuple):
    """For p points, a partner each, and what their rows add up to.

    Attributes:
        columns: The partners' rows in the target, (p,).
        chances: The chance that each had, (p,).
        totals: If they were asked for, each column's sum of the p rows' chances, (m,).
    """

    columns: Tensor
    chances: Tensor
    totals: Tensor | None


class Factors(NamedTuple):
    """-cost / epsilon is ((x - origin) @ axes) @ right + terms, up to a term in x alone."""

    origin: Tensor
    axes: Tensor | None
    right: Tensor
    terms: Tensor


class Conditionals:
    """p(j | x), in proportion to b_j exp((v_j - c(x, y_j)) / epsilon).

    Args:
        kernel: The plan's rule, with entropy as its regularizer.
        target: The points y, their weights b and their potential v.
        origin: A typical source point. Products are taken about it, to keep float32's digits.
    """

    @torch.no_grad()
    @full_precision()
    def __init__(self, kernel: Kernel, target: Side, *, origin: Tensor) -> None:
        self.kernel, self.factors = kernel, _factors(kernel, target.points, origin)
        self._aim_at(target)

    def _aim_at(self, target: Side) -> None:
        self.target = target
        if self.factors:
            terms = self.factors.terms + target.potential / self.kernel.epsilon
            terms = terms + target.weights.log()
            # Any constant would do, and this one leaves the usual row small numbers.
            level = (terms.nan_to_num(neginf=0) * target.weights).sum()
            level = terms.where(target.weights > 0, level).median()
            self.terms = (terms - level).to(self.kernel.dtype)

    def with_potential(self, potential: Tensor) -> Self:
        other = copy.copy(self)
        other._aim_at(self.target.with_potential(potential))
        return other

    def left(self, x: Tensor) -> Tensor:
        """The factor of (p, d) points in the product."""
        assert self.factors
        origin, axes, right, _ = self.factors
        wide = torch.promote_types(x.dtype, right.dtype)
        left = (x.to(wide) - origin.to(wide)).to(right.dtype)
        return left if axes is None else left @ axes

    def strips(self, x: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """This rank's rows of log p(j | x), up to a constant each. The next overwrites a strip.

        Consume it under `full_precision`.
        """
        kernel = self.kernel
        if not self.factors:
            pairs = kernel.pairs(x, kernel.level(x, self.target), kernel.folded(self.target))
            for rows, _, strip in pairs.tiles(1 / kernel.epsilon, whole_rows=True):
                yield rows, strip
            return
        mine = own_rows(len(x))
        height = len(buffer := self._strip_for(max(1, len(mine))))
        for start in range(mine.start, mine.stop, height):
            rows = slice(start, min(start + height, mine.stop))
            meter.report_pass(start - mine.start, len(mine))
            left = self.left(x[rows])
            yield rows, torch.addmm(self.terms, left, self.factors.right, out=buffer[: len(left)])

    def _strip_for(self, rows: int) -> Tensor:
        assert self.factors
        device, count = self.terms.device, len(self.terms)
        fewest = min(_FEWEST_ROWS, len(self.factors.right), _MOST_STRIP_NUMBERS // count)
        while True:
            with halving_if_out_of_memory(device):
                height = strip_height(device, width=count, fewest=fewest)
                return self.terms.new_empty(min(height, rows), count)

    @torch.no_grad()
    @full_precision()
    def draw(self, x: Tensor, generator: torch.Generator, *, with_totals: bool = False) -> Drawn:
        """One partner for each of the (p, d) points."""
        weights = self.target.weights
        levels = 1 - torch.rand(len(x), 2, dtype=torch.float64, generator=generator)
        levels = sent(levels, x.device)
        columns, chances = weights.new_zeros(len(x), dtype=torch.long), weights.new_zeros(len(x))
        totals = weights.new_zeros(len(weights)) if with_totals else None
        for rows, strip in self.strips(x):
            masses = exponentiated(strip)
            found, sums = _columns_at(masses, *levels[rows].split(1, 1))
            columns[rows] = found[:, 0]
            chances[rows] = masses.gather(1, columns[rows, None])[:, 0] / sums
            if totals is not None:
                totals += (1 / sums).to(masses.dtype) @ masses
        return Drawn(summed(columns), summed(chances), totals if totals is None else summed(totals))

    @torch.no_grad()
    @full_precision()
    def at_quantiles(self, x: Tensor, quantiles: Tensor) -> Tensor:
        """The partners at (p, k) quantiles in (0, 1] of each row, (p, k)."""
        quantiles = sent(quantiles.double(), x.device)
        columns = torch.zeros_like(quantiles, dtype=torch.long)
        for rows, strip in self.strips(x):
            columns[rows] = _columns_at(exponentiated(strip), quantiles[rows])[0]
        return summed(columns)

    @torch.no_grad()
    @full_precision()
    def chances(self, x: Tensor, columns: Tensor) -> Tensor:
        """p(j | x) at (p, k) columns, (p, k)."""
        found = self.target.weights.new_zeros(columns.shape)
        for rows, strip in self.strips(x):
            masses = exponentiated(strip)
            found[rows] = (masses.gather(1, columns[rows]) / masses.sum(1, keepdim=True)).double()
        return summed(found)

    @torch.no_grad()
    @full_precision()
    def means(self, x: Tensor, values: Tensor) -> Tensor:
        """Each point's mean of the target's (m, k) values, (p, k)."""
        origin = typical_row(values)
        offsets = (values - origin).to(self.kernel.dtype)
        means = self.target.weights.new_zeros(len(x), values.shape[1])
        for rows, strip in self.strips(x):
            masses = exponentiated(strip)
            means[rows] = (masses @ offsets / masses.sum(1, keepdim=True)).double()
        return summed(means) + origin


def _factors(kernel: Kernel, y: Tensor, origin: Tensor) -> Factors | None:
    """Only the squared cost has them, on all columns or on some components."""
    cost, axes = kernel.cost, None
    if type(cost) is ProjectedCost:
        axes = sent(cost.axes, y.device).to(kernel.dtype)
        cost = cost.cost
    if type(cost) is not SquaredEuclidean:
        return None
    centre = typical_row(y)
    offsets, gap = (y - centre).to(kernel.dtype), centre.double() - origin
    if axes is not None:
        offsets, gap = offsets @ axes, gap @ axes.double()
    parts = [(part.double() * (part + 2 * gap)).sum(1) for part in offsets.split(_FEWEST_ROWS * 16)]
    right = offsets.mul_(2 / kernel.epsilon).T
    return Factors(origin, axes, right, torch.cat(parts) / -kernel.epsilon)


def exponentiated(strip: Tensor) -> Tensor:
    """In place, with 1 for each row's best partner."""
    # On some processors, torch's exp takes several times as long as its exp2.
    best = strip.amax(1, keepdim=True).mul_(-_BITS_PER_NAT)
    return torch.add(best, strip, alpha=_BITS_PER_NAT, out=strip).clamp_min_(_FAINTEST).exp2_()


def _columns_at(
    masses: Tensor, levels: Tensor, inner_levels: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The columns that (p, k) levels in (0, 1] choose in each row, and the rows' sums.

    A level chooses a block of columns, as a running sum over the whole row would take longer than
    its product. The inner level, or else what is left of the first, then chooses one of those.
    """
    count = masses.shape[1]
    width = math.isqrt(count - 1) + 1
    whole = count // width * width
    parts = [masses[:, :whole].unflatten(1, (-1, width)).sum(2), masses[:, whole:].sum(1, True)]
    totals = (blocks := torch.cat(parts, 1).double()).cumsum(1)
    wanted = levels * totals[:, -1:]
    block = torch.searchsorted(totals, wanted).clamp_max(blocks.shape[1] - 1)
    if inner_levels is None:
        inner_levels = 1 - (totals.gather(1, block) - wanted) / blocks.gather(1, block)
    places = width * block[..., None] + torch.arange(width, device=masses.device)
    inner = masses.gather(1, places.clamp_max(count - 1).flatten(1)).view_as(places)
    inner = (inner * (places < count)).double().cumsum(2)
    chosen = (
        width * block + torch.searchsorted(inner, inner_levels[..., None] * inner[..., -1:])[..., 0]
    )
    # A row of NaN would point past the end.
    return chosen.clamp_max(count - 1), totals[:, -1]
