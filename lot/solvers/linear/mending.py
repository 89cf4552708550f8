"""Balancing, on all of their pairs, the rows of which a sparse model knew too little."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lot.reductions.kernel import Kernel, Sides, untrusted
from lot.reductions.two_way import TwoWayKernel
from lot.solvers.linear.sparse_model import ListingPass


class Mended(NamedTuple):
    """The new sides, and the mass that a pass had skipped and that the mended rows had too much."""

    sides: Sides
    hidden_mass: float


@dataclass(frozen=True, kw_only=True)
class Mending:
    """Which rows are doubted, besides those whose sums left float32's range.

    Attributes:
        max_rise: In epsilons. If a model raises a potential by more, a pair that was too small to
            be listed may now outweigh the whole plan.
        max_share: No more than this share of a side is doubted for that.
        hidden_sum: After a pass that skipped, a row with this many times its mass has a heavy pair
            that was skipped.
    """

    max_rise: float = 3.0
    max_share: float = 1 / 16
    hidden_sum: float = 10.0

    def mended(self, kernel: Kernel, listing: ListingPass, solved: Sides) -> Mended:
        sides, hidden = list(solved), 0.0
        for side, rule in enumerate((kernel, kernel.transposed())):
            own = sides[side]
            if not len(rows := self._doubted(rule, listing, side, own.potential)):
                continue
            x, weights, u = own.rows(rows)
            balanced, sums = rule.balance(x, sides[1 - side], u)
            sides[side] = own.with_potential(own.potential.index_copy(0, rows, balanced))
            heavy = sums > self.hidden_sum * rule.row_marginal.density(u)
            hidden += float(weights[heavy] @ sums[heavy]) / 2
        skipped = isinstance(listing.kernel, TwoWayKernel)
        return Mended((sides[0], sides[1]), hidden if skipped else 0.0)

    def _doubted(self, kernel: Kernel, listing: ListingPass, side: int, solved: Tensor) -> Tensor:
        sums, before = listing.marginals[side], listing.sides[side].potential
        moves = solved - before
        rises = (moves - moves.median()) / kernel.epsilon
        rows = [untrusted(sums), _highest(rises, above=self.max_rise, share=self.max_share)]
        if isinstance(listing.kernel, TwoWayKernel):
            # A row that seemed to lack mass may only have had it skipped.
            skipping = listing.kernel.forward
            lacking = 1 - sums / kernel.row_marginal.density(before)
            most = 1 - skipping.settings.least_sum
            rows.append(_highest(lacking, above=most, share=skipping.mended_share))
        return torch.cat(rows).unique()


def _highest(values: Tensor, *, above: float, share: float) -> Tensor:
    highest, rows = values.topk(math.ceil(share * len(values)))
    return rows[highest > above]
