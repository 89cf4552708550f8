"""The LightningModule that every stage extends: its data, its Trainer and its checkpoint."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import torch
from pytorch_lightning import LightningModule, Trainer
from torch import Tensor, nn

from lot.datamodules.loaders import LoaderPair
from lot.datamodules.pairs import STEPS_PER_EPOCH, PairDataModule
from lot.geometry.batches import split_batch
from lot.geometry.measures import Measure
from lot.geometry.randomness import borrowed_global_state, stream
from lot.geometry.sampler import BatchPlace, PairBatch, PairSampler
from lot.geometry.validation import require_positive, require_step_limit
from lot.io.archive import NotBuiltIn, packed, unpacked
from lot.networks.architectures import network_from
from lot.results.transport import Transport
from lot.solvers.progress import Progress
from lot.training import feeding, setups
from lot.training.curves import StepLog
from lot.training.descent import Descent, OptimizerName
from lot.training.hyperparameters import save_plain_arguments
from lot.training.loop import Averaging, Stepping, Stopping

CHECKPOINT_VERSION = 5
_MOST_STORED_NUMBERS = 1 << 26  # More data than this would make every checkpoint slow to write.
_HELD_WITH_THE_DATA = ("plan", "start", "init", "mask", "source_groups", "target_groups")


class Stage(Descent):
    """A subclass writes `training_step`, and what is declared here."""

    name: str  #: Prefixes the stage's curves and names its checkpoint.
    default_steps: int  #: The length of the usual schedule.
    rate_factor = 1.0  #: Multiplies the scheduled learning rate.
    usual_batch_size: int | None = None  #: The default of `batch_size`.
    takes_steps = True  #: False if the warm start's answer is final.
    trains_networks = True
    batches_per_epoch = STEPS_PER_EPOCH
    accumulated = 0  #: The batches that the coming step has had so far.
    fewest_partners = 0  #: The target points in a step, if more than the source's.
    given_steps = math.inf  #: The least budget that the user gave, which a start may depend on.
    rescheduled_at: int | None = None  #: The step at which the stage last got a new budget.
    _spawned, _precision = False, "32-true"
    build: Callable[[], None]  #: Creates the parameters for `self.data`.
    place: Callable[[], None]  #: Brings everything but the parameters to `self.device`.
    start: Callable[[], None]  #: Warm-starts the parameters, and reports as `check` does.
    check: Callable[[], None]  #: Sets `figures` and `progress.next_check`, and may stop the run.
    finish: Callable[[], None]  #: Settles on the result.
    evaluate: Callable[[PairBatch, str], dict[str, float]]  #: For `trainer.validate` and `test`.
    sampled_measures: Callable[[], tuple[Measure, Measure | None]]  #: What batches are drawn from.
    averaged_pairs: Callable[[], list[tuple[nn.Module, nn.Module]]]  #: (average, original).
    given: Callable[[], Transport | None]  #: What it was built from, for a checkpoint to hold.
    recall: Callable[[Transport | None], Transport | None]  #: Takes that back, if it was held.

    def __init__(
        self,
        *,
        max_steps: int | None,
        max_seconds: float | None,
        batch_size: int | None,
        learning_rate: float | None,
        optimizer: OptimizerName,
        gradient_clip_val: float | None,
        full_precision: bool = False,
    ) -> None:
        super().__init__(
            learning_rate=learning_rate,
            optimizer=optimizer,
            gradient_clip_val=gradient_clip_val,
            full_precision=full_precision,
        )
        save_plain_arguments(self, ignore=_HELD_WITH_THE_DATA)
        require_positive(max_seconds=max_seconds, batch_size=batch_size)
        require_step_limit(max_steps)
        self.max_steps, self.max_seconds, self.batch_size = max_steps, max_seconds, batch_size
        self.progress = Progress(allowed_seconds=max_seconds or math.inf)
        self.data: PairDataModule = None  # type: ignore[assignment]
        #: The steps of a checkpoint that made this module, which a new Trainer does not count.
        self.loaded_steps: int | None = None
        self.figures: dict[str, float] = {}
        self.step_figures: dict[str, Tensor] = {}
        self._placed_on: torch.device | None = None

    @property
    def usual_steps(self) -> int:
        """The step budget when neither the stage nor its Trainer sets any."""
        short = self.short_schedule
        return min(short.steps, self.default_steps) if short else self.default_steps

    def enough_steps(self) -> float:
        """The most steps worth taking however much time there is."""
        return math.inf

    def prepare_step(self) -> None:
        """Called before each batch, and before its learning rate is set."""

    def attach(self, data: PairDataModule) -> None:
        """Build the stage for `data`, once."""
        if self.data is not None:
            return
        self.data, began = data, time.monotonic()
        try:
            self.build()
        except BaseException:
            self.data = None  # type: ignore[assignment]
            raise
        self.progress.seconds = time.monotonic() - began
        # DDP would otherwise broadcast every buffer, O(n) numbers, on every step.
        buffers = [name for name, _ in self.named_buffers() if ".network." not in name]
        self._ddp_params_and_buffers_to_ignore = buffers

    def begin(self, trainers_limits: Sequence[int] = ()) -> None:
        """Start the stage's clock, and run the warm start unless it has run."""
        limits = (limit for limit in (self.max_steps, *trainers_limits) if limit is not None)
        self.given_steps = min(limits, default=math.inf)
        self.progress.begin(self.place if self._placed_on != self.device else None, self.start)
        self._placed_on = self.device

    def restore_finished(self, data: PairDataModule, checkpoint: dict[str, Any]) -> None:
        """Take the result of a stage, or its result so far, from a checkpoint, with no Trainer."""
        self.attach(data)
        self.on_load_checkpoint(checkpoint)
        self.load_state_dict(checkpoint["state_dict"], assign=True)
        self.finish()

    @property
    def points_per_batch(self) -> int:
        yields = self.data.sets_batch_size and self.batch_size == self.usual_batch_size
        return self.data.batch_size if yields or not self.batch_size else self.batch_size

    def stream(self, *keys: int | str) -> torch.Generator:
        return stream(self.data.seed, self.name, *keys)

    def new_network(
        self, given: Any, shape: tuple[int, ...], *, scalar: bool, outputs: int | None = None
    ) -> nn.Module:
        with borrowed_global_state(self.stream("weights")):
            return network_from(given, shape, scalar=scalar, outputs=outputs)

    @property
    def batch_sizes(self) -> tuple[int, int]:
        return self.points_per_batch, max(self.points_per_batch, self.fewest_partners)

    def sampler(self, source: Measure, target: Measure | None) -> PairSampler:
        place = (self.trainer.global_rank, self.trainer.world_size)
        seed, evenly = self.data.seed, self.short_schedule is not None
        return PairSampler(source, target, self.batch_sizes, seed, self.name, *place, evenly=evenly)

    def batch_source(self) -> Callable[[], PairBatch]:
        """What `PairDataModule` calls for each batch."""
        sampler = self.sampler(*self.sampled_measures())
        return lambda: sampler(*self.batch_place)

    @property
    def batch_place(self) -> BatchPlace:
        """Seeds the coming batch."""
        step, trainer = self.progress.steps, self.trainer
        if trainer.overfit_batches:
            step %= int(trainer.num_training_batches)
        return BatchPlace(step, self.accumulated)

    def step_stream(self, name: str) -> torch.Generator:
        """For a step's own draws, beside its batch."""
        return self.stream(name, self.global_rank, self.batch_place.key)

    def log_step(self, name: str, value: Tensor) -> None:
        """Monitors get it at once, and loggers on the axes of the stage's other curves."""
        self.step_figures[name] = value.detach()
        self.log(f"{self.name}/{name}", value.detach(), logger=False)

    def validation_step(self, batch: PairBatch, batch_idx: int) -> None:
        with self.in_its_precision():
            figures = self.evaluate(batch, "test" if self.trainer.testing else "val")
        named = {f"{self.name}/{key}": value for key, value in figures.items()}
        self.log_dict(named, batch_size=1, sync_dist=True)

    test_step = validation_step

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        with self.in_its_precision():
            return self(batch if isinstance(batch, Tensor) else split_batch(batch).points)

    @LightningModule.trainer.setter  # type: ignore[attr-defined]
    def trainer(self, trainer: Trainer | None) -> None:
        LightningModule.trainer.fset(self, trainer)  # type: ignore[attr-defined]
        if trainer is not None and trainer.max_epochs is None:
            # The stage ends by itself. Lightning would go on to set 1,000 epochs, a million steps.
            trainer.fit_loop.max_epochs = -1
        if trainer is not None:
            # Here, as some of them begin their work before `setup`.
            setups.require_suitable_callbacks(trainer)

    def setup(self, stage: str) -> None:
        trainer: Any = self.trainer
        setups.require_safe_precision(trainer)
        setups.require_suitable_strategy(trainer)
        setups.require_suitable_callbacks(trainer)
        self._take_data(trainer, fitting=stage == "fit")
        self.progress.shared, self._spawned = trainer.world_size > 1, setups.spawns(trainer)
        self._precision = trainer.precision
        if trainer.precision == "64-true":
            self.double()
        if stage == "fit" and not self.trains_networks:
            setups.warn_of_unused_settings(trainer, own_optimizer=self.has_own_optimizer)
        if not any(isinstance(callback, Stopping) for callback in trainer.callbacks):
            # First, unlike those of `configure_callbacks`, so that a user's see a finished step.
            trainer.callbacks[:0] = [Stepping(), Averaging(), Stopping(), StepLog()]

    def _take_data(self, trainer: Trainer, *, fitting: bool) -> None:
        data, kind = trainer.datamodule, type(self).__name__  # type: ignore[attr-defined]
        if fitting:
            data = feeding.training_data(trainer, self)
        elif trainer.state.fn == "validate":
            data = feeding.evaluated_data(trainer.validate_loop, "val")
        elif trainer.state.fn == "test":
            data = feeding.evaluated_data(trainer.test_loop, "test")
        if not isinstance(data, PairDataModule) and (fitting or self.data is None):
            forms = "a lot.PairDataModule, or [source_loader, target_loader]"
            raise TypeError(f"{kind} needs data: give the Trainer {forms}")
        if self.data is None:
            # Ranks draw their own batches anyway, but they must all pose the same problem.
            data.seed = trainer.strategy.broadcast(data.seed)
        self.attach(data)
        if fitting:
            loaded = self.loaded_steps is not None
            if not (
                self.data.fingerprints == data.fingerprints
                if loaded
                else data.is_same_as(self.data)
            ):
                raise ValueError(f"this {kind} was built for other data; make a new one")
            self.batches_per_epoch, self.accumulated = data.batches_per_epoch, 0

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = {"format_version": CHECKPOINT_VERSION, "progress": self.progress.state_dict()}
        saved |= {"stage": self.name, "rescheduled_at": self.rescheduled_at}
        checkpoint["lot"] = saved | {"data": (self.data.batch_size, self.data.fingerprints)}
        if isinstance(self.data, LoaderPair):  # Lightning does this for a DataModule that it knows.
            checkpoint[LoaderPair.__qualname__] = self.data.state_dict()
        numbers = sum(side.reference.points.numel() for side in self.data.measures)
        if (numbers <= _MOST_STORED_NUMBERS or self._spawned) and (given := self.given()):
            with suppress(NotBuiltIn):
                checkpoint["lot"]["given"] = packed(given, own_parts=False)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint["lot"]
        if saved["format_version"] > CHECKPOINT_VERSION:
            raise ValueError("this checkpoint was written by a newer release of lot; upgrade")
        if self.data is None:
            self.restore_finished(self._stored_data(saved), checkpoint)
            self.loaded_steps = self.progress.steps
        else:
            self.build_as(checkpoint)
            if state := checkpoint.get(LoaderPair.__qualname__):
                self.data.load_state_dict(state)
        self.progress.load_state_dict(saved["progress"])
        self.rescheduled_at = saved.get("rescheduled_at")

    def build_as(self, checkpoint: dict[str, Any]) -> None:
        """Build the stage again, if an older checkpoint had it otherwise."""
        if (state := checkpoint.get(type(self.data).__qualname__)) and self.data.follow(state):
            self.rebuild()

    def rebuild(self) -> None:
        self._parameters.clear()  # Building replaces all but those that it no longer needs.
        data, self.data = self.data, None  # type: ignore[assignment]
        self.attach(data)

    def state_dict(self, *given: Any, **named: Any) -> Any:
        """Lightning hands only this back from a spawned process, so there it holds the result."""
        state = super().state_dict(*given, **named)
        if self._spawned and self.trainer.state.finished and self.progress.stop_reason:
            self.on_save_checkpoint(state)
        return state

    def load_state_dict(self, state_dict: Any, *given: Any, **named: Any) -> Any:
        if saved := state_dict.get("lot"):
            weights = {key: value for key, value in state_dict.items() if key != "lot"}
            checkpoint = {"lot": saved, "state_dict": weights}
            self.restore_finished(self.data or self._stored_data(saved), checkpoint)
            self.loaded_steps, state_dict = self.progress.steps, weights
        return super().load_state_dict(state_dict, *given, **named)

    def _stored_data(self, saved: dict[str, Any]) -> PairDataModule:
        """Stands in for the DataModule, which `load_from_checkpoint` does not have."""
        if (given := self.recall(saved.get("given") and unpacked(saved["given"]))) is None:
            raise ValueError(
                "this checkpoint does not hold its data: give it to a Trainer as ckpt_path=, with "
                "the datamodule; or, for a map, give load_from_checkpoint its plan= or start="
            )
        data = PairDataModule(*given.plan.problem.as_given.measures)
        data.seed, data.kind, data.layouts = given.plan.seed, given.plan.kind, given.layouts
        if "data" in saved:
            data.batch_size, data.fingerprints = saved["data"]
        return data
