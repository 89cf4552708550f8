"""A run's budget. A time limit may end a piece of work; counts decide everything else."""

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass

import torch

from lot.geometry.devices import STEPS_PER_WAIT
from lot.reductions import meter
from lot.reductions.precision import full_precision
from lot.reductions.tiles import abandoned_at
from lot.reductions.workers import agreed, sharing_work

_CHECK_RESERVE = 1.2  # Time is kept for the last check, which may run a little longer than others.
_WIND_DOWN = 0.5  # Only this last share of a time limit can hurry a run that has a step budget.
_LONGEST_GAP, _GAP_SHARE = 500, 0.05  # A timed run may end at any step, so it is checked often.


class Deadline:
    """A moment `seconds` from now; with None it never comes. It notes in `run` that it did."""

    def __init__(self, seconds: float | None = None, run: "Progress | None" = None) -> None:
        self._run = run
        self._end = math.inf if seconds is None else time.monotonic() + seconds

    def remaining(self) -> float:
        return math.inf if self._end == math.inf else -agreed(time.monotonic() - self._end)

    def passed(self) -> bool:
        if (passed := self.remaining() <= 0) and self._run:
            self._run.hurried = True
        return passed

    def cutting_passes(self) -> AbstractContextManager[None]:
        """Inside, passes over pairs break off at the deadline: discard their results if it came."""
        return abandoned_at(self._end)


@dataclass
class Progress:
    """Where a run has got to. Its fields are saved in checkpoints."""

    started: bool = False
    steps: int = 0
    seconds: float = 0.0
    allowed_seconds: float = math.inf
    start_seconds: float = 0.0
    check_seconds: float = 0.0
    next_check: int = 0
    stop_reason: str | None = None
    hurried: bool = False  #: Whether the clock has cut a piece of work, or set the schedule.

    def __post_init__(self) -> None:
        self.step_limit, self.shared, self._origin = math.inf, False, time.monotonic()

    def together(self) -> AbstractContextManager[None]:
        """A context in which all-pairs work is split across the run's ranks."""
        return sharing_work(self.shared)

    def allow(self, seconds: float) -> None:
        self.allowed_seconds = min(self.allowed_seconds, max(seconds, 1e-3))

    def limit_steps(self, given: list[int | None], default: int, enough: float = math.inf) -> None:
        """Take the least `given` limit; with none, `enough` steps if timed and else `default`."""
        fallback = enough if self.allowed_seconds < math.inf else default
        self.step_limit = min((limit for limit in given if limit is not None), default=fallback)
        if self.stop_reason in ("max_steps", "stopped"):
            self.stop_reason = None
        self._note_spent_budget()

    def deadline(self, share: float = 1.0) -> Deadline:
        """The moment at which `share` of the time that is left has passed."""
        return Deadline(share * (self.allowed_seconds - (time.monotonic() - self._origin)), self)

    @property
    def fraction_done(self) -> float:
        """The share used of the steps, unless the time limit is about to end the run first."""
        available = self.allowed_seconds - self.start_seconds - _CHECK_RESERVE * self.check_seconds
        by_time = (self.seconds - self.start_seconds) / available if available > 0 else 1
        if self.step_limit < math.inf:
            by_time = 1 - (1 - by_time) / _WIND_DOWN
        return min(1.0, max(by_time, self.steps / self.step_limit if self.step_limit else 1))

    @property
    def cut(self) -> bool:
        """Whether the result depends on how fast the machine was."""
        return self.hurried or self.stop_reason == "max_seconds"

    def schedule_check(self, checks: int, fewest_steps: int) -> None:
        """Set the next check so that the step budget holds `checks` of them."""
        gap = self.step_limit / checks if self.steps else 0
        if self.allowed_seconds < math.inf:
            gap = min(gap, max(_LONGEST_GAP, _GAP_SHARE * self.steps))
        self.next_check = self.steps + max(fewest_steps, int(gap))

    def begin(self, place: Callable[[], object] | None, start: Callable[[], object]) -> None:
        """Start the clock, call `place`, and call `start` unless this run is a resumed one."""
        self._origin = time.monotonic() - self.seconds
        if place:
            place()
        with self.together(), full_precision():
            self.allowed_seconds = -agreed(-self.allowed_seconds)
            if not self.started:
                start()
                self.seconds = self.start_seconds = self._elapsed()
        self.started = True

    def review(self, check: Callable[[], object]) -> bool:
        """After a step, call `check` if it is due or the run is over; return whether it was."""
        with self.together():
            if not self.shared or self.steps % STEPS_PER_WAIT == 0:
                self.seconds = self._elapsed()
            self._note_spent_budget()
            meter.report(self.fraction_done)
            if due := bool(self.stop_reason) or self.steps >= self.next_check:
                before = self._elapsed()
                with full_precision(), torch.no_grad():
                    check()
                self.seconds = self._elapsed()
                self.check_seconds = self.seconds - before
        return due

    def _elapsed(self) -> float:
        seconds = time.monotonic() - self._origin
        return agreed(seconds) if self.allowed_seconds < math.inf else seconds

    def _note_spent_budget(self) -> None:
        if self.stop_reason is not None:
            return
        done = self.fraction_done
        self.hurried |= self.steps < self.step_limit and done > self.steps / self.step_limit
        if done >= 1:
            self.stop_reason = "max_steps" if self.steps >= self.step_limit else "max_seconds"
