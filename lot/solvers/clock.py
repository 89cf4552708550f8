"""Wall-clock budgets."""

import math
import time

from lot.reductions.workers import agreed


class Deadline:
    """A moment `seconds` from now; with None it never comes."""

    def __init__(self, seconds: float | None = None) -> None:
        self._end = math.inf if seconds is None else time.monotonic() + seconds

    def remaining(self) -> float:
        if self._end == math.inf:
            return math.inf
        return -agreed(time.monotonic() - self._end)

    def passed(self) -> bool:
        return self.remaining() <= 0

    def earlier_by(self, seconds: float) -> "Deadline":
        earlier = Deadline()
        earlier._end = self._end - seconds
        return earlier
