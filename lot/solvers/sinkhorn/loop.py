"""The loop of Sinkhorn's algorithm, with a quasi-Newton extrapolation.

A sweep gives the rows their best potential against v, and then the columns theirs, which is the
next v. What differs from one use to another is the `Sweeper`; the loop is always this one.
`reductions/native/dense.c` is its compiled form, for matrices that fit in the cache.
"""

import math
from dataclasses import dataclass

from lot.geometry.validation import require_field_types
from lot.solvers.budget import Budget, Deadline
from lot.solvers.events import Iteration
from lot.solvers.sinkhorn.extrapolation import Extrapolation, QuasiNewton
from lot.solvers.sinkhorn.sweeper import Sweep, Sweeper


@dataclass(frozen=True, kw_only=True)
class SinkhornLoop:
    """The settings of the loop.

    Attributes:
        memory: The earlier sweeps from which the next v is extrapolated; 0 for plain Sinkhorn.
            More add little.
        max_stretch: A sweep's own step is stretched by up to this factor, where the objective is
            flat. That is how mass gets across a gap.
        max_move: In blurs: an extrapolation goes no further than this beyond a sweep's own step.
            Where no plan exists the objective has no top, and potentials would lose their digits.
            Early extrapolations tend to overshoot, so the limit rises to this over `patience`.
        retreats: An extrapolation that goes too far is shortened this often, and then given up.
        rounding: In blurs: a smaller change of the objective may be rounding, so its slope decides.
        patience: The loop has stalled if this many sweeps leave more than `progress` of the error.
        progress: That share.
        annealing_ratio: From a cold start, epsilon falls by about this factor at a time, so that
            the last answer stays a good start.
        annealing_tol: The marginal error that is enough on the way down.
        annealing_sweeps: The most sweeps at each epsilon on the way down.
        max_cached_pairs: The plan's density is kept between sweeps up to this size, 128 MB.
        max_compiled_pairs: Up to this size it stays in the last cache, and the loop runs in C.
        finest_compiled_tol: That loop works in float32, and aims no lower than this.
        trusted_compiled_error: In float64, a smaller error is confirmed by sweeps in torch.
        max_drift: A kept density can be rescaled by this many epsilons, and keep float32's digits.

    Example:
        >>> import lot
        >>> plain = lot.Sinkhorn(loop=SinkhornLoop(memory=0))
        >>> lot.solve([0, 1, 5], [2, 3], solver=plain).converged
        True
    """

    memory: int = 8
    max_stretch: float = 30.0
    max_move: float = 200.0
    retreats: int = 4
    rounding: float = 1e-6
    patience: int = 100
    progress: float = 0.9
    annealing_ratio: float = 3.0
    annealing_tol: float = 0.02
    annealing_sweeps: int = 30
    max_cached_pairs: int = 1 << 25
    max_compiled_pairs: int = 1 << 22
    finest_compiled_tol: float = 3e-7
    trusted_compiled_error: float = 2e-4
    max_drift: float = 18.0

    def __post_init__(self) -> None:
        require_field_types(self)
        if self.memory < 0 or self.patience < 1 or not self.annealing_ratio > 1:
            wanted = "memory >= 0, patience >= 1 and annealing_ratio > 1"
            raise ValueError(f"a SinkhornLoop needs {wanted}")

    def iterate(self, sweeper: Sweeper, *, max_sweeps: int, budget: Budget) -> Sweep | None:
        """Sweep until the error is within the budget's. The best sweep, if any was finished."""
        extrapolation, v = self.extrapolation(sweeper), sweeper.start
        best: Sweep | None = None
        least_error = milestone = math.inf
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
            v = extrapolation.following(sweep) if self.memory else sweep.following
        return best

    def extrapolation(self, sweeper: Sweeper) -> Extrapolation:
        return QuasiNewton(
            memory=self.memory,
            max_stretch=self.max_stretch,
            max_move=self.max_move * sweeper.blur,
            ramp=self.patience,
            max_retreats=self.retreats,
            rounding=self.rounding * sweeper.blur,
        )

    def widenings(self, first: float, *, gentle: bool = False) -> list[float]:
        """Factors on epsilon that fall evenly from `first`, and end before they reach 1.

        If `gentle`, no fall is larger than the annealing ratio.
        """
        falls = math.log(max(first, 1), self.annealing_ratio)
        count = math.ceil(falls) if gentle else int(falls)
        return [first ** (step / count) for step in range(count, 0, -1)]
