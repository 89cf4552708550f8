"""The loop in C, for a problem so small that Python's calls would rule its time."""

import math
import threading
from typing import Any

import torch
from torch import Tensor

from lot.geometry.regularizers import L2, Entropy
from lot.reductions.backends import fused_for
from lot.reductions.kernel import Kernel, Sides
from lot.reductions.native import DENSE_MEMORY, DenseResult, Native
from lot.reductions.workers import rank_count
from lot.solvers.budget import Budget
from lot.solvers.events import Iteration
from lot.solvers.sinkhorn.loop import SinkhornLoop
from lot.solvers.sinkhorn.sweeper import Sweep

LIGHTEST = 1e-12  # A lighter point's sums could underflow in C, which has no second way.
_scratch = threading.local()


def _scratch_matrix(shape: tuple[int, int]) -> Tensor:
    """Each thread keeps its largest, as faulting in new pages can take a third of a solve."""
    size = math.prod(shape)
    if len(getattr(_scratch, "numbers", ())) < size:
        with torch.inference_mode(False):
            _scratch.numbers = torch.empty(size, dtype=torch.float32, device="cpu")
    return _scratch.numbers[:size].view(shape)


def run_compiled(
    native: Native,
    loop: SinkhornLoop,
    slacks: Tensor,
    a: Tensor,
    b: Tensor,
    *,
    max_sweeps: int,
    budget: Budget,
    blur: float = 1.0,
    **kind: Any,
) -> DenseResult:
    """The loop on an (n, m) matrix of slacks over epsilon, to base 2, with the weights a and b.

    `kind` holds what dense.h asks for L2 or a penalty, and `blur` is in that file's units.
    """
    return native.solve_dense(
        slacks,
        a,
        b,
        tol=budget.tol,
        most_sweeps=max_sweeps,
        # Each rank solves the whole problem, so no rank's own clock may end it.
        seconds=budget.deadline.remaining() if rank_count() == 1 else math.inf,
        drift=loop.max_drift,
        max_stretch=loop.max_stretch,
        max_move=loop.max_move * blur,
        retreats=loop.retreats,
        rounding=loop.rounding * blur,
        patience=loop.patience,
        progress=loop.progress,
        # In blurs: float32 would round a longer move by a quarter of the tolerance.
        reach=max(256, 2.0**22 * budget.tol) * max(1.0, blur),
        **kind,
    )


def compiled_sweep(
    loop: SinkhornLoop, kernel: Kernel, sides: Sides, *, max_sweeps: int, budget: Budget
) -> tuple[Sweep, int] | None:
    """What `loop.iterate` would give, and its sweeps; None if the C code does not serve."""
    (x, a, u), (y, b, v), epsilon = *sides, kernel.epsilon
    native, shape = fused_for(x.device, torch.float32), (len(x), len(y))
    squared = type(kernel.regularizer) is L2
    if not (
        isinstance(native, Native)
        and (type(kernel.regularizer) is Entropy or (squared and kernel.balanced))
        and not kernel.forbids
        and len(x) * len(y) <= loop.max_compiled_pairs
        and loop.memory == DENSE_MEMORY
        and min(a.numpy().min(), b.numpy().min()) >= LIGHTEST
    ):
        return None
    slacks, unit = _scratch_matrix(shape), 2 * epsilon if squared else epsilon
    scale = 1 / unit if squared else 1 / (unit * math.log(2))
    rows, columns = kernel.row_marginal, kernel.column_marginal
    # Potentials that move out of float32's reach start again from fresh slacks. Each such start
    # gains float32's digits, so a few span those of float64.
    for _ in range(6):
        write = kernel.cost.slack_writer(x, y, u, v, scale, kernel.dtype)
        if kernel.dtype == slacks.dtype:
            write(slice(len(x)), slice(len(y)), slacks)
        else:
            # The slacks that carry mass are small, and keep their digits once they are formed.
            write(slice(len(x)), slice(len(y)), precise := x.new_empty(shape, dtype=kernel.dtype))
            slacks.copy_(precise.clamp_(-1e30, 1e30))
        found = run_compiled(
            native,
            loop,
            slacks,
            a,
            b,
            max_sweeps=max_sweeps,
            budget=budget,
            blur=kernel.blur / unit,
            squared=squared,
            row_ratio=epsilon / rows.penalty,
            column_ratio=epsilon / columns.penalty,
            logs=(-u / rows.penalty, -v / columns.penalty),
        )
        level = float(a @ rows.reward(u) + b @ columns.reward(v))
        for count, (error, gain) in enumerate(found.history if budget.listeners else (), start=1):
            budget.report(
                Iteration(
                    "sinkhorn",
                    step=count,
                    objective=level + unit * gain,
                    marginal_error=error,
                    epsilon=epsilon,
                    shape=shape,
                )
            )
        u, v = u.add(found.u, alpha=unit), v.add(found.v, alpha=unit)
        if 0 <= found.error < math.inf:
            objective = level + unit * min(found.history)[1]
            return Sweep(u, v, v, found.error, objective, excess=found.excess), len(found.history)
        if not found.error < 0:
            break
    return None
