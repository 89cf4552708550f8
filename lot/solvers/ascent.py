"""Ascent steps for vector potentials. A step reads and writes only its batch's entries."""

import torch
from torch import Tensor, nn

from lot.reductions.workers import rank_count

_HEAVIEST_ROW = 1e3  # The paper's step is left as it is for any row that has not overflowed.
_RATE, _NOISE_SCALE = 0.6, 4  # u and v move at once, so a full step overshoots; noise slows it.
_EMPTY, _YOUNG, _EMPTY_RATE = 1e-6, 8, 0.999  # A new, empty row jumps, or it would only creep up.
_MEMORY = 4  # The average spans the last visits in this many, to forget the start.


def tempered(sums: Tensor, limit: float) -> Tensor:
    """Row sums, growing only logarithmically past `limit`, so one overflow cannot wreck a run."""
    return torch.where(sums > limit, limit * (1 + (sums / limit).log()), sums)


def merge_repeats(
    indices: Tensor, values: Tensor, table: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The indices and, at each, the mean of its repeats' `values` and their count.

    It overwrites the `indices` of `table`, which spares a sort. A GPU adds in any order, so means
    are rounded to float32 to give every rank the same bits.
    """
    table = values.new_empty(int(indices.max()) + 1) if table is None else table
    totals, counts = (
        table.index_fill_(0, indices, 0).index_add_(0, indices, terms).index_select(0, indices)
        for terms in (values, torch.ones_like(values))
    )
    return indices, torch.where(counts == 1, values, (totals / counts).float()), counts


class GradientAscent(nn.Module):
    """The paper's step: u_i += step * (1 - E_j H_ij), once for each time that i was drawn."""

    def __init__(self, step: float) -> None:
        super().__init__()
        self.step = step

    def restart(self, values: Tensor, trust: float) -> None:
        """Take `values` as the start; `trust` is the number of visits that it is worth."""

    def estimate(self, values: Tensor) -> Tensor:
        """The potential to report."""
        return values

    def signal(self, sums: Tensor, wanted: Tensor) -> Tensor:
        """The one number for each drawn entry that a step needs, and that ranks exchange."""
        return wanted - tempered(sums, _HEAVIEST_ROW)

    def forward(self, values: Tensor, indices: Tensor, residuals: Tensor, blur: float) -> None:
        before = values.index_select(0, indices)
        _, residuals, counts = merge_repeats(indices, residuals, values)
        values.index_copy_(0, indices, before + self.step * residuals * counts)


class AveragedLogAscent(nn.Module):
    """u_i -= blur * ln(1 + rate * (E_j H_ij - 1)), reporting the average of the iterates.

    To first order this is the gradient step in units of the blur, but it cannot overshoot
    however large H is. Each entry's rate falls with its visits, as fast as the noise requires.
    A new iterate weighs at least `least_weight` in the average.
    """

    visits: Tensor
    average: Tensor

    def __init__(self, count: int, least_weight: float) -> None:
        super().__init__()
        self.least_weight = least_weight
        self.register_buffer("visits", torch.zeros(count, dtype=torch.int32))
        self.register_buffer("average", torch.zeros(count, dtype=torch.float64))

    def restart(self, values: Tensor, trust: float) -> None:
        self.average.copy_(values)
        self.visits.fill_(int(trust))

    def estimate(self, values: Tensor) -> Tensor:
        return self.average

    def signal(self, sums: Tensor, wanted: Tensor) -> Tensor:
        return sums / wanted.clamp_min(1e-30)

    def forward(self, values: Tensor, indices: Tensor, ratios: Tensor, blur: float) -> None:
        before = values.index_select(0, indices)
        if rank_count() > 1:
            # Within one batch repeats have equal ratios; across ranks they do not.
            ratios = merge_repeats(indices, ratios, values)[1]
        visits = self.visits.index_select(0, indices) + 1
        age = visits.double()
        noise = (ratios - 1).square().clamp_max(1).mean()
        rate = _RATE * (1 + (age - 1) * noise / _NOISE_SCALE).rsqrt()
        rate = torch.where((ratios < _EMPTY) & (age < _YOUNG), _EMPTY_RATE, rate)
        moved = before - blur * torch.log1p(rate * (ratios - 1))
        weight = (_MEMORY / (age + (_MEMORY - 1))).clamp_min_(self.least_weight)
        average = self.average.index_select(0, indices).lerp_(moved, weight)
        values.index_copy_(0, indices, moved)
        self.average.index_copy_(0, indices, average)
        self.visits.index_copy_(0, indices, visits)
