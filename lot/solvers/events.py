"""What a solver reports while it runs."""

from collections.abc import Callable
from typing import NamedTuple

from lot.solvers.start import Start


class Iteration(NamedTuple):
    """One iteration of a solver.

    Attributes:
        solver: The name of the solver that made it, which may be a part of another.
        step: Its number in that solver's current loop, from 1.
        objective: The dual objective.
        marginal_error: The share of its mass by which an average point is off.
        epsilon: The regularization at this iteration, which may still be above the problem's.
        shape: The numbers of points that it was on, which are smaller for a coarse problem.
        fraction_done: The share of the budget that is used, if the solver can tell.
        restart: From this, as its `init`, the solver goes on where it was. Few iterations have one.

    Example:
        >>> import lot
        >>> events = []
        >>> plan = lot.solve([0, 1, 5], [2, 3], on_iteration=events.append)
        >>> events[-1].solver, events[-1].epsilon == plan.epsilon, events[-1].marginal_error < 0.01
        ('sinkhorn', True, True)
    """

    solver: str
    step: int
    objective: float
    marginal_error: float
    epsilon: float
    shape: tuple[int, int] | None = None
    fraction_done: float | None = None
    restart: Start | None = None


Listener = Callable[[Iteration], object]
