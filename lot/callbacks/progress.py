"""One progress bar a stage."""

from contextlib import ExitStack
from typing import Any

from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import ProgressBar

from lot.reductions import meter
from lot.results.showing import show_iteration

_STEPS_PER_UPDATE = 10  # Nobody reads figures faster.


class StageProgressBar(ProgressBar):
    """Shows the solver's iterations, and then the share of the budget and the latest figures."""

    _enabled = True

    def __init__(self) -> None:
        super().__init__()
        self._open = ExitStack()

    def enable(self) -> None:
        self._enabled = True

    def disable(self) -> None:
        self._enabled = False

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        self._open.enter_context(meter.metered(pl_module.name, self._enabled and "auto"))
        if (listeners := getattr(pl_module, "listeners", None)) is not None:
            listeners.append(show_iteration)
            self._open.callback(listeners.remove, show_iteration)

    def on_train_batch_end(self, trainer: Trainer, stage: Any, *_: Any) -> None:
        if stage.progress.steps % _STEPS_PER_UPDATE == 0:
            meter.show_figures({"step": str(stage.progress.steps), **trainer.progress_bar_metrics})

    def teardown(self, *_: Any, **__: Any) -> None:
        self._open.close()

    on_exception = teardown
