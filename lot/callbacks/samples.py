"""Draws what the map generates."""

from lot.callbacks.base import MapCallback, log_picture
from lot.callbacks.figures import samples_figure
from lot.reductions.workers import sharing_work
from lot.training.mapping import MapStage

_INTERIM_SAMPLES = 50_000  # Pictures during training should not slow it.


class GeneratedSamples(MapCallback):
    """Logs a grid of images, the paper's four panels in 2-D, or a projection, as `samples`.

    Args:
        looks: How many pictures a stage gets.
        density_samples: The samples behind the last picture's density panel.

    Example:
        >>> from pytorch_lightning import Trainer
        >>> Trainer(callbacks=[GeneratedSamples(looks=2)], logger=False).callbacks[0].looks
        2
    """

    def __init__(self, looks: int = 3, density_samples: int = 100_000) -> None:
        super().__init__(looks)
        self.density_samples = density_samples

    def measure(self, stage: MapStage, final: bool) -> None:
        if stage.trainer.is_global_zero and stage.trainer.loggers:
            count = self.density_samples if final else min(self.density_samples, _INTERIM_SAMPLES)
            with sharing_work(False):
                figure = samples_figure(stage.transport, count)
            log_picture(stage.trainer.loggers, "samples", figure, stage.progress.steps)
