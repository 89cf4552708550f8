"""Entropic transport in a few passes: each pass builds a sparse model of H, and sweeps run on that.

A pass lists every large entry of H, and each small one with a chance in proportion to it. It also
gives the exact row and column sums, so it checks the last model's answer, and the new model can be
made to agree with H in those sums.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.randomness import stream
from lot.reductions.backends import multiplied
from lot.reductions.kernel import Kernel, Side, untrusted
from lot.reductions.sums import Entries, Lottery, Sums, joined
from lot.reductions.workers import summed
from lot.solvers.budget import Deadline
from lot.solvers.sweeps import Swept, iterate

ENTRIES = 64  # For each point. Half as many cost another pass, and twice as many spare none.
_ROOM = 4  # Crowded rows may list this many times their share.
_PILOT_ENTRIES = 512  # A block that would list this many gives the list's length to a tenth.
_BINS, _WIDEST_LOG = 1024, 128  # The histogram of the logarithms of that block's chances.
_PROBES, _PROBE_SHARE = 2048, 16  # A sample of the other side costs at most this part of a pass.
_LEAST_FOLDED = 1e-6  # A smaller weight, folded into H, would take it too near its floor.
_RELIABLE = 1e-4  # A tail that is a smaller share of its sum is lost in that sum's rounding.
_LEAK = 0.01  # This share of the tail links all points, or potentials could drift apart unchecked.
_FITTING_ROUNDS = 2  # They bring the tail's sums to within a few percent.
_AIM, _GAIN, _SWEEPS = 0.2, 0.01, 60  # A model is solved to these shares of `tol` and of the error.
_MOST_PASSES = 30  # Passes that halve the error reach any tolerance in fewer.
_SLOW, _PATIENCE = 0.5, 3  # This many passes that do not halve the error are a stall.


class Stand(NamedTuple):
    """Where the passes have got to, which is all that is needed to go on from there."""

    u: Tensor
    v: Tensor
    passes: int = 0
    error: float = math.inf  #: Before the last update.
    slow_passes: int = 0

    def on(self, sides: tuple[Side, Side]) -> tuple[Side, Side]:
        source, target = sides
        u, v = self.u.to(source.weights), self.v.to(target.weights)
        return source._replace(potential=u), target._replace(potential=v)


def random_part(side: Side, generator: torch.Generator) -> Side:
    """A sample that stands for the side, at a small part of a pass's cost."""
    count = min(_PROBES, len(side.points) // _PROBE_SHARE)
    rows = torch.randint(len(side.points), (count,), generator=generator)
    part = side.rows(rows.to(side.points.device))
    return part._replace(weights=part.weights / part.weights.sum())


class _Model:
    """H as listed entries plus a term of rank one, with the row and column sums of a pass."""

    def __init__(self, sums: Sums, a: Tensor, b: Tensor) -> None:
        assert sums.lotteries and sums.columns is not None
        self.a, self.b = a, b
        self.entries = i, j, values = joined(sums.entries, a)
        # An entry that was not certain to be listed stands for those like it that were not.
        bars = sums.lotteries[0].rates.index_select(0, i)
        bars = bars.add_(sums.lotteries[1].rates.index_select(0, j)).reciprocal_()
        sampled = values < bars
        head, tail = Entries(i, j, values.mul_(~sampled)), Entries(i, j, bars.mul_(sampled))
        left = _remainder(sums.rows, head, tail, b)
        right = _remainder(sums.columns, head.transposed, tail.transposed, a)
        self.left, self.right = left * (_LEAK / float(a @ left)), right
        self.entries, columns = tail, torch.ones_like(b)
        for _ in range(_FITTING_ROUNDS):
            rows = left / self.row_sums(columns)
            columns = right / self.column_sums(rows)
        rows = left / self.row_sums(columns)
        tail.values.mul_(rows.float().index_select(0, i)).mul_(columns.float().index_select(0, j))
        self.entries = Entries(i, j, values.add_(tail.values))
        self.left, self.right = self.left * rows, self.right * columns
        #: What is still missing from the columns' sums, as a factor.
        self.mending = sums.columns / self.column_sums(torch.ones_like(a))

    def row_sums(self, column_factors: Tensor) -> Tensor:
        weights = self.b * column_factors
        return _times(self.entries, weights, len(self.a)) + self.left * (self.right @ weights)

    def column_sums(self, row_factors: Tensor) -> Tensor:
        weights, entries = self.a * row_factors, self.entries.transposed
        return _times(entries, weights, len(self.b)) + self.right * (self.left @ weights)


def _times(entries: Entries, vector: Tensor, count: int) -> Tensor:
    return summed(multiplied(entries, vector, count))


def _remainder(total: Tensor, head: Entries, tail: Entries, weights: Tensor) -> Tensor:
    """Each row's sum over the entries that were not certain to be listed."""
    exact = total - _times(head, weights, len(total))
    if (reliable := exact > _RELIABLE * total).all():
        return exact
    return exact.where(reliable, _times(tail, weights, len(total)) + 1e-30 * total)


class _Pass:
    """One pass. Weights are folded into H, so that what is listed is the plan's mass."""

    def __init__(self, kernel: Kernel, sides: tuple[Side, Side]) -> None:
        self.kernel, self.sides = kernel, sides
        self.folds = [(side.weights * len(side.points)).clamp_min(_LEAST_FOLDED) for side in sides]
        self.folded = [
            Side(side.points, side.weights / fold, side.potential + kernel.epsilon * fold.log())
            for side, fold in zip(sides, self.folds, strict=True)
        ]

    def run(self, far_off: bool, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """The row sums and the column sums of H."""
        (x, a, u), target = self.folded
        entries = ENTRIES * max(len(x), len(target.points))
        rates = [self._rates(side, far_off, generator) for side in range(2)]
        factor, lotteries = self._factor_for(entries, rates, generator), []
        for own in rates:
            keys = torch.randint(1 << 30, own.shape, dtype=torch.int32, generator=generator)
            lotteries.append(Lottery((own * factor).float(), (2 * keys + 1).to(own.device)))
        drawn, room = (lotteries[0], lotteries[1]), _ROOM * entries // len(x)
        self.sums = self.kernel.sums(x, u, target, weights=a, lotteries=drawn, room=room)
        rows, columns = self.sums.results
        return rows / self.folds[0], columns / self.folds[1]

    def _rates(self, side: int, far_off: bool, generator: torch.Generator) -> Tensor:
        """Rates that give each pair a chance in proportion to its share of its row.

        A start is `far_off`: its rows' sums are nowhere near their due, and have to be estimated.
        """
        own, other = self.sides[side], self.sides[1 - side]
        kernel = self.kernel.transposed() if side else self.kernel
        sums = kernel.row_marginal.density(own.potential)
        if far_off:
            sums = kernel.row_sums(own.points, own.potential, random_part(other, generator))
        return 1 / (len(other.points) * self.folds[side] * sums).clamp(1e-20, 1e20)

    def _factor_for(self, entries: int, rates: list[Tensor], generator: torch.Generator) -> float:
        """The factor on the rates at which about `entries` pairs are listed, from a small block."""
        share = math.sqrt(_PILOT_ENTRIES / entries)
        i, j = (
            torch.randint(len(own), (math.ceil(share * len(own)),), generator=generator).to(
                own.device
            )
            for own in rates
        )
        block = self.kernel.dense(self.folded[0].rows(i), self.folded[1].rows(j))
        logs = block.mul_(rates[0][i, None].float() + rates[1][j].float()).log_().float().cpu()
        counts = logs.clamp_(-_WIDEST_LOG, _WIDEST_LOG).histc(_BINS, -_WIDEST_LOG, _WIDEST_LOG)
        levels = ((torch.arange(_BINS) + 0.5) * 2 / _BINS - 1).double() * _WIDEST_LOG
        # With a factor of exp(-level), chances above that level are 1.
        below = (counts * levels.exp()).cumsum(0) / levels.exp()
        listed = counts.sum() - counts.cumsum(0) + below
        level = levels[min(int((listed > _PILOT_ENTRIES).sum()), _BINS - 1)]
        return math.exp(min(-float(level), math.log(1e15)))

    def solve_model(self, tol: float) -> Swept:
        (source, target), kernel, epsilon = self.sides, self.kernel, self.kernel.epsilon
        model = _Model(self.sums, *(side.weights for side in self.folded))

        def sweep(v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            columns = ((v - target.potential) / epsilon).exp()
            u = source.potential - epsilon * (model.row_sums(columns) / self.folds[0]).log()
            u = u / (1 + epsilon / kernel.row_marginal.penalty)
            rows = ((u - source.potential) / epsilon).exp()
            sums = model.column_sums(rows) * model.mending / self.folds[1]
            following = target.potential - epsilon * sums.log()
            return u, sums * columns, following / (1 + epsilon / kernel.column_marginal.penalty)

        return iterate(sweep, kernel, source, target, tol, _SWEEPS, Deadline())


def _found_again(kernel: Kernel, own: Side, other: Side, sums: Tensor) -> Side:
    """A model knows nothing of rows whose `sums` left float32's range: balance those exactly."""
    if len(rows := untrusted(sums)):
        own.potential[rows] = kernel.balance(own.points[rows], other)[0]
    return own


@torch.no_grad()
def solve_by_models(
    kernel: Kernel,
    sides: tuple[Side, Side],
    tol: float,
    seed: int,
    deadline: Deadline,
    stand: Stand | None = None,
    note: Callable[[Stand], object] | None = None,
) -> Swept:
    """Improve the potentials until a pass finds the marginal error within `tol`, or they stall.

    Weights must be positive. `note` is given each new `Stand`, and `stand` takes one back.
    """
    stand = stand or Stand(sides[0].potential, sides[1].potential)
    marginals, best = (kernel.row_marginal, kernel.column_marginal), None
    while stand.passes < _MOST_PASSES and stand.slow_passes < _PATIENCE:
        sides = stand.on(sides)
        current = _Pass(kernel, sides)
        with deadline.cutting_passes():
            sums = current.run(not stand.passes, stream(seed, "model", stand.passes))
        if deadline.passed():
            return Swept(*sides, math.inf)
        wanted = [rule.density(side.potential) for rule, side in zip(marginals, sides, strict=True)]
        parts = list(zip((side.weights for side in sides), sums, wanted, strict=True))
        error = float(sum((weights * (found - own).abs()).sum() for weights, found, own in parts))
        error /= float(sum((weights * own).sum() for weights, _, own in parts))
        if error < (best.error if best else math.inf):
            best = Swept(*sides, error, sums=sums)
        if not tol < error < math.inf:
            break
        source, target, *_ = current.solve_model(max(_AIM * tol, _GAIN * min(error, 1)))
        source = _found_again(kernel, source, target, sums[0])
        target = _found_again(kernel.transposed(), target, source, sums[1])
        slow = stand.slow_passes + (error > _SLOW * stand.error)
        stand = Stand(source.potential, target.potential, stand.passes + 1, error, slow)
        if note:
            note(stand)
    return best or Swept(*stand.on(sides), math.inf)
