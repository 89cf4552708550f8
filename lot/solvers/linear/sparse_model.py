"""One pass over the pairs, and the sparse model of the plan's density H that it gives.

The pass lists every large entry of H, and each small one with a chance in proportion to it. It also
gives the row and column sums, exact unless it skips pairs, and the model is fitted to them.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lot.reductions.backends import multiplied
from lot.reductions.kernel import Kernel, Side, Sides
from lot.reductions.sums import Entries, Sampling, Sums, random_keys, regrouped
from lot.reductions.workers import summed
from lot.solvers.sinkhorn.sweeper import Sweep
from lot.solvers.sinkhorn.sweeps import CloudSweeper


@dataclass(frozen=True, kw_only=True)
class SparseModel:
    """How a pass lists entries, and how they are made into a model.

    Attributes:
        entries_per_point: Half as many cost another pass, and twice as many spare none.
        max_finer_entries: A model that is to be the last may have more, up to this many in all.
        room: Crowded rows may list this many times their share.
        pilot_entries: A block that would list this many gives the whole list's length to a tenth.
        max_probes: The most points in a sample that stands for a side, where sums are estimated.
        probe_share: Such a sample is at most this share of a side, and so of a pass's cost.
        min_folded_weight: Against the mean weight. A smaller one, folded into H, would take it too
            near its floor.
        min_tail_share: The sampled entries' share of a sum must be this large, or it is lost in
            that sum's rounding.
        leak: This share of their mass links all points, or potentials could drift apart unchecked.
        fitting_rounds: They bring the sampled entries' sums to within a few percent.

    Example:
        >>> import lot
        >>> solver = lot.SparseSinkhorn(model=SparseModel(entries_per_point=128))
        >>> lot.solve([0, 1, 5], [2, 3], solver=solver).converged
        True
    """

    entries_per_point: int = 64
    max_finer_entries: int = 1 << 27
    room: int = 4
    pilot_entries: int = 512
    max_probes: int = 2048
    probe_share: float = 1 / 16
    min_folded_weight: float = 1e-6
    min_tail_share: float = 1e-4
    leak: float = 0.01
    fitting_rounds: int = 2

    def finer(self, sides: Sides) -> "SparseModel":
        """One with up to twice the entries, as far as `max_finer_entries` allows."""
        affordable = self.max_finer_entries // max(len(side.points) for side in sides)
        entries = min(max(affordable, self.entries_per_point), 2 * self.entries_per_point)
        return replace(self, entries_per_point=entries)

    def random_part(self, side: Side, generator: torch.Generator) -> Side:
        """A sample that stands for the side, at a small part of a pass's cost."""
        count = min(self.max_probes, int(len(side.points) * self.probe_share))
        if count < self.entries_per_point:
            return side
        rows = torch.randint(len(side.points), (count,), generator=generator)
        part = side.rows(rows.to(side.points.device))
        return part._replace(weights=part.weights / part.weights.sum())


class ListingPass:
    """The weights are folded into H, so that what is listed is the plan's mass."""

    def __init__(self, settings: SparseModel, kernel: Kernel, sides: Sides) -> None:
        self.settings, self.kernel, self.sides = settings, kernel, sides
        self.folds = [
            (side.weights * len(side.points)).clamp_min(settings.min_folded_weight)
            for side in sides
        ]
        self.folded = [
            Side(side.points, side.weights / fold, side.potential + kernel.epsilon * fold.log())
            for side, fold in zip(sides, self.folds, strict=True)
        ]

    def run(self, *, estimate_sums: bool, generator: torch.Generator) -> None:
        """Find `sums`, and `marginals`, which are the row sums and the column sums of H."""
        (x, a, u), target = self.folded
        entries = self.settings.entries_per_point * max(len(x), len(target.points))
        rates = [self._rates(side, estimate_sums, generator) for side in range(2)]
        factor = self._factor_for(entries, rates, generator)

        def sampling(own: Tensor) -> Sampling:
            return Sampling((own * factor).float(), random_keys(len(own), generator).to(own.device))

        self.sums = self.kernel.sums(
            x,
            u,
            target,
            weights=a,
            sampling=(sampling(rates[0]), sampling(rates[1])),
            room=self.settings.room * entries // len(x),
        )
        rows, columns = self.sums.results
        self.marginals = (rows / self.folds[0], columns / self.folds[1])

    def _rates(self, side: int, estimate_sums: bool, generator: torch.Generator) -> Tensor:
        """Rates that give each pair a chance in proportion to its share of its row.

        Far from the solution the row sums may be anything, so they are estimated from a subsample.
        """
        own, other = self.sides[side], self.sides[1 - side]
        kernel = self.kernel.transposed() if side else self.kernel
        if estimate_sums:
            part = self.settings.random_part(other, generator)
            sums = kernel.row_sums(own.points, own.potential, part)
        else:
            sums = kernel.row_marginal.density(own.potential)
        return 1 / (len(other.points) * self.folds[side] * sums).clamp(1e-20, 1e20)

    def _factor_for(self, entries: int, rates: list[Tensor], generator: torch.Generator) -> float:
        """The factor on the rates at which about `entries` pairs are listed, from a small block."""
        wanted = self.settings.pilot_entries
        share = math.sqrt(wanted / entries)

        def some_rows(own: Tensor) -> Tensor:
            count = math.ceil(share * len(own))
            return torch.randint(len(own), (count,), generator=generator).to(own.device)

        i, j = some_rows(rates[0]), some_rows(rates[1])
        block = self.kernel.dense(self.folded[0].rows(i), self.folded[1].rows(j))
        logs = block.mul_(rates[0][i, None].float() + rates[1][j].float()).log_().float().cpu()
        bins, widest = 1024, 128  # A histogram of the chances' logarithms, over all that they span.
        counts = logs.clamp_(-widest, widest).histc(bins, -widest, widest)
        levels = ((torch.arange(bins) + 0.5) * 2 / bins - 1).double() * widest
        # With a factor of exp(-level), chances above that level are 1.
        below = (counts * levels.exp()).cumsum(0) / levels.exp()
        listed = counts.sum() - counts.cumsum(0) + below
        level = levels[min(int((listed > wanted).sum()), bins - 1)]
        return math.exp(min(-float(level), math.log(1e15)))


