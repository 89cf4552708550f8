"""Signals that end a run in such a way that it can go on later."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

#: What SLURM is told to send before a job's time is up. Windows has no such signal.
REQUEUE = getattr(signal, "SIGUSR1", None)
_ENDING = (signal.SIGINT, signal.SIGTERM, *filter(None, [REQUEUE]))


class Interrupted(BaseException):
    """A signal ended the run. Like Ctrl-C, it must pass code that forgives errors."""

    def __init__(self, number: int) -> None:
        super().__init__(signal.Signals(number).name)
        self.number = number


class Signals:
    """The first signal raises `Interrupted`, unless that is `deferred` until a checkpoint."""

    def __init__(self) -> None:
        self.number, self.deferred = 0, False

    def listen(self) -> dict[int, Any]:
        """Returns the earlier handlers."""
        if threading.current_thread() is not threading.main_thread():
            return {}
        return {number: signal.signal(number, self._note) for number in _ENDING}

    @contextmanager
    def heard(self) -> Iterator[None]:
        earlier = self.listen()
        try:
            yield
        finally:
            for number, handler in earlier.items():
                signal.signal(number, handler)

    def _note(self, number: int, _: Any) -> None:
        first, self.number = not self.number, self.number or number
        if first and not self.deferred:
            raise Interrupted(number)
        # A second Ctrl-C does not wait, but a scheduler's second signal must not spoil the first.
        if not first and number == signal.SIGINT:
            raise KeyboardInterrupt
