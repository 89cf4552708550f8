"""Sinkhorn's algorithm on a batch of small, balanced problems whose costs are all in memory."""

import math

import torch
from torch import Tensor

from lot.reductions.backends import fused_for
from lot.reductions.native import Native
from lot.solvers.sweeps import ANNEALING_RATIO, LIGHTEST, ROUGH_SWEEPS, ROUGH_TOL, native_settings

LOG2_E = 1 / math.log(2)
_EASY_SPREAD = 40.0  # In powers of two: sweeps from a cold start are quick up to such a spread.
_GLANCE = 16  # Rows and columns from which that spread is judged.
_MOST_SWEEPS = 1000  # A problem that needs more goes to the general solver.
_SWEEPS_PER_WAIT = 10  # The host waits for the device only to see whether it is done.
_OVERSHOOT = 1.6  # Over-relaxation, which takes the place of Anderson's extrapolation in a batch.
FLOOR = -80.0  # In powers of two: a smaller entry would make slow denormals.


def sweep_densely(t: Tensor, a: Tensor, b: Tensor, tol: float) -> tuple[Tensor, Tensor]:
    """u (k, n) and v (k, m) for which 2^(t + u + v) a b has about the marginals a and b.

    t is minus the (k, n, m) costs over epsilon, to base 2 and in float32. The caller checks.
    """
    (_, n, m), fused = t.shape, fused_for(t.device, t.dtype)
    few = t[:, :: max(1, n // _GLANCE), :: max(1, m // _GLANCE)]
    swaps = (change := few - few.flip(1)) - change.flip(2)
    start = max(1.0, float(swaps.abs().mean((1, 2)).max()) / _EASY_SPREAD)
    steps = math.ceil(math.log(start, ANNEALING_RATIO))
    a, b = a.clamp_min(LIGHTEST), b.clamp_min(LIGHTEST)
    u, v, slack = torch.zeros_like(a), torch.zeros_like(b), t
    for step in range(steps, -1, -1):
        widening = start ** (step / steps) if step else 1.0
        if steps:
            slack = (t + u.float()[:, :, None]).add_(v.float()[:, None]).div_(widening)
        limits = (max(tol, ROUGH_TOL), ROUGH_SWEEPS) if step else (tol, _MOST_SWEEPS)
        if isinstance(fused, Native):
            rows, columns = _natively(fused, slack, a, b, *limits)
        else:
            rows, columns = _together(slack, a.float(), b.float(), *limits)
        u, v = u.add(rows, alpha=widening), v.add(columns, alpha=widening)
    return u, v


def _natively(
    fused: Native, t: Tensor, a: Tensor, b: Tensor, tol: float, sweeps: int
) -> tuple[Tensor, Tensor]:
    settings = native_settings(tol, sweeps, math.inf)
    problems = zip(t.contiguous(), a, b, strict=True)
    found = [fused.solve_dense(slack, own, other, **settings) for slack, own, other in problems]
    u, v = (
        torch.stack(side).mul_(LOG2_E) for side in zip(*(one[:2] for one in found), strict=True)
    )
    return u, v


def _together(t: Tensor, a: Tensor, b: Tensor, tol: float, sweeps: int) -> tuple[Tensor, Tensor]:
    """All problems at once, by products with a kernel that is formed afresh after each wait."""
    a, b, u = a[:, :, None], b[:, None], -t.amax(2, keepdim=True)
    v, power = -(t + u).amax(1, keepdim=True), 1.0
    for _ in range(sweeps // _SWEEPS_PER_WAIT):
        kernel, rows, columns = (t + u).add_(v).clamp_min_(FLOOR).exp2_(), a, b
        for sweep in range(_SWEEPS_PER_WAIT):
            columns = columns * (b / columns / (rows.mT @ kernel)) ** power
            last = sweep == _SWEEPS_PER_WAIT - 1
            rows = rows * (a / rows / (kernel @ columns.mT)) ** (1.0 if last else power)
        u, v = u + (rows / a).log2(), v + (columns / b).log2()
        error = float((columns * (rows.mT @ kernel) - b).abs().sum(2).max()) / 2
        if not error > tol:
            break
        # Far from the answer an overshoot may diverge.
        power = _OVERSHOOT if error < 2 * ROUGH_TOL else 1.0
    return u[:, :, 0], v[:, 0]
