"""One progress bar a stage."""

import sys
from typing import Any

from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import ProgressBar
from tqdm import tqdm


class StageProgressBar(ProgressBar):
    """Shows the share of the budget that is spent, and the latest figures."""

    _enabled = True
    _bar: tqdm | None = None

    def enable(self) -> None:
        self._enabled = True

    def disable(self) -> None:
        self._enabled = False

    def on_train_start(self, trainer: Trainer, stage: Any) -> None:
        self._bar = tqdm(
            total=100,
            desc=stage.name,
            bar_format="{desc} {percentage:3.0f}% |{bar:12}| {elapsed}{postfix}",
            disable=not self._enabled,
            miniters=0,
            # A log file keeps every refresh.
            mininterval=0.2 if sys.stderr.isatty() else 30,
            maxinterval=60,
        )

    def on_train_batch_end(self, trainer: Trainer, stage: Any, *_: Any) -> None:
        if stage.progress.steps % 10 == 0:
            self._show(stage)

    def on_train_end(self, trainer: Trainer, stage: Any) -> None:
        self._show(stage)
        self.on_exception()

    def _show(self, stage: Any) -> None:
        if self._bar is not None:
            figures = {"step": str(stage.progress.steps), **stage.trainer.progress_bar_metrics}
            self._bar.set_postfix(figures, refresh=False)
            done = 1 if stage.progress.stop_reason else stage.progress.fraction_done
            self._bar.update(100 * done - self._bar.n)

    def on_exception(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()
