"""Checkpoints that survive a kill at any moment."""

import time
from pathlib import Path
from typing import Any

from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.plugins.io import TorchCheckpointIO
from pytorch_lightning.utilities import rank_zero_only

from lot.callbacks.signals import Interrupted, Signals
from lot.geometry.devices import STEPS_PER_WAIT
from lot.io.atomic import read_tensors, save_tensors
from lot.reductions.workers import agreed
from lot.solvers.events import Iteration
from lot.solvers.start import Start
from lot.training.dual import DualOTModule

_RESTART = "stand"  # The key of the restart in a journal's file, which is part of the format.


def read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        return read_tensors(path, "a checkpoint")
    except ValueError as error:
        raise ValueError(f"{error}; move it away to redo that stage from its start") from None


def reschedule(path: Path) -> None:
    """Let the stage of this checkpoint go on under a new budget, though it may have ended."""
    checkpoint = read_checkpoint(path)
    progress = checkpoint["lot"]["progress"]
    progress["stop_reason"] = None
    progress.pop("allowed_seconds", None)  # The stage then keeps the time that it is given.
    checkpoint["lot"]["rescheduled_at"] = progress["steps"]
    save_tensors(checkpoint, path)


class RestartJournal:
    """Keeps a solver's last restart in a file, until the stage has a checkpoint of its own.

    What was noted under another `key`, which names the data and epsilon, is not recalled.
    """

    def __init__(self, path: Path, *, key: str, epsilon: float) -> None:
        self.path, self.key, self.epsilon = path, key, epsilon

    def recall(self) -> Start | None:
        noted = read_checkpoint(self.path) if self.path.exists() else {}
        if noted.get("key") != self.key:
            return None
        state = dict(noted[_RESTART])
        u, v, epsilon = state.pop("u"), state.pop("v"), state.pop("epsilon", self.epsilon)
        return Start(u=u, v=v, epsilon=epsilon, state=state)

    @rank_zero_only
    def note(self, event: Iteration) -> None:
        if start := event.restart:
            restart = {"u": start.u, "v": start.v, "epsilon": start.epsilon, **start.state}
            save_tensors({"key": self.key, _RESTART: restart}, self.path)


class AtomicCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        checkpoint["lot"].pop("given", None)  # A run folder holds its data once, in its transport.
        save_tensors(checkpoint, path)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(Path(path))


class StageCheckpoint(Checkpoint):
    """Saves in and after the warm start, every `seconds`, on a signal, and at the end."""

    def __init__(self, path: Path, seconds: float, signals: Signals | None = None) -> None:
        self.path, self.seconds, self.signals = path, seconds, signals or Signals()
        self._saved_at = time.monotonic()

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        if isinstance(module, DualOTModule) and module.data is not None:
            epsilon = module.problem.epsilon
            key = f"{module.data.fingerprints} {epsilon}"
            journal = RestartJournal(self.path.with_suffix(".passes"), key=key, epsilon=epsilon)
            module.beginning = journal.recall() or module.beginning
            module.listeners.append(journal.note)

    def on_train_start(self, trainer: Trainer, stage: Any) -> None:
        # A checkpoint must fall between steps. Lightning has just set handlers of its own, and
        # puts the earlier ones back when the stage ends.
        self.signals.deferred = True
        if self.signals.listen():
            # Lightning now never sees a SIGTERM, but would still ask all ranks on every step.
            trainer.fit_loop.epoch_loop._broadcast_sigterm_tensor = lambda: None  # type: ignore[method-assign]
        self._save(trainer)
        if trainer.is_global_zero:
            self.path.with_suffix(".passes").unlink(missing_ok=True)

    def on_train_batch_end(self, trainer: Trainer, stage: Any, *_: Any) -> None:
        between = trainer.world_size > 1 and stage.progress.steps % STEPS_PER_WAIT
        if trainer.should_stop or between or stage.accumulated:
            return
        due = time.monotonic() - self._saved_at > self.seconds
        with stage.progress.together():
            wish = int(agreed(1 + self.signals.number if self.signals.number else due))
        if wish:
            self._save(trainer)
        if wish > 1:
            raise Interrupted(wish - 1)

    def on_fit_end(self, trainer: Trainer, stage: Any) -> None:
        self._save(trainer)
        with stage.progress.together():
            if number := int(agreed(self.signals.number)):
                raise Interrupted(number)
        self.signals.deferred = False

    def _save(self, trainer: Trainer) -> None:
        for logger in trainer.loggers:
            if hasattr(logger, "flush"):
                logger.flush()
        trainer.save_checkpoint(self.path, weights_only=False)
        self._saved_at = time.monotonic()
