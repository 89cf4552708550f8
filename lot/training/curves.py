"""A stage's curves, each against its steps and its seconds, in all of the Trainer's loggers."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from pytorch_lightning import Trainer
from torch import Tensor

from lot.lightning_bases import Callback
from lot.solvers.events import Iteration


def log_point(stage: Any, figures: dict[str, float]) -> None:
    named = {f"{stage.name}/{key}": value for key, value in figures.items()}
    named[f"{stage.name}/seconds"] = stage.progress.clock
    for logger in stage.trainer.loggers:
        logger.log_metrics(named, stage.progress.position)


def log_figures(stage: Any, figures: dict[str, float], *, logged: Collection[str] = ()) -> None:
    """Log the figures of a check. `self.log` would drop those between its every 50th step.

    The loggers already have those that are `logged`.
    """
    trainer = stage.trainer
    named = {f"{stage.name}/{key}": torch.tensor(value) for key, value in figures.items()}
    trainer.callback_metrics.update(named)
    trainer.progress_bar_metrics.update(figures)
    log_point(stage, {key: value for key, value in figures.items() if key not in logged})


class StepLog(Callback):
    """Logs the figures of every `log_every_n_steps`th step."""

    def on_train_batch_end(self, trainer: Trainer, stage: Any, *_: Any) -> None:
        figures: dict[str, Tensor] = stage.step_figures
        steps, every = stage.progress.steps, trainer.log_every_n_steps  # type: ignore[attr-defined]
        is_due = steps and every and steps % every == 0 and not stage.accumulated
        if figures and trainer.loggers and is_due:
            log_point(stage, {name: float(value) for name, value in figures.items()})
        stage.step_figures = {}


class IterationLog:
    """Logs a warm start's iterations, which count as steps on the axis of the stage's curves.

    Args:
        all_until: So many iterations are all logged.
        then_every: After those, one in this many is.
    """

    def __init__(self, stage: Any, all_until: int = 200, then_every: int = 10) -> None:
        self.stage, self.all_until, self.then_every = stage, all_until, then_every
        self.count = 0
        self.latest: dict[str, float] = {}

    def __call__(self, event: Iteration) -> None:
        self.stage.progress.iterations, self.latest = self.count, {}
        if self.count < self.all_until or self.count % self.then_every == 0:
            self.latest = {"marginal_error": event.marginal_error, "epsilon": event.epsilon}
            self.latest |= dict.fromkeys(("objective", "dual_objective"), event.objective)
            log_point(
                self.stage, self.latest | ({"points": sum(event.shape)} if event.shape else {})
            )
        self.count += 1

    def conclude(self) -> None:
        """The start's result is a further point, unless it is that of its last iteration."""
        figures, latest = self.stage.figures, self.latest
        if not (latest and latest["marginal_error"] == figures.get("marginal_error")):
            self.stage.progress.iterations, latest = self.count, {}
        log_figures(self.stage, figures, logged=latest)


@contextmanager
def logged_start(stage: Any) -> Iterator[None]:
    """Around a stage's `begin`."""
    if stage.progress.started:
        yield
        return
    listeners, log = getattr(stage, "listeners", []), IterationLog(stage)
    if stage.trainer.loggers:
        listeners.append(log)
    try:
        yield
    finally:
        if log in listeners:
            listeners.remove(log)
    log.conclude()
