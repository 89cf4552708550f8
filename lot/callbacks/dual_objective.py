"""Logs the dual's progress."""

from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer

from lot.metrics.plan_quality import PlanQuality
from lot.results.plan import Plan
from lot.training.dual import DualOTModule


class DualObjective(Callback):
    """Logs the dual objective, transport cost and marginal error at each of the dual's checks."""

    def __init__(self) -> None:
        # A survey is already the sum over all ranks.
        self.metric = PlanQuality(sync_on_compute=False)
        self._logged: Plan | None = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._log_news(pl_module)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self._log_news(pl_module)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._log_news(pl_module)

    def _log_news(self, module: LightningModule) -> None:
        if isinstance(module, DualOTModule) and module.latest and module.latest is not self._logged:
            self._logged = module.latest
            self.metric.reset()
            self.metric.update(module.latest.totals)
            module.report(**self.metric.compute())
