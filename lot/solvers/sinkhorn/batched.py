"""Sinkhorn's algorithm on a batch of k small, balanced problems whose costs are all in memory.

They come as t, which is minus the (k, n, m) costs over epsilon, to base 2 and in float32. The
results are in the same units: 2^(t + u + v) a b has about the marginals a and b. The caller checks.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lot.reductions.backends import fused_for
from lot.reductions.native import Native
from lot.solvers.budget import Budget
from lot.solvers.sinkhorn.compiled import LIGHTEST, run_compiled
from lot.solvers.sinkhorn.loop import SinkhornLoop
from lot.solvers.sinkhorn.sweeper import Sweep, Sweeper

LOG2_E = 1 / math.log(2)
_LEAST_EXPONENT = -80.0  # A smaller power of two would make slow denormals.


@dataclass(frozen=True, kw_only=True)
class BatchedSinkhorn:
    """The solver behind the loss.

    Attributes:
        max_sweeps: A problem that needs more goes to the general solver.
        max_symmetric_sweeps: The same for a cloud with itself, whose error halves in each.
        easy_spread: In powers of two: a cold start converges quickly up to such a spread of t.
        spread_sample: The rows and columns from which that spread is judged.
        loop: The settings of the loop.
    """

    max_sweeps: int = 1000
    max_symmetric_sweeps: int = 40
    easy_spread: float = 40.0
    spread_sample: int = 16
    loop: SinkhornLoop = SinkhornLoop()

    def solve(self, t: Tensor, a: Tensor, b: Tensor, *, tol: float) -> tuple[Tensor, Tensor]:
        """u (k, n) and v (k, m), for the weights a (k, n) and b (k, m)."""
        row_step, column_step = (max(1, size // self.spread_sample) for size in t.shape[1:])
        few = t[:, ::row_step, ::column_step]
        changes = few - few.flip(1)
        spread = float((changes - changes.flip(2)).abs().mean((1, 2)).max())
        widenings = self.loop.widenings(spread / self.easy_spread, gentle=True)
        a, b = a.clamp_min(LIGHTEST), b.clamp_min(LIGHTEST)
        if not widenings:
            return self._solve_at(t, a, b, tol=tol, max_sweeps=self.max_sweeps)
        rough = (max(tol, self.loop.annealing_tol), self.loop.annealing_sweeps)
        u, v = torch.zeros_like(a), torch.zeros_like(b)
        for factor in [*widenings, 1.0]:
            slacks = (t + u.float()[:, :, None]).add_(v.float()[:, None]).div_(factor)
            step_tol, max_sweeps = rough if factor > 1 else (tol, self.max_sweeps)
            rows, columns = self._solve_at(slacks, a, b, tol=step_tol, max_sweeps=max_sweeps)
            u, v = u.add(rows, alpha=factor), v.add(columns, alpha=factor)
        return u, v

    def solve_symmetric(self, t: Tensor, a: Tensor, *, tol: float) -> Tensor:
        """The one potential (k, n) of clouds with themselves."""
        sweeper, plain = _SymmetricBatchSweeper(t, a), SinkhornLoop(memory=0)
        best = plain.iterate(sweeper, max_sweeps=self.max_symmetric_sweeps, budget=Budget(tol=tol))
        return (best.following if best else sweeper.start)[:, 0].log2()

    def _solve_at(
        self, t: Tensor, a: Tensor, b: Tensor, *, tol: float, max_sweeps: int
    ) -> tuple[Tensor, Tensor]:
        native, budget = fused_for(t.device, t.dtype), Budget(tol=tol)
        if isinstance(native, Native):
            found = [
                run_compiled(native, self.loop, *problem, max_sweeps=max_sweeps, budget=budget)
                for problem in zip(t.contiguous(), a, b, strict=True)
            ]
            u, v = torch.stack([one.u for one in found]), torch.stack([one.v for one in found])
            return u.mul_(LOG2_E), v.mul_(LOG2_E)
        sweeper = _BatchSweeper(t, a, b, max_drift=self.loop.max_drift)
        best = self.loop.iterate(sweeper, max_sweeps=max_sweeps, budget=budget)
        return (best.u, best.v.view_as(b)) if best else (torch.zeros_like(a), torch.zeros_like(b))


class _BatchSweeper(Sweeper):
    """All problems at once, as one whose v holds all of theirs and whose error is their largest."""

    def __init__(self, t: Tensor, a: Tensor, b: Tensor, *, max_drift: float) -> None:
        self.t, self.a, self.b, self.max_drift = t, a, b, max_drift
        self.epsilon, self.blur, self.shape = 1.0, 1.0, (t.shape[1], t.shape[2])
        v = -(t - t.amax(2, keepdim=True)).amax(1).double()
        self.start = v.flatten()
        self._keep_density(v)

    def _keep_density(self, v: Tensor) -> None:
        """Form it at v, with the u that makes each row peak at 1."""
        slacks = self.t + v.float()[:, None]
        peaks = slacks.amax(2, keepdim=True)
        self.kept_u, self.kept_v = -peaks[:, :, 0].double(), v.float().double()
        self.density = slacks.sub_(peaks).clamp_min_(_LEAST_EXPONENT).exp2_()

    def __call__(self, v: Tensor) -> Sweep:
        each = v.view_as(self.b)
        if (each - self.kept_v).abs().max() > self.max_drift:
            self._keep_density(each)
        columns = self.b * (each - self.kept_v).exp2()
        row_sums = (self.density @ columns.float()[:, :, None])[:, :, 0].double()
        masses = ((self.a / row_sums).float()[:, None] @ self.density)[:, 0] * columns
        u, excess = self.kept_u - row_sums.log2(), masses - self.b
        objective = (self.a * u).sum() + (self.b * each).sum()
        figures = torch.stack([excess.abs().sum(1).max() / 2, objective]).tolist()
        following = (each - (masses / self.b).log2()).flatten()
        return Sweep(u, v, following, figures[0], figures[1], excess=excess.flatten())


class _SymmetricBatchSweeper(Sweeper):
    """`SymmetricSweeper` for a batch. Its v is 2 to the power of the potential, (k, 1, n)."""

    def __init__(self, t: Tensor, a: Tensor) -> None:
        self.density = t.clamp_min(_LEAST_EXPONENT).exp2_()
        self.a = a.clamp_min(LIGHTEST).float()[:, None]
        self.start = torch.ones_like(self.a)
        self.epsilon, self.blur, self.shape = 1.0, 1.0, (t.shape[1], t.shape[2])

    def __call__(self, v: Tensor) -> Sweep:
        sums = v * ((self.a * v) @ self.density)
        error = float((self.a * (sums - 1).abs()).sum(2).max()) / 2
        return Sweep(v, v, v * sums.rsqrt(), error, objective=math.nan)
