"""Which of a Trainer's precisions, devices and strategies a stage can work with."""

from pytorch_lightning import Trainer
from pytorch_lightning.strategies import DDPStrategy, DeepSpeedStrategy, SingleDeviceStrategy

from lot.geometry.devices import has_float64

PRECISIONS = ("32-true", "64-true", "bf16-mixed", "16-mixed")


def require_safe_precision(trainer: Trainer) -> None:
    if trainer.precision not in PRECISIONS:
        reason = f"precision {trainer.precision} rounds potentials by more than epsilon"
        raise ValueError(f"{reason}, so the plan would be wrong; use {', '.join(PRECISIONS)}")


def require_suitable_strategy(trainer: Trainer) -> None:
    strategy = trainer.strategy
    if not has_float64(strategy.root_device):
        reason = f"potentials need float64, which the device {strategy.root_device.type} lacks"
        raise ValueError(f"{reason}; give the Trainer accelerator='cpu'")
    whole = isinstance(strategy, SingleDeviceStrategy | DDPStrategy)
    if not whole or isinstance(strategy, DeepSpeedStrategy):
        reason = (
            f"{type(strategy).__name__} shards a module, but each rank needs all of a potential"
        )
        raise ValueError(f"{reason}; use ddp")


def spawns(trainer: Trainer) -> bool:
    """Whether the Trainer trains copies of a module in new processes, and then fetches results."""
    return hasattr(trainer.strategy.launcher, "get_extra_results")
