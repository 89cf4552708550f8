"""The loop with Anderson's extrapolation, whose iterates define L2's default epsilon.

The pilot stops long before it converges, so its answer depends on the way there. Checkpoints of
format version 1 do not hold their epsilon, and must find it again to the digit.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lot.solvers.sinkhorn.extrapolation import Extrapolation
from lot.solvers.sinkhorn.loop import SinkhornLoop
from lot.solvers.sinkhorn.sweeper import Sweep, Sweeper


@dataclass(frozen=True, kw_only=True)
class AndersonLoop(SinkhornLoop):
    """For columns of equal weight.

    Attributes:
        max_compiled_pairs: It never runs in C, whose rounding would move the answer.
        ridge: Bounds the extrapolation while the residual hardly changes.
        setback: An extrapolation is undone if it raises the error by more than this factor.
        worst_setback: The same against the least error so far, on top of `setback`.
    """

    max_compiled_pairs: int = 0
    ridge: float = 1e-5
    setback: float = 1.5
    worst_setback: float = 2.0

    def extrapolation(self, sweeper: Sweeper) -> Extrapolation:
        return _Anderson(self, sweeper.start)


class _Anderson(Extrapolation):
    def __init__(self, loop: AndersonLoop, start: Tensor) -> None:
        self.loop, self.fallback = loop, start
        self.least_error = self.accepted_error = math.inf
        self.accepted: list[Sweep] = []

    def following(self, sweep: Sweep) -> Tensor:
        loop, error = self.loop, sweep.marginal_error
        self.least_error = min(self.least_error, error)
        bearable = loop.setback * min(self.accepted_error, loop.worst_setback * self.least_error)
        if not (error <= bearable or sweep.v is self.fallback):
            self.accepted = []
            return self.fallback
        self.accepted_error, self.fallback = error, sweep.following
        self.accepted = [*self.accepted[-loop.memory :], sweep]
        if len(self.accepted) < 2:
            return sweep.following
        images = torch.stack([one.following for one in self.accepted])
        residuals = images - torch.stack([one.v for one in self.accepted])
        last, changes = residuals[-1], residuals[:-1] - residuals[-1]
        gram = changes @ changes.T
        gram.diagonal().mul_(1 + 1e-8).add_(loop.ridge * (last @ last) + 1e-300)
        mixture = torch.linalg.solve_ex(gram, changes @ last).result
        return images[-1] - mixture @ (images[:-1] - images[-1])
