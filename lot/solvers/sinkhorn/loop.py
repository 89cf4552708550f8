"""The loop of Sinkhorn's algorithm, with Anderson's acceleration.

A sweep gives the rows their best potential against v, and then the columns theirs, which is the
next v. What differs from one use to another is the `Sweeper`; the loop is always this one.
`reductions/native/dense.c` is its compiled form, for matrices that fit in the cache.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.validation import require_field_types
from lot.solvers.budget import Budget, Deadline
from lot.solvers.events import Iteration


class Sweep(NamedTuple):
    """The potentials u and v, the next v, and the figures of the plan at (u, v)."""

    u: Tensor
    v: Tensor
    following: Tensor
    marginal_error: float
    objective: float
    excess: Tensor | None = None  #: The mass that each column has too much.


class Sweeper(ABC):
    """One kind of sweep, on one problem."""

    start: Tensor  #: The first v.
    metric: Tensor  #: Scales a change of v, so that its length says how much the plan changes.
    epsilon: float
    shape: tuple[int, int]
    slow = False  #: Whether a sweep takes so long that the deadline must break it off.

    @abstractmethod
    def __call__(self, v: Tensor) -> Sweep: ...


@dataclass(frozen=True, kw_only=True)
class SinkhornLoop:
    """The settings of the loop.

    Attributes:
        anderson_memory: The earlier sweeps from which the next v is extrapolated; 0 for plain
            Sinkhorn. More add little, and make the extrapolation ill-conditioned.
        anderson_ridge: Bounds the extrapolation while the residual hardly changes.
        setback: An extrapolation is undone if it raises the error by more than this factor.
        worst_setback: The same against the least error so far, on top of `setback`.
        patience: The loop has stalled if this many sweeps leave more than `progress` of the error.
        progress: That share.
        annealing_ratio: From a cold start, epsilon falls by about this factor at a time, so that
            the last answer stays a good start.
        annealing_tol: The marginal error that is enough on the way down.
        annealing_sweeps: The most sweeps at each epsilon on the way down.
        max_cached_pairs: The plan's density is kept between sweeps up to this size, 128 MB.
        max_compiled_pairs: Up to this size it stays in the last cache, and the loop runs in C.
        max_drift: A kept density can be rescaled by this many epsilons, and keep float32's digits.

    Example:
        >>> import lot
        >>> plain = lot.Sinkhorn(loop=SinkhornLoop(anderson_memory=0))
        >>> lot.solve([0, 1, 5], [2, 3], solver=plain).converged
        True
    """

    anderson_memory: int = 8
    anderson_ridge: float = 1e-5
    setback: float = 1.5
    worst_setback: float = 2.0
    patience: int = 100
    progress: float = 0.9
    annealing_ratio: float = 3.0
    annealing_tol: float = 0.02
    annealing_sweeps: int = 30
    max_cached_pairs: int = 1 << 25
    max_compiled_pairs: int = 1 << 22
    max_drift: float = 18.0

    def __post_init__(self) -> None:
        require_field_types(self)
        if self.anderson_memory < 0 or self.patience < 1 or not self.annealing_ratio > 1:
            wanted = "anderson_memory >= 0, patience >= 1 and annealing_ratio > 1"
            raise ValueError(f"a SinkhornLoop needs {wanted}")

    def iterate(self, sweeper: Sweeper, *, max_sweeps: int, budget: Budget) -> Sweep | None:
        """Sweep until the error is within the budget's. The best sweep, if any was finished."""
        anderson = _Anderson(self, sweeper.metric)
        v = fallback = sweeper.start
        best: Sweep | None = None
        least_error = accepted_error = milestone = math.inf
        # A short sweep is finished even when time is up, as a cold start has no answer without one.
        cutoff = budget.deadline if sweeper.slow else Deadline()
        for count in range(1, max_sweeps + 1):
            with cutoff.cutting_passes():
                sweep = sweeper(v)
            if cutoff.passed():
                break
            error = sweep.marginal_error
            budget.report(
                Iteration(
                    "sinkhorn",
                    step=count,
                    objective=sweep.objective,
                    marginal_error=error,
                    epsilon=sweeper.epsilon,
                    shape=sweeper.shape,
                )
            )
            if error < least_error:
                best, least_error = sweep, error
            if error <= budget.tol or budget.deadline.passed():
                break
            if count % self.patience == 0:
                if least_error > self.progress * milestone:
                    break
                milestone = least_error
            bearable = self.setback * min(accepted_error, self.worst_setback * least_error)
            if error <= bearable or v is fallback:
                accepted_error, fallback = error, sweep.following
                v = anderson.propose(v, sweep.following)
            else:
                anderson, v = _Anderson(self, sweeper.metric), fallback
        return best

    def widenings(self, first: float, *, gentle: bool = False) -> list[float]:
        """Factors on epsilon that fall evenly from `first`, and end before they reach 1.

        If `gentle`, no fall is larger than the annealing ratio.
        """
        falls = math.log(max(first, 1), self.annealing_ratio)
        count = math.ceil(falls) if gentle else int(falls)
        return [first ** (step / count) for step in range(count, 0, -1)]


class _Anderson:
    """Extrapolates a fixed-point iteration from its last few steps."""

    def __init__(self, loop: SinkhornLoop, metric: Tensor) -> None:
        self.memory, self.ridge, self.metric = loop.anderson_memory, loop.anderson_ridge, metric
        self.images: list[Tensor] = []
        self.residuals: list[Tensor] = []

    def propose(self, point: Tensor, image: Tensor) -> Tensor:
        if not self.memory:
            return image
        self.images = [*self.images[-self.memory :], image]
        self.residuals = [*self.residuals[-self.memory :], (image - point) * self.metric]
        if len(self.images) < 2:
            return image
        residual = self.residuals[-1]
        changes = torch.stack(self.residuals[:-1]) - residual
        gram = changes @ changes.T
        gram.diagonal().mul_(1 + 1e-8).add_(self.ridge * (residual @ residual) + 1e-300)
        mixture = torch.linalg.solve_ex(gram, changes @ residual).result
        return image - mixture @ (torch.stack(self.images[:-1]) - image)
