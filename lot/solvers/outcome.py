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
    OVERFITTING = "overfitting", "further steps made the result worse on held-out points"
    STOPPED = "stopped", "something other than the solver's own checks ended the run"

    message: str

    def __new__(cls, value: str, message: str = "") -> Self:
        member = str.__new__(cls, value)
        member._value_, member.message = value, message
        return member
