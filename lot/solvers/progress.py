"""Where a run of stochastic steps has got to, and how its steps and its time are paced."""

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass
from typing import Any

import torch

from lot.geometry.devices import STEPS_PER_WAIT
from lot.reductions.precision import full_precision
from lot.reductions.workers import agreed, sharing_work
from lot.solvers.budget import Deadline
from lot.solvers.outcome import Outcome


@dataclass(frozen=True, kw_only=True)
class Pacing:
    """How a run spends its steps and its time.

    Attributes:
        check_reserve: This many times a check's duration is kept for the last one.
        wind_down: Only this last share of a time limit can hurry a run that has a step budget.
        max_check_gap: A timed run may end at any step, so it is checked after this many at most.
        check_gap_share: Or after this share of its steps so far, if that is more.
        warm_up_steps: The learning rate rises over these, as the optimizer's statistics are poor.
        warm_up_share: Or over this share of a short run.
        decay_share: The rate falls to zero over this last share, which settles the noise.
        averaging_rate: The weight of a new step in an average. A hundred remove most of the noise.
        early_memory: A young average spans one step in this many, to forget the start.
    """

    check_reserve: float = 1.2
    wind_down: float = 0.5
    max_check_gap: int = 500
    check_gap_share: float = 0.05
    warm_up_steps: int = 50
    warm_up_share: float = 0.05
    decay_share: float = 0.8
    averaging_rate: float = 0.01
    early_memory: int = 20


@dataclass
class Progress:
    """The state of a run, which checkpoints hold."""

    started: bool = False
    iterations: int = 0  #: The warm start's, after its first.
    steps: int = 0
    seconds: float = 0.0
    allowed_seconds: float = math.inf
    start_seconds: float = 0.0
    check_seconds: float = 0.0
    next_check: int = 0
    stop_reason: Outcome | None = None
    hurried: bool = False  #: Whether the clock has cut a piece of work, or set the schedule.

    def __post_init__(self) -> None:
        self.step_limit, self.shared, self._origin = math.inf, False, time.monotonic()
        self.pacing = Pacing()

    def state_dict(self) -> dict[str, Any]:
        return asdict(self) | {"stop_reason": self.stop_reason and self.stop_reason.value}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(state, stop_reason=state["stop_reason"] and Outcome(state["stop_reason"]))

    @property
    def position(self) -> int:
        """Where the run is on the axis of its curves."""
        return self.iterations + self.steps

    @property
    def clock(self) -> float:
        """The seconds so far by this rank's own clock, which also runs during the warm start."""
        return time.monotonic() - self._origin

    def together(self) -> AbstractContextManager[None]:
        """A context in which all-pairs work is split across the run's ranks."""
        return sharing_work(self.shared)

    def allow(self, seconds: float) -> None:
        self.allowed_seconds = min(self.allowed_seconds, max(seconds, 1e-3))

    def limit_steps(
        self, given: list[int | None], default: float, enough: float = math.inf
    ) -> None:
        """Take the least `given` limit; with none, `enough` steps if timed and else `default`."""
        fallback = enough if self.allowed_seconds < math.inf else default
        self.step_limit = min((limit for limit in given if limit is not None), default=fallback)
        if self.stop_reason in (Outcome.MAX_STEPS, Outcome.STOPPED):
            self.stop_reason = None
        self._note_spent_budget()

    def deadline(self, share: float = 1.0) -> Deadline:
        """The moment at which `share` of the time that is left has passed."""
        left = self.allowed_seconds - self.clock
        return Deadline(share * left, on_passing=self._note_hurry)

    def _note_hurry(self) -> None:
        self.hurried = True

    @property
    def fraction_done(self) -> float:
        """The share used of the steps, unless the time limit is about to end the run first."""
        reserve = self.pacing.check_reserve * self.check_seconds
        available = self.allowed_seconds - self.start_seconds - reserve
        by_time = (self.seconds - self.start_seconds) / available if available > 0 else 1
        if self.step_limit < math.inf:
            by_time = 1 - (1 - by_time) / self.pacing.wind_down
        return min(1.0, max(by_time, self.steps / self.step_limit if self.step_limit else 1))

    @property
    def rate_factor(self) -> float:
        """On the peak learning rate: it warms up, holds, and falls in a line."""
        pacing = self.pacing
        warm_up = min(pacing.warm_up_steps, 1 + self.step_limit * pacing.warm_up_share)
        return min(1, (self.steps + 1) / warm_up, (1 - self.fraction_done) / pacing.decay_share)

    @property
    def averaging_rate(self) -> float:
        """The weight of this step in the moving average of a network's weights."""
        memory = self.pacing.early_memory
        return max(self.pacing.averaging_rate, memory / (self.steps + memory))

    @property
    def cut(self) -> bool:
        """Whether the result depends on how fast the machine was."""
        return self.hurried or self.stop_reason == Outcome.MAX_SECONDS

    def schedule_check(self, checks: int, min_steps: int) -> None:
        """Set the next check so that the step budget holds `checks` of them."""
        gap = self.step_limit / checks if self.steps else 0
        if self.allowed_seconds < math.inf:
            gap = min(gap, max(self.pacing.max_check_gap, self.pacing.check_gap_share * self.steps))
        self.next_check = self.steps + max(min_steps, int(gap))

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
        """After a step, call `check` if its turn has come or the run is over; return if it was."""
        with self.together():
            if not self.shared or self.steps % STEPS_PER_WAIT == 0:
                self.seconds = self._elapsed()
            self._note_spent_budget()
            checking = bool(self.stop_reason) or self.steps >= self.next_check
            if checking:
                before = self._elapsed()
                with full_precision(), torch.no_grad():
                    check()
                self.seconds = self._elapsed()
                self.check_seconds = self.seconds - before
        return checking

    def _elapsed(self) -> float:
        return agreed(self.clock) if self.allowed_seconds < math.inf else self.clock

    def _note_spent_budget(self) -> None:
        if self.stop_reason is not None:
            return
        done = self.fraction_done
        self.hurried |= self.steps < self.step_limit and done > self.steps / self.step_limit
        if done >= 1:
            out_of_steps = self.steps >= self.step_limit
            self.stop_reason = Outcome.MAX_STEPS if out_of_steps else Outcome.MAX_SECONDS
