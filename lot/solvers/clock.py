"""The user's time limit. It may end a piece of work, and decides nothing else."""

import math
import time
from contextlib import AbstractContextManager

from lot.reductions.tiles import abandoned_at
from lot.reductions.workers import agreed


class Deadline:
    """A moment `seconds` from now; with None it never comes."""

    def __init__(self, seconds: float | None = None) -> None:
        self._end = math.inf if seconds is None else time.monotonic() + seconds

    def remaining(self) -> float:
        return math.inf if self._end == math.inf else -agreed(time.monotonic() - self._end)

    def passed(self) -> bool:
        return self.remaining() <= 0

    def cutting_passes(self) -> AbstractContextManager[None]:
        """Inside, passes over pairs break off at the deadline: discard their results if it came."""
        return abandoned_at(self._end)
