"""Nearly exact draws from a sharp plan onto a large cloud, at a fraction of the product's cost.

A thin product, in the directions that decide most, lists each row's likeliest partners. Only those
get their true scores.
"""

import torch
from torch import Tensor

from lot.geometry.costs import SquaredEuclidean
from lot.reductions.conditionals import Conditionals, Drawn
from lot.reductions.precision import full_precision
from lot.reductions.tiles import Pairs

_GATHERED_NUMBERS = 1 << 20  # The listed points of so few rows stay in cache.
_NARROWEST = 48  # In few dimensions each one matters to a row's best partners, and costs little.


class Shortlists:
    """The thin product for one target, which serves at any prices.

    Args:
        rows: The plan's rows. They must have `factors`.
        draws: Typical (n, d) source points, several times more of them than dimensions.
        dropped_share: The thin product leaves out this share of the variance of a row's costs.
        length: The partners that are listed for a row.
    """

    @full_precision()
    def __init__(
        self, rows: Conditionals, draws: Tensor, *, dropped_share: float, length: int
    ) -> None:
        assert rows.factors
        left, weights = rows.left(draws).double(), rows.target.weights.contiguous()
        variances, axes = torch.linalg.eigh(left.T @ left / len(left))
        deviations = variances.clamp_min(variances[-1] * 1e-12 + 1e-300).sqrt()
        right = rows.factors.right
        whitened = (axes * deviations).T.to(right) @ (right - (right @ weights.to(right))[:, None])
        shares, turn = torch.linalg.eigh(((whitened * weights.to(right)) @ whitened.T).double())
        width = int((shares.cumsum(0) >= dropped_share * shares.sum()).sum())
        kept = turn[:, -max(width, _NARROWEST) :]
        self.length = min(length, len(weights))
        self.axes = (axes / deviations @ kept).to(right)
        # Halved, so that the squared distance to a point has the product as its cross term.
        self.points = (whitened.T @ kept.to(right)).div_(2)
        self._squares = self.points.double().square().sum(1)
        self._dropped = whitened.square_().sum(0) - 4 * self._squares

    def _columns(self, rows: Conditionals, left: Tensor, lead: float) -> Tensor:
        """The likeliest partners, (p, length), of the points with these left factors."""
        placed = left @ self.axes
        # A point that has more of its variance dropped is more often better than it seems.
        allowance = self._dropped / (2 * lead)
        u, v = placed.double().square().sum(1), rows.terms + allowance + self._squares
        pairs = Pairs(SquaredEuclidean(), placed, self.points, u, v, placed.dtype)
        return pairs.ranked(self.length, 1.0)[1]

    @torch.no_grad()
    @full_precision()
    def draw(
        self, rows: Conditionals, x: Tensor, generator: torch.Generator, *, lead: float
    ) -> Drawn:
        """As `Conditionals.draw` with totals, among the listed partners alone.

        `lead` is the usual lead of a row's best partner over the next, in nats, and at least 1.
        """
        assert rows.factors
        lefts, points = rows.left(x), rows.factors.right.T
        columns = self._columns(rows, lefts, lead)
        height = max(1, _GATHERED_NUMBERS // (self.length * points.shape[1]))
        blocks = zip(columns.split(height), lefts.split(height), strict=True)
        products = torch.cat([_products(points, listed, left) for listed, left in blocks])
        chances = (products + rows.terms[columns]).double().softmax(1)
        levels = torch.rand(len(x), 1, dtype=torch.float64, generator=generator).to(x.device)
        places = (chances.cumsum(1) <= levels).sum(1, keepdim=True).clamp_max(self.length - 1)
        totals = chances.new_zeros(len(points)).index_add_(0, columns.flatten(), chances.flatten())
        return Drawn(columns.gather(1, places)[:, 0], chances.gather(1, places)[:, 0], totals)

    @torch.no_grad()
    @full_precision()
    def missed_share(self, rows: Conditionals, x: Tensor, *, lead: float) -> float:
        """Of the mass of these (p, d) points, what goes to partners that are not listed."""
        listed = self._columns(rows, rows.left(x), lead)
        return 1 - float(rows.chances(x, listed).sum(1).mean())


def _products(points: Tensor, listed: Tensor, left: Tensor) -> Tensor:
    """Of each of the (p, d) `left` with its (p, k) `listed` rows of the points."""
    gathered = points.index_select(0, listed.flatten()).unflatten(0, listed.shape)
    return gathered.mul_(left[:, None]).sum(2)
