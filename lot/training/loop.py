"""The callbacks that every stage adds to its Trainer: the schedule, averaging and stopping."""

from typing import Any

import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import Timer

from lot.datamodules.pairs import STEPS_PER_EPOCH
from lot.solvers.dual import AVERAGING_RATE

_WARM_UP_STEPS, _WARM_UP_SHARE = 50, 20  # The optimizer's statistics are poor at first.
_DECAY_SHARE = 0.8  # The rate falls to zero over this last share, which settles the noise.
_EARLY_MEMORY = 20  # A young average spans one step in this many, to forget the start.


class RateSchedule(Callback):
    """Warms the learning rate up, holds it, and lets it fall in a line."""

    def on_before_optimizer_step(self, trainer: Trainer, stage: Any, optimizer: Any) -> None:
        progress = stage.progress
        warm_up = min(_WARM_UP_STEPS, 1 + progress.step_limit / _WARM_UP_SHARE)
        factor = min(1, (progress.steps + 1) / warm_up, (1 - progress.fraction_done) / _DECAY_SHARE)
        for group in optimizer.param_groups:
            group["lr"] = group["peak_lr"] * factor * stage.rate_factor


class Averaging(Callback):
    """Keeps each of the stage's `averaged_pairs` at a moving average of its original."""

    def on_train_start(self, trainer: Trainer, stage: Any) -> None:
        pairs = stage.averaged_pairs()
        self.weights = [[list(side.parameters()) for side in pair] for pair in pairs]
        self.buffers = [[list(side.network.buffers()) for side in pair] for pair in pairs]

    @torch.no_grad()
    def on_train_batch_end(self, trainer: Trainer, stage: Any, *_: Any) -> None:
        rate = max(AVERAGING_RATE, _EARLY_MEMORY / (stage.progress.steps + _EARLY_MEMORY))
        for (average, live), buffers in zip(self.weights, self.buffers, strict=True):
            torch._foreach_lerp_(average, live, rate)
            if buffers[0]:
                torch._foreach_copy_(buffers[0], buffers[1])


class Stopping(Callback):
    """Starts the stage, checks it when due, and ends it at its tolerance or its budget's end."""

    def on_fit_start(self, trainer: Trainer, stage: Any) -> None:
        progress, resumed = stage.progress, stage.progress.started
        for callback in trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(callback, Timer) and (left := callback.time_remaining()) is not None:
                progress.allow(progress.seconds + left)
        stage.begin()
        if not resumed:
            log_figures(stage, stage.figures)
        limits = [(stage.loaded_steps or 0) + limit for limit in step_limits(trainer)]
        progress.limit_steps([stage.max_steps, *limits], stage.default_steps, stage.enough_steps())
        self._ended = False
        self._end_if_over(trainer, stage)
        # A start that has converged still gets one idle step, for monitors and checkpoints to see.
        trainer.should_stop &= progress.stop_reason not in ("tolerance", "stalled")

    def on_train_batch_end(self, trainer: Trainer, stage: Any, *_: Any) -> None:
        if not self._ended:
            stage.progress.steps += 1
            if stage.progress.review(stage.check):
                log_figures(stage, stage.figures)
        self._end_if_over(trainer, stage)

    def on_train_end(self, trainer: Trainer, stage: Any) -> None:
        if stage.progress.stop_reason is None:
            stage.progress.stop_reason = "stopped"
            stage.progress.review(stage.check)
            log_figures(stage, stage.figures)
            self._end_if_over(trainer, stage)

    def _end_if_over(self, trainer: Trainer, stage: Any) -> None:
        if stage.progress.stop_reason:
            if not self._ended:
                with stage.progress.together():
                    stage.finish()
            self._ended = trainer.should_stop = True


def step_limits(trainer: Trainer) -> list[int]:
    """The bounds in steps that a Trainer's own arguments set."""
    limits = [trainer.max_steps] if trainer.max_steps >= 0 else []
    if trainer.max_epochs is not None and trainer.max_epochs >= 0:
        batches = trainer.limit_train_batches
        per_epoch = batches if isinstance(batches, int) else int(batches * STEPS_PER_EPOCH)
        limits.append(trainer.max_epochs * min(per_epoch, STEPS_PER_EPOCH))
    return limits


def log_figures(stage: Any, figures: dict[str, float]) -> None:
    """Log the figures of a check. `self.log` would drop those between its every 50th step."""
    trainer, named = stage.trainer, {f"{stage.name}/{key}": one for key, one in figures.items()}
    trainer.callback_metrics.update({key: torch.tensor(value) for key, value in named.items()})
    trainer.progress_bar_metrics.update(figures)
    named[f"{stage.name}/seconds"] = stage.progress.seconds
    for logger in trainer.loggers:
        logger.log_metrics(named, stage.progress.steps)
