"""`--optimizer` and `--lr_scheduler`, which hold for every stage that trains a network."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from pytorch_lightning.cli import LightningArgumentParser, instantiate_class

from lot.training.stage import Stage

Choice = dict[str, Any]


def add_arguments(parser: LightningArgumentParser) -> None:
    parser.add_optimizer_args()
    parser.add_lr_scheduler_args()
    text = "What the scheduler counts. An epoch is 1,000 steps."
    kind: Any = Literal["epoch", "step"]
    parser.add_argument("--lr_scheduler_interval", type=kind, default="epoch", help=text)


@dataclass(frozen=True, kw_only=True)
class GivenOptimization:
    """The first two are a `class_path` with its `init_args`, or None for the stage's own."""

    optimizer: Choice | None
    scheduler: Choice | None
    interval: str

    @classmethod
    def of(cls, options: Any) -> "GivenOptimization":
        optimizer, scheduler = (options.get(key) for key in ("optimizer", "lr_scheduler"))
        return cls(
            optimizer=optimizer and optimizer.as_dict(),
            scheduler=scheduler and scheduler.as_dict(),
            interval=options.lr_scheduler_interval,
        )

    @property
    def is_given(self) -> bool:
        return bool(self.optimizer or self.scheduler)

    @property
    def monitor(self) -> str | None:
        return (self.scheduler or {}).get("init_args", {}).get("monitor")

    def require_stage_for_monitor(self, stages: list[Stage]) -> None:
        if self.monitor and not any(self._schedules(stage) for stage in stages):
            found = f"the scheduler's monitor {self.monitor!r} is no curve of a stage of this run"
            raise ValueError(f"{found}; name one such as map/loss")

    def _schedules(self, stage: Stage) -> bool:
        """A scheduler that watches a curve only serves that curve's stage."""
        return not self.monitor or self.monitor.startswith(f"{stage.name}/")

    def give_to(self, stage: Stage) -> None:
        if self.is_given:
            configure = partial(self._configured, stage, stage.configure_optimizers)
            stage.configure_optimizers = configure  # type: ignore[method-assign]

    def _configured(self, stage: Stage, its_own: Any) -> Any:
        if not stage.trains_networks:
            return its_own()
        if self.optimizer:
            optimizer = instantiate_class(stage.trained_parameters(), self.optimizer)
        else:
            optimizer = its_own()
        if not (self.scheduler and self._schedules(stage)):
            return optimizer
        scheduler = instantiate_class(optimizer, self.scheduler)
        schedule = {"scheduler": scheduler, "interval": self.interval, "monitor": self.monitor}
        return {"optimizer": optimizer, "lr_scheduler": schedule}
