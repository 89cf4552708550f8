"""How much of its steps and seconds a stage has used."""

import math
from dataclasses import dataclass

from pytorch_lightning import Trainer

from lot.datamodules.pairs import STEPS_PER_EPOCH


@dataclass
class Progress:
    """Where a stage has got to. It is saved in checkpoints."""

    started: bool = False
    steps: int = 0
    seconds: float = 0.0
    allowed_seconds: float = math.inf
    start_seconds: float = 0.0
    check_seconds: float = 0.0
    next_check: int = 0
    stop_reason: str | None = None

    def fraction_of(self, step_limit: float) -> float:
        """The share used of the steps or of the seconds, whichever is larger."""
        available = self.allowed_seconds - self.start_seconds - 1.2 * self.check_seconds
        by_time = (self.seconds - self.start_seconds) / available if available > 0 else 1
        by_steps = self.steps / step_limit if step_limit else 1
        return min(1.0, max(by_time, by_steps))


def step_limits(trainer: Trainer) -> list[int]:
    """The bounds in steps that a Trainer's own arguments set."""
    limits = [trainer.max_steps] if trainer.max_steps >= 0 else []
    if trainer.max_epochs is not None and trainer.max_epochs >= 0:
        batches = trainer.limit_train_batches
        per_epoch = batches if isinstance(batches, int) else int(batches * STEPS_PER_EPOCH)
        limits.append(trainer.max_epochs * min(per_epoch, STEPS_PER_EPOCH))
    return limits
