"""`--optimizer` and `--lr_scheduler`, which hold for every stage that trains a network."""

from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, Literal

from pytorch_lightning import Callback, Trainer
from pytorch_lightning.cli import LightningArgumentParser, instantiate_class

from lot.commands.advice import note
from lot.commands.monitors import watches
from lot.datamodules.pairs import STEPS_PER_EPOCH
from lot.training.stage import Stage

Choice = dict[str, Any]

_OWN_SETTINGS = ("optimizer", "learning_rate")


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

    def notes(self, stages: list[Stage]) -> list[str]:
        """On settings that will have little effect, or none."""
        trained, found = [stage for stage in stages if stage.trains_networks], []
        if self.optimizer and any(stage.learning_rate for stage in trained):
            found.append("--optimizer has its own rate, so a stage's learning_rate is not used")
        budgets = [stage.max_steps or stage.default_steps for stage in trained]
        is_short = max(budgets, default=0) < 2 * STEPS_PER_EPOCH
        if self.scheduler and self.interval == "epoch" and is_short:
            found.append(
                f"the scheduler counts epochs of {STEPS_PER_EPOCH:,} steps, and this run has under "
                "two; --lr_scheduler_interval step makes it count steps"
            )
        return found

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
        if not (self.scheduler and watches(self.monitor, stage)):
            return optimizer
        scheduler = instantiate_class(optimizer, self.scheduler)
        schedule = {"scheduler": scheduler, "interval": self.interval, "monitor": self.monitor}
        return {"optimizer": optimizer, "lr_scheduler": schedule}


class OptimizerState(Callback):
    """A checkpoint's optimizer state holds its settings too, so it serves only the same ones."""

    def __init__(self, optimization: GivenOptimization) -> None:
        self.settings = asdict(optimization) if optimization.is_given else None

    def on_save_checkpoint(self, trainer: Trainer, stage: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["lot_optimization"] = self.settings

    def on_load_checkpoint(self, trainer: Trainer, stage: Any, checkpoint: dict[str, Any]) -> None:
        then, now = checkpoint.get("hyper_parameters", {}), stage.hparams
        same = all(then.get(key, now.get(key)) == now.get(key) for key in _OWN_SETTINGS)
        if not (same and checkpoint.get("lot_optimization") == self.settings):
            note("the optimizer's settings are new, so it and its schedule start afresh")
            checkpoint |= {"optimizer_states": [], "lr_schedulers": []}
