"""How far a solve is to go, and who hears of it."""

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace

from lot.reductions.tiles import abandoned_at
from lot.reductions.workers import agreed
from lot.solvers.events import Iteration, Listener


class Deadline:
    """A moment `seconds` from now; with None it never comes. All ranks agree on when it has.

    Args:
        seconds: The time from now.
        on_passing: Called whenever `passed` finds that it has.
    """

    def __init__(
        self, seconds: float | None = None, on_passing: Callable[[], object] | None = None
    ) -> None:
        self._on_passing = on_passing
        self._end = math.inf if seconds is None else time.monotonic() + seconds

    def remaining(self) -> float:
        return math.inf if self._end == math.inf else -agreed(time.monotonic() - self._end)

    def passed(self) -> bool:
        passed = self.remaining() <= 0
        if passed and self._on_passing:
            self._on_passing()
        return passed

    def cutting_passes(self) -> AbstractContextManager[None]:
        """Inside, passes over pairs break off at the deadline: discard their results if it came."""
        return abandoned_at(self._end)


@dataclass(frozen=True, kw_only=True)
class Budget:
    """What a caller asks of one solve.

    Attributes:
        tol: The marginal error to reach. With 0, a stochastic solver spends all of its steps.
        max_steps: A bound on the stochastic steps. Other solvers have limits of their own.
        deadline: Ask its `passed()` between iterations, and return the best plan so far if so.
        seed: Seeds everything that is random.
        listeners: Functions that `report` calls with each `Iteration`.

    Example:
        >>> budget = Budget(tol=0.001, listeners=(lambda event: print(event.marginal_error),))
        >>> budget.report(Iteration("mine", step=1, objective=4.0, marginal_error=0.2, epsilon=1.0))
        0.2
    """

    tol: float = 0.01
    max_steps: int | None = None
    deadline: Deadline = field(default_factory=Deadline)
    seed: int = 0
    listeners: tuple[Listener, ...] = ()

    def report(self, event: Iteration) -> None:
        for listener in self.listeners:
            listener(event)

    def with_tol(self, tol: float) -> "Budget":
        return replace(self, tol=tol)

    def until(self, deadline: Deadline) -> "Budget":
        return replace(self, deadline=deadline)

    def for_side_problem(self, tol: float) -> "Budget":
        """For a solve from whose middle the caller's could not go on, such as a coarse one."""
        return self._relaying(lambda event: event._replace(restart=None)).with_tol(tol)

    def transposed(self) -> "Budget":
        """For a solve from the target to the source, whose events count as the caller's."""
        return self._relaying(lambda event: event._replace(shape=event.shape and event.shape[::-1]))

    def _relaying(self, change: Callable[[Iteration], Iteration]) -> "Budget":
        if not self.listeners:
            return self
        return replace(self, listeners=(lambda event: self.report(change(event)),))
