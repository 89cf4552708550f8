"""What the callbacks share."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from pytorch_lightning import LightningModule, Trainer

from lot.callbacks.figures import to_image
from lot.datamodules.pairs import PairDataModule
from lot.lightning_bases import Callback, is_a
from lot.results.transport import Transport
from lot.training.curves import log_figures
from lot.training.mapping import MapStage


def log_picture(loggers: list[Any], key: str, figure: Figure, step: int | None = None) -> None:
    """Send a figure to every logger that takes images."""
    image = to_image(figure)
    for logger in loggers:
        if hasattr(logger, "log_image"):
            logger.log_image(key, [image], step=step)
        elif is_a(logger, "TensorBoardLogger"):
            logger.experiment.add_image(key, np.asarray(image), step, dataformats="HWC")


class MapCallback(Callback):
    """Looks at the forward map in each stage that trains it, from before its first step to its end.

    Args:
        looks: How many times; 1 is at the end alone.
    """

    def __init__(self, looks: int = 4) -> None:
        if looks < 1:
            raise ValueError(f"looks must be at least 1, not {looks}")
        self.looks, self._taken = looks, 0
        self.final_figures: dict[str, float] | None = None

    def summarize(self, transport: Transport, data: PairDataModule) -> dict[str, float]:
        """The figures that this callback logs, and adds to a run's summary."""
        return {}

    def interim_figures(self, transport: Transport, data: PairDataModule) -> dict[str, float]:
        """The same figures during training, where they may be measured on fewer rows."""
        return self.summarize(transport, data)

    def measure(self, stage: MapStage, final: bool) -> None:
        """Look at `stage.transport`. Every rank calls this."""
        figures_of = self.summarize if final else self.interim_figures
        if figures := figures_of(stage.transport, stage.data):
            log_figures(stage, figures)
        self.final_figures = figures if final else None

    def _due(self, stage: MapStage) -> int:
        """The looks before the last that should have been taken by now."""
        return min(self.looks - 1, 1 + int(stage.progress.fraction_done * (self.looks - 1)))

    def _look_if_due(self, trainer: Trainer, stage: Any) -> None:
        if _maps_forward(stage) and not trainer.should_stop:
            before, self._taken = self._taken, max(self._taken, self._due(stage))
            if self._taken > before:
                with stage.progress.together():
                    self.measure(stage, final=False)

    def on_train_start(self, trainer: Trainer, stage: Any) -> None:
        if _maps_forward(stage):
            self._taken = self._due(stage) if stage.progress.steps else 0
            self._look_if_due(trainer, stage)

    def on_train_batch_end(self, trainer: Trainer, stage: Any, *_: Any) -> None:
        self._look_if_due(trainer, stage)

    def on_fit_end(self, trainer: Trainer, stage: Any) -> None:
        if _maps_forward(stage):
            with stage.progress.together():
                self.measure(stage, final=True)


def _maps_forward(module: LightningModule) -> bool:
    is_map = isinstance(module, MapStage) and not module.data.has_conditions
    return is_map and module.direction == "forward"