class ModelSweeper(CloudSweeper):
    """Sweeps on the model that a finished pass gives, which take no pass of their own."""

    def __init__(self, finished: ListingPass) -> None:
        super().__init__(finished.kernel, finished.sides)
        a, b = (side.weights for side in finished.folded)
        self.model, self.folds = _Density(finished.settings, finished.sums, a, b), finished.folds

    def __call__(self, v: Tensor) -> Sweep:
        source, target, kernel, epsilon = self.source, self.target, self.kernel, self.epsilon
        columns = ((v - target.potential) / epsilon).exp()
        u = source.potential - epsilon * (self.model.row_sums(columns) / self.folds[0]).log()
        u = u / (1 + epsilon / kernel.row_marginal.penalty)
        rows = ((u - source.potential) / epsilon).exp()
        sums = self.model.column_sums(rows) * self.model.column_correction / self.folds[1]
        following = target.potential - epsilon * sums.log()
        following = following / (1 + epsilon / kernel.column_marginal.penalty)
        return self.rescaled(u, v, following, sums * columns)


class _Density:
    """H as listed entries plus a term of rank one, with the row and column sums of a pass.

    The entries stay in parts, as joining them would take twice the memory.
    """

    def __init__(self, settings: SparseModel, sums: Sums, a: Tensor, b: Tensor) -> None:
        assert sums.sampling and sums.columns is not None
        self.a, self.b = a, b
        heads = regrouped(sums.entries, a)
        tails = [_tail_taken_from(head, sums.sampling) for head in heads]
        least = settings.min_tail_share
        left = _tail_sums(sums.rows, heads, tails, b, least)
        right = _tail_sums(sums.columns, _transposed(heads), _transposed(tails), a, least)
        self.left, self.right = left * (settings.leak / float(a @ left)), right

        # The tail alone is scaled to those sums, and then the head is put back.
        self.entries, columns = tails, torch.ones_like(b)
        for _ in range(settings.fitting_rounds):
            rows = left / self.row_sums(columns)
            columns = right / self.column_sums(rows)
        rows = left / self.row_sums(columns)
        factors = (rows.float(), columns.float())
        for head, (i, j, tail) in zip(heads, tails, strict=True):
            head.values.add_(
                tail.mul_(factors[0].index_select(0, i)).mul_(factors[1].index_select(0, j))
            )
        self.entries = heads
        self.left, self.right = self.left * rows, self.right * columns
        #: What is still missing from the columns' sums, as a factor.
        self.column_correction = sums.columns / self.column_sums(torch.ones_like(a))

    def row_sums(self, column_factors: Tensor) -> Tensor:
        weights = self.b * column_factors
        return _times(self.entries, weights, len(self.a)) + self.left * (self.right @ weights)

    def column_sums(self, row_factors: Tensor) -> Tensor:
        weights, entries = self.a * row_factors, _transposed(self.entries)
        return _times(entries, weights, len(self.b)) + self.right * (self.left @ weights)


def _tail_taken_from(entries: Entries, sampling: tuple[Sampling, Sampling]) -> Entries:
    """An entry under its threshold was only sampled, and stands for those like it that were not."""
    i, j, values = entries
    thresholds = sampling[0].rates.index_select(0, i)
    thresholds = thresholds.add_(sampling[1].rates.index_select(0, j)).reciprocal_()
    sampled = values < thresholds
    values.mul_(~sampled)
    return Entries(i, j, thresholds.mul_(sampled))


def _transposed(parts: list[Entries]) -> list[Entries]:
    return [part.transposed for part in parts]


def _times(parts: list[Entries], vector: Tensor, count: int) -> Tensor:
    return summed(multiplied(parts, vector, count))


def _tail_sums(
    total: Tensor, heads: list[Entries], tails: list[Entries], weights: Tensor, min_share: float
) -> Tensor:
    """Each row's sum over the entries that were not certain to be listed."""
    exact = total - _times(heads, weights, len(total))
    if (reliable := exact > min_share * total).all():
        return exact
    return exact.where(reliable, _times(tails, weights, len(total)) + 1e-30 * total)
