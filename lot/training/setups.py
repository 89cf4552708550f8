"""Which of a Trainer's precisions, devices, strategies and callbacks a stage can work with."""

import warnings

from pytorch_lightning import Trainer

from lot.geometry.devices import has_float64
from lot.lightning_bases import is_a

PRECISIONS = ("32-true", "64-true", "bf16-mixed", "16-mixed")
_AVERAGED = "the stage answers with a moving average of its weights already"
_TRIALS = "its trial steps would count as the stage's own"
_REFUSED_CALLBACKS = {
    "StochasticWeightAveraging": _AVERAGED,
    "WeightAveraging": _AVERAGED,
    "ModelPruning": "the stage answers with an average, which pruning would not reach",
    "BatchSizeFinder": f"{_TRIALS}; give the module or the loaders a batch_size",
    "LearningRateFinder": f"{_TRIALS}; give the module a learning_rate",
}


class UnusedSettingWarning(UserWarning):
    """A setting for networks has met a stage that trains none."""


def require_safe_precision(trainer: Trainer) -> None:
    if trainer.precision not in PRECISIONS:
        reason = f"precision {trainer.precision} rounds potentials by more than epsilon"
        raise ValueError(f"{reason}, so the plan would be wrong; use {', '.join(PRECISIONS)}")


def require_suitable_strategy(trainer: Trainer) -> None:
    strategy = trainer.strategy
    if not has_float64(strategy.root_device):
        reason = f"potentials need float64, which the device {strategy.root_device.type} lacks"
        raise ValueError(f"{reason}; give the Trainer accelerator='cpu'")
    whole = is_a(strategy, "SingleDeviceStrategy", "DDPStrategy")
    if not whole or is_a(strategy, "DeepSpeedStrategy"):
        reason = (
            f"{type(strategy).__name__} shards a module, but each rank needs all of a potential"
        )
        raise ValueError(f"{reason}; use ddp")


def require_suitable_callbacks(trainer: Trainer) -> None:
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        for name, reason in _REFUSED_CALLBACKS.items():
            if is_a(callback, name):
                raise ValueError(f"{type(callback).__name__} cannot be used, as {reason}")


def warn_of_unused_settings(trainer: Trainer, *, own_optimizer: bool) -> None:
    """For a stage that trains no network."""
    given = {"your optimizer": own_optimizer, "gradient_clip_val": trainer.gradient_clip_val}
    if names := [name for name, value in given.items() if value]:
        warnings.warn(
            f"{' and '.join(names)} will have no effect on this plan, whose potentials take the "
            "solver's own steps; to train networks, give a source_potential and a target_potential",
            UnusedSettingWarning,
            stacklevel=2,
        )


def spawns(trainer: Trainer) -> bool:
    """Whether the Trainer trains copies of a module in new processes, and then fetches results."""
    return hasattr(trainer.strategy.launcher, "get_extra_results")
