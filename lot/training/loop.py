"""The callbacks that a stage adds to its Trainer: its steps, their averaging, and their end."""

import math
import warnings
from typing import Any

from pytorch_lightning import Trainer

from lot.datamodules.pairs import STEPS_PER_EPOCH
from lot.lightning_bases import Callback, is_a
from lot.networks.averaging import MovingAverages
from lot.reductions import meter
from lot.solvers.outcome import Outcome
from lot.training.curves import log_figures, logged_start


class Stepping(Callback):
    """Sets each step's rate and readies its gradients, and counts the batches that it accumulates.

    The rate warms up, holds, and falls in a line. After a new budget it warms up again, to the rate
    of a run that had that budget from its start. A scheduler of the user's takes its place.
    """

    def on_train_batch_start(self, trainer: Trainer, stage: Any, *_: Any) -> None:
        self._global_step = trainer.global_step
        stage.prepare_step()
        progress, factor = stage.progress, stage.progress.rate_factor
        if (first := stage.rescheduled_at) is not None:
            factor *= min(1, (progress.steps - first + 1) / progress.pacing.warm_up_steps)
        for optimizer in () if trainer.lr_scheduler_configs else trainer.optimizers:
            for group in optimizer.param_groups:
                if "peak_lr" in group:
                    group["lr"] = group["peak_lr"] * factor * stage.rate_factor

    def on_before_optimizer_step(self, trainer: Trainer, stage: Any, optimizer: Any) -> None:
        stage.prepare_gradients()

    def on_train_batch_end(self, trainer: Trainer, stage: Any, *_: Any) -> None:
        accumulates = stage.automatic_optimization and trainer.global_step == self._global_step
        stage.accumulated = stage.accumulated + 1 if accumulates else 0
        stage.latest_loss = None


class Averaging(Callback):
    """Keeps each of the stage's `averaged_pairs` at a moving average of its original."""

    def on_fit_start(self, trainer: Trainer, stage: Any) -> None:
        # Lightning would warn of the frozen copies, which are in evaluation mode on purpose.
        frozen = [part for part in stage.modules() if not part.training]
        live = {part for _, original in stage.averaged_pairs() for part in original.modules()}
        if frozen and live.isdisjoint(frozen):
            warnings.filterwarnings("ignore", rf"Found {len(frozen)} module\(s\) in eval mode")

    def on_train_start(self, trainer: Trainer, stage: Any) -> None:
        self.averages = MovingAverages(stage.averaged_pairs())

    def on_train_batch_end(self, trainer: Trainer, stage: Any, *_: Any) -> None:
        if not (stage.accumulated or stage.progress.stop_reason):
            self.averages.update(stage.progress.averaging_rate)


class Stopping(Callback):
    """Starts the stage, checks it when due, and ends it at its tolerance or its budget's end."""

    def on_fit_start(self, trainer: Trainer, stage: Any) -> None:
        progress = stage.progress
        for callback in trainer.callbacks:  # type: ignore[attr-defined]
            if is_a(callback, "Timer") and (left := callback.time_remaining()) is not None:
                progress.allow(progress.seconds + left)
        loaded, epoch = stage.loaded_steps or 0, stage.batches_per_epoch
        limits = [loaded + limit for limit in step_limits(trainer, epoch)]
        with logged_start(stage):
            stage.begin(limits)
        least = max(
            trainer.min_steps or 0, (trainer.min_epochs or 0) * _epoch_steps(trainer, epoch)
        )
        self._least_steps = least and loaded + least
        self._defer_tolerance(stage)
        under_way = progress.steps > 0 and not progress.stop_reason
        budgets = (max(self._least_steps, one) for one in (stage.usual_steps, stage.enough_steps()))
        progress.limit_steps([stage.max_steps, *limits], *budgets)
        if under_way and progress.stop_reason:
            # A lowered budget has ended the stage, and its latest steps have not been judged.
            progress.review(stage.check)
            log_figures(stage, stage.figures)
        self._ended = False
        self._end_if_over(trainer, stage)
        # A start that has converged still gets one idle step, for monitors and checkpoints to see.
        trainer.should_stop &= progress.stop_reason not in (Outcome.TOLERANCE, Outcome.STALLED)

    def on_train_batch_end(self, trainer: Trainer, stage: Any, *_: Any) -> None:
        if stage.accumulated:
            return
        if not self._ended:
            stage.progress.steps += 1
            meter.report(stage.progress.fraction_done)
            if stage.progress.review(stage.check):
                log_figures(stage, stage.figures)
                self._defer_tolerance(stage)
        self._end_if_over(trainer, stage)

    def on_train_end(self, trainer: Trainer, stage: Any) -> None:
        if stage.progress.stop_reason is None:
            stage.progress.stop_reason = Outcome.STOPPED
            stage.progress.review(stage.check)
            log_figures(stage, stage.figures)
            self._end_if_over(trainer, stage)

    def _defer_tolerance(self, stage: Any) -> None:
        early = stage.takes_steps and stage.progress.steps < self._least_steps
        if early and stage.progress.stop_reason == Outcome.TOLERANCE:
            stage.progress.stop_reason = None

    def _end_if_over(self, trainer: Trainer, stage: Any) -> None:
        if stage.progress.stop_reason:
            if not self._ended:
                with stage.progress.together():
                    stage.finish()
            self._ended = trainer.should_stop = True


def step_limits(trainer: Trainer, batches_per_epoch: int = STEPS_PER_EPOCH) -> list[int]:
    """The bounds in steps that a Trainer's own arguments set."""
    limits = [trainer.max_steps] if trainer.max_steps >= 0 else []
    steps = _epoch_steps(trainer, batches_per_epoch)
    if trainer.max_epochs is not None and trainer.max_epochs >= 0:
        limits.append(trainer.max_epochs * steps)
    return limits if steps else [0]


def _epoch_steps(trainer: Trainer, batches: int) -> int:
    limit = trainer.limit_train_batches
    taken = min(limit, batches) if isinstance(limit, int) else int(limit * batches)
    return math.ceil(taken / trainer.accumulate_grad_batches)
