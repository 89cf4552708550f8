"""Why a run ended."""

from enum import StrEnum
from typing import Self


class Outcome(StrEnum):
    """Each member equals its name in lower case, and has a `message`.

    Example:
        >>> Outcome.MAX_SECONDS == "max_seconds", Outcome.MAX_SECONDS.message
        (True, 'the time limit ended the run')
    """

    TOLERANCE = "tolerance", "the plan is within the tolerance"
    MAX_STEPS = "max_steps", "the run used up its steps"
    MAX_SECONDS = "max_seconds", "the time limit ended the run"
    STALLED = (
        "stalled",
        "the solver's iterations ran out or stopped helping, short of the tolerance",
    )
    DIVERGED = "diverged", "the numbers became infinite or NaN"
    OVERFITTING = "overfitting", "further steps made the result no better on held-out points"
    STOPPED = "stopped", "something other than the solver's own checks ended the run"

    message: str

    def __new__(cls, value: str, message: str = "") -> Self:
        member = str.__new__(cls, value)
        member._value_, member.message = value, message
        return member

    @classmethod
    def of_budgets(cls) -> tuple["Outcome", ...]:
        """Those after which a run with a larger budget would go on."""
        return cls.MAX_STEPS, cls.MAX_SECONDS, cls.STOPPED


class ConvergenceWarning(UserWarning):
    """The marginal error, (E|E_nu H - 1| + E|E_mu H - 1|) / 2, or the cost's is too large.

    Example:
        >>> import lot, warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     plan = lot.solve([0, 1], [2, 3], warm_start=False, max_steps=0)
        >>> caught[0].category is ConvergenceWarning, plan.converged
        (True, False)
    """
