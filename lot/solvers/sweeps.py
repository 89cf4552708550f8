"""Exact block ascent on the dual between two clouds: Sinkhorn's algorithm for entropy."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.regularizers import Entropy
from lot.reductions.backends import fused_for
from lot.reductions.kernel import Kernel, Side
from lot.reductions.native import Native
from lot.reductions.precision import full_precision
from lot.reductions.workers import rank_count, summed
from lot.solvers.budget import Deadline

MOST_CACHED_PAIRS = 1 << 25  # H is kept between sweeps up to 128 MB, and computed afresh beyond.
SMALL_PAIRS = 1 << 22  # Such a problem's H stays in the last cache.
LIGHTEST = 1e-12  # A lighter point's sums could underflow in C, which has no second way.
_REACH_PER_TOL, _LEAST_REACH = 2.0**22, 256  # A move of more epsilons rounds by a quarter of `tol`.
_MOST_RESTARTS = 6  # Each start from a fresh slack gains float32's digits.
_MOST_DRIFT = 18.0  # In epsilons: a kept H can be rescaled this far and keep float32's digits.
_ANDERSON_MEMORY = 8  # Older steps add little, and make the extrapolation ill-conditioned.
_ANDERSON_RIDGE = 1e-5  # Bounds the extrapolation while the residual hardly changes.
_SETBACK, _WORST_SETBACK = 1.5, 2  # The error may rise this much over the last, and the least, one.
_PATIENCE, _PROGRESS = 100, 0.9  # Sweeps that gain less than this have stalled, as at a gap.
ANNEALING_RATIO = 3  # Epsilon falls by about this a step, so the last answer stays a good start.
ROUGH_TOL, ROUGH_SWEEPS = 0.02, 30  # A step on the way down only needs to be rough.


class Swept(NamedTuple):
    """Solved sides, and their marginal error if the rows are balanced exactly."""

    source: Side
    target: Side
    error: float
    #: The mass that each row, or each column, has too much; the other side has none.
    excess: tuple[Tensor | None, Tensor | None] = (None, None)
    #: The row sums and the column sums of H, if a pass has given both.
    sums: tuple[Tensor, Tensor] | None = None


class Sweeper:
    """One sweep balances the rows against v, then the columns against that u."""

    def __init__(self, kernel: Kernel, source: Side, target: Side, accuracy: float) -> None:
        self.kernel, self.source, self.target, self.accuracy = kernel, source, target, accuracy

    def __call__(self, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return u, the column sums at (u, v), and the next v."""
        partners = self.target._replace(potential=v)
        source, accuracy = self.source, self.accuracy
        u, _ = self.kernel.balance(source.points, partners, source.potential, accuracy)
        self.source = source = source._replace(potential=u)
        following, sums = self.kernel.transposed().balance(partners.points, source, v, accuracy)
        return u, sums, following


class ScalingSweeper(Sweeper):
    """For entropy, a change of potentials rescales H, so one look at H serves a whole sweep."""

    _cached: list[tuple[slice, slice, Tensor]] | None = None

    def __call__(self, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        drift = (v - self.target.potential).abs().max() / self.kernel.epsilon
        if self._cached is None or drift > _MOST_DRIFT:
            self._cached, self.target = None, self.target._replace(potential=v)
        result = self._rescale(v)
        if result is None:
            # Usually it is the rows that underflowed, as they do from a cold start.
            u = self.kernel.touching(self.source.points, self.target)
            self._cached, self.source = None, self.source._replace(potential=u)
            result = self._rescale(v)
        if result is None:
            self._cached = None
            return super().__call__(v)
        if self._cached is None:
            self.source = self.source._replace(potential=result[0])
        return result

    def _rescale(self, v: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
        """The sweep by products with H at the stored potentials; None if those are too far off."""
        kernel, source, target = self.kernel, self.source, self.target
        epsilon, relaxed = kernel.epsilon, kernel.row_marginal.relaxed
        keep = len(source.points) * len(v) <= MOST_CACHED_PAIRS
        x, _, u = source
        strips = self._cached or kernel.densities(x, u, target, whole_rows=True, keep=keep)
        if keep:
            strips = self._cached = list(strips)
        column_scaling = ((v - target.potential) / epsilon).exp()
        column_weights = (target.weights * column_scaling).to(kernel.dtype)
        shifts, sums = torch.zeros_like(source.potential), torch.zeros_like(v)
        for rows, _, strip in strips:
            shift = (strip @ column_weights).double().log_().neg_()
            if relaxed:
                ratio = epsilon / kernel.row_marginal.penalty
                shift = (shift - source.potential[rows] * (ratio / epsilon)) / (1 + ratio)
            shifts[rows] = shift
            sums += (source.weights[rows] * shift.exp()).to(kernel.dtype) @ strip
        logs = summed(sums).log()
        if not (summed(shifts).abs().max() < _MOST_DRIFT and logs.min() > -2 * _MOST_DRIFT):
            return None
        damping = 1 + epsilon / kernel.column_marginal.penalty
        following = (target.potential - epsilon * logs) / damping
        return source.potential + epsilon * shifts, sums * column_scaling, following


class _Anderson:
    """Extrapolates a fixed-point iteration from its last few steps."""

    def __init__(self, weights: Tensor, unit: float) -> None:
        self.metric = weights.sqrt() / unit
        self.images: list[Tensor] = []
        self.residuals: list[Tensor] = []

    def propose(self, point: Tensor, image: Tensor) -> Tensor:
        self.images = [*self.images[-_ANDERSON_MEMORY:], image]
        self.residuals = [*self.residuals[-_ANDERSON_MEMORY:], (image - point) * self.metric]
        if len(self.images) < 2:
            return image
        residual = self.residuals[-1]
        changes = torch.stack(self.residuals[:-1]) - residual
        gram = changes @ changes.T
        gram.diagonal().mul_(1 + 1e-8).add_(_ANDERSON_RIDGE * (residual @ residual) + 1e-300)
        mixture = torch.linalg.solve_ex(gram, changes @ residual).result
        return image - mixture @ (torch.stack(self.images[:-1]) - image)


@torch.no_grad()
@full_precision()
def solve_by_sweeps(
    kernel: Kernel, source: Side, target: Side, tol: float, most_sweeps: int, deadline: Deadline
) -> Swept:
    """Improve the sides' potentials until the marginal error is `tol`. Weights must be positive."""
    if len(source.points) < len(target.points):
        swapped = solve_by_sweeps(kernel.transposed(), target, source, tol, most_sweeps, deadline)
        return Swept(swapped.target, swapped.source, swapped.error, swapped.excess[::-1])
    if swept := _swept_natively(kernel, source, target, tol, most_sweeps, deadline):
        return swept
    kind = ScalingSweeper if kernel.regularizer.multiplicative else Sweeper
    return iterate(
        kind(kernel, source, target, tol), kernel, source, target, tol, most_sweeps, deadline
    )


def native_settings(tol: float, most_sweeps: int, seconds: float) -> dict[str, float]:
    settings = {"tol": tol, "most_sweeps": most_sweeps, "seconds": seconds, "drift": _MOST_DRIFT}
    settings |= {"ridge": _ANDERSON_RIDGE, "setback": _SETBACK, "worst_setback": _WORST_SETBACK}
    settings |= {"patience": _PATIENCE, "progress": _PROGRESS}
    return settings | {"reach": max(_LEAST_REACH, _REACH_PER_TOL * tol)}


def _swept_natively(
    kernel: Kernel, source: Side, target: Side, tol: float, most_sweeps: int, deadline: Deadline
) -> Swept | None:
    """`iterate` in C, for a plain problem so small that Python's calls would rule its time."""
    (x, a, u), (y, b, v), epsilon = source, target, kernel.epsilon
    fused, n, m = fused_for(x.device, kernel.dtype), len(x), len(y)
    plain = type(kernel.regularizer) is Entropy and kernel.balanced and not kernel.forbids
    if not (isinstance(fused, Native) and plain and n * m <= SMALL_PAIRS):
        return None
    if min(a.numpy().min(), b.numpy().min()) < LIGHTEST:
        return None
    # Each rank solves the whole problem, so no rank's own clock may end it.
    seconds = deadline.remaining() if rank_count() == 1 else math.inf
    settings = native_settings(tol, most_sweeps, seconds)
    slacks = x.new_empty(n, m, dtype=kernel.dtype)
    for _ in range(_MOST_RESTARTS):
        write = kernel.cost.slack_writer(x, y, u, v, 1 / (epsilon * math.log(2)), kernel.dtype)
        write(slice(n), slice(m), slacks)
        rows, columns, excess, error = fused.solve_dense(slacks, a, b, **settings)
        u, v = u.add(rows, alpha=epsilon), v.add(columns, alpha=epsilon)
        if 0 <= error < math.inf:
            return Swept(Side(x, a, u), Side(y, b, v), error, (None, excess))
    return None


def iterate(
    sweep: Callable[[Tensor], tuple[Tensor, Tensor, Tensor]],
    kernel: Kernel,
    source: Side,
    target: Side,
    tol: float,
    most_sweeps: int,
    deadline: Deadline,
) -> Swept:
    """Repeat a `Sweeper`'s sweep with Anderson's extrapolation, and return the best result."""
    anderson = _Anderson(target.weights, kernel.blur)
    v = fallback = target.potential
    best, accepted_error = Swept(source, target, math.inf), math.inf
    # A short sweep is finished even when time is up, as a cold start has no answer without one.
    limit = deadline if len(source.points) * len(v) > MOST_CACHED_PAIRS else Deadline()
    milestone = math.inf
    for count in range(1, most_sweeps + 1):
        with limit.cutting_passes():
            u, sums, following = sweep(v)
        if limit.passed():
            break
        wanted = kernel.column_marginal.density(v)
        excess = target.weights * (sums - wanted)
        error = float(excess.abs().sum() / (target.weights * sums).sum()) / 2
        if error < best.error:
            sides = (source._replace(potential=u), target._replace(potential=v))
            best = Swept(*sides, error, (None, excess))
        if error <= tol or deadline.passed():
            break
        if count % _PATIENCE == 0:
            if best.error > _PROGRESS * milestone:
                break
            milestone = best.error
        if error <= _SETBACK * min(accepted_error, _WORST_SETBACK * best.error) or v is fallback:
            accepted_error, fallback = error, following
            v = anderson.propose(v, following)
        else:
            anderson, v = _Anderson(target.weights, kernel.blur), fallback
    return best


def anneal(
    kernel: Kernel,
    source: Side,
    target: Side,
    start: float,
    tol: float,
    most_sweeps: int,
    deadline: Deadline,
) -> Swept:
    """Solve at `kernel`, coming down from `start` times its epsilon in loosely solved steps."""
    steps = int(math.log(max(start, 1), ANNEALING_RATIO))
    rough = max(tol, ROUGH_TOL)
    for step in range(steps, 0, -1):
        if deadline.passed():
            break
        wide = kernel.widened(start ** (step / steps))
        source, target = solve_by_sweeps(wide, source, target, rough, ROUGH_SWEEPS, deadline)[:2]
    return solve_by_sweeps(kernel, source, target, tol, most_sweeps, deadline)


def anneal_tightly(
    kernel: Kernel,
    source: Side,
    target: Side,
    start: float,
    tol: float,
    sweeps: int,
    until: Deadline,
) -> Swept:
    """The same with every step solved to `tol`, as mass only crosses a gap that the blur spans.

    Potentials are nearly linear in the blur, so each step starts on the line through the last two.
    Otherwise the share of mass that crosses a gap would be cubed at each step, and soon lost.
    """
    steps = math.ceil(math.log(max(start, 1), ANNEALING_RATIO))
    solved: list[tuple[float, tuple[Side, Side]]] = []
    for step in range(steps, -1, -1):
        wide = kernel.widened(start ** (step / steps) if step else 1)
        if len(solved) > 1:
            (wider, before), (last, after) = solved[-2:]
            ahead = 1 + (wide.blur - last) / (last - wider)
            source, target = (
                new._replace(potential=old.potential.lerp(new.potential, ahead))
                for old, new in zip(before, after, strict=True)
            )
        swept = solve_by_sweeps(wide, source, target, tol, sweeps, until)
        source, target = swept[:2]
        solved = [*solved[-1:], (wide.blur, (source, target))]
    return swept


def unpriced(points: Tensor, weights: Tensor) -> Side:
    """A side whose potential is zero."""
    return Side(points, weights, weights.new_zeros(len(points)))
