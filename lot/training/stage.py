"""What the stages share: a budget, a schedule, an optimizer and averaged weights."""

import math
import time
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, Literal

import torch
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import Timer
from torch import Tensor, nn

from lot.datamodules.pairs import PairDataModule
from lot.geometry.measures import Measure
from lot.geometry.problem import require_positive
from lot.geometry.randomness import borrowed_global_state, stream
from lot.geometry.sampler import PairBatch, PairSampler
from lot.networks.architectures import Architecture, default_architecture
from lot.networks.soap import Soap
from lot.reductions.precision import full_precision
from lot.reductions.workers import agreed, sharing_work
from lot.solvers.budget import Progress, step_limits
from lot.solvers.clock import Deadline

OptimizerName = Literal["soap", "adam"]

CHECKPOINT_VERSION = 1
#: The weight of each step in the moving average of a network's weights.
AVERAGING_RATE = 0.01
_PRECISIONS = ("32-true", "64-true", "bf16-mixed", "16-mixed")
# Ranks compare clocks, which makes the host wait for the device, only this often.
STEPS_PER_CLOCK_CHECK = 16


class Stage(LightningModule):
    """A subclass writes `build`, `start`, `training_step`, `check` and `finish`."""

    #: Prefixes the stage's curves and names its checkpoint.
    name: str
    #: The step budget when neither the stage nor its Trainer sets any.
    default_steps: int

    def __init__(
        self,
        max_steps: int | None,
        max_seconds: float | None,
        batch_size: int | None,
        learning_rate: float | None,
        optimizer: OptimizerName,
    ) -> None:
        super().__init__()
        require_positive(
            max_seconds=max_seconds, batch_size=batch_size, learning_rate=learning_rate
        )
        if max_steps is not None and max_steps < 0:
            raise ValueError(f"max_steps must not be negative, not {max_steps}")
        if optimizer not in ("soap", "adam"):
            raise ValueError(f"unknown optimizer {optimizer!r}; choose from soap, adam")
        self.automatic_optimization = False
        self.max_steps, self.max_seconds, self.batch_size = max_steps, max_seconds, batch_size
        self.learning_rate, self.optimizer_name = learning_rate, optimizer
        self.progress = Progress(allowed_seconds=max_seconds or math.inf)
        self.data: PairDataModule = None  # type: ignore[assignment]
        self._step_limit: float = math.inf
        self._clock_origin = time.monotonic()
        self._averaged: list[tuple[list[Tensor], list[Tensor]]] = []
        self._copied: list[tuple[list[Tensor], list[Tensor]]] = []
        self._finished = False
        self._placed_on: torch.device | None = None

    def build(self) -> None:
        """Create the stage's parameters for `self.data`."""
        raise NotImplementedError

    def place(self) -> None:
        """Bring what the stage holds outside its parameters to `self.device`."""

    def start(self) -> None:
        """Warm-start them. A resumed stage skips this."""

    def check(self) -> int:
        """Evaluate, perhaps set `progress.stop_reason`, and return the steps to the next check."""
        raise NotImplementedError

    def finish(self) -> None:
        """Settle on the stage's result."""

    def sampled_measures(self) -> tuple[Measure, Measure | None]:
        raise NotImplementedError

    def enough_steps(self) -> float:
        """The most steps worth taking however much time there is."""
        return math.inf

    def attach(self, data: PairDataModule) -> None:
        """Build the stage for `data`, once."""
        if self.data is not None:
            return
        self._clock_origin = time.monotonic()
        self.data = data
        try:
            with borrowed_global_state(stream(data.seed, self.name, "weights")):
                self.build()
        except BaseException:
            self.data = None  # type: ignore[assignment]
            raise
        self.progress.seconds = time.monotonic() - self._clock_origin
        # DDP would otherwise broadcast every buffer, O(n) numbers, on every step.
        self._ddp_params_and_buffers_to_ignore = [
            name for name, _ in self.named_buffers() if ".network." not in name
        ]

    def begin(self) -> None:
        """Run the warm start, once, and (re)start the stage's clock."""
        self._clock_origin = time.monotonic() - self.progress.seconds
        with self.together():
            self.progress.allowed_seconds = -agreed(-self.progress.allowed_seconds)
        if self._placed_on != self.device:
            self.place()
            self._placed_on = self.device
        if not self.progress.started:
            with self.together(), full_precision(), borrowed_global_state(self.stream("start")):
                self.start()
                self.progress.seconds = self.progress.start_seconds = self._elapsed()
            self.progress.started = True

    def restore_finished(self, data: PairDataModule, checkpoint: dict[str, Any]) -> None:
        """Take the result of a stage that has ended from its checkpoint, with no Trainer."""
        self.attach(data)
        self.on_load_checkpoint(checkpoint)
        self.load_state_dict(checkpoint["state_dict"], assign=True)
        self.conclude()

    def allow(self, seconds: float) -> None:
        self.progress.allowed_seconds = min(self.progress.allowed_seconds, max(seconds, 1e-3))

    @property
    def deadline(self) -> Deadline:
        return Deadline(self.progress.allowed_seconds - (time.monotonic() - self._clock_origin))

    @property
    def points_per_batch(self) -> int:
        return self.batch_size or self.data.batch_size

    @property
    def batch_sizes(self) -> tuple[int, int]:
        return self.points_per_batch, self.points_per_batch

    def stream(self, *keys: int | str) -> torch.Generator:
        return stream(self.data.seed, self.name, *keys)

    def together(self) -> Any:
        """A context in which all-pairs work is split across the Trainer's ranks."""
        return sharing_work(self._trainer is not None and self._trainer.world_size > 1)

    def network_from(
        self, given: Architecture | nn.Module | None, shape: tuple[int, ...], scalar: bool
    ) -> nn.Module:
        if isinstance(given, nn.Module):
            return given
        return (given or default_architecture(math.prod(shape))).build(shape, scalar)

    def averaged_pairs(self) -> list[tuple[nn.Module, nn.Module]]:
        """Frozen copies that follow a moving average of the weights, each with its original."""
        return []

    def report(self, **figures: float | Tensor) -> None:
        """Send figures to the loggers, the progress bar and `trainer.callback_metrics`."""
        if self._trainer is None:
            return
        named = {f"{self.name}/{key}": float(value) for key, value in figures.items()}
        self.trainer.callback_metrics.update(
            {key: torch.tensor(value) for key, value in named.items()}
        )
        self.trainer.progress_bar_metrics.update(
            {key: float(value) for key, value in figures.items()}
        )
        for logger in self.trainer.loggers:
            logger.log_metrics(
                {**named, f"{self.name}/seconds": self.progress.seconds}, self.progress.steps
            )

    @property
    def fraction_done(self) -> float:
        return self.progress.fraction_of(self._step_limit)

    def steps_for(self, fraction: float, at_least: int) -> int:
        """About how many steps `fraction` of the budget is."""
        done = self.fraction_done
        return max(at_least, int(fraction * self.progress.steps / done) if done else 0)

    def descend(self, *losses: Tensor) -> None:
        """Descend the losses' sum at the scheduled rate, and update the averages."""
        if not losses:
            # Lightning counts `global_step` in optimizer steps. An empty one is slow, and a loss
            # scaler refuses it.
            counter = self.trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress
            counter.increment_ready()
            counter.increment_completed()
            return
        optimizer: Any = self.optimizers()
        steps = self.progress.steps + 1
        factor = min(1, steps / min(50, 1 + self._step_limit / 20), (1 - self.fraction_done) / 0.8)
        for group in optimizer.param_groups:
            group["lr"] = group["peak_lr"] * factor * self.rate_factor()
        optimizer.zero_grad()
        self.manual_backward(sum(losses[1:], losses[0]))
        self.before_optimizer_step()
        optimizer.step()
        torch.clear_autocast_cache()
        with torch.no_grad():
            for average, live in self._averaged:
                torch._foreach_lerp_(average, live, max(AVERAGING_RATE, 20 / (steps + 19)))
            for average, live in self._copied:
                torch._foreach_copy_(average, live)

    def rate_factor(self) -> float:
        return 1.0

    def before_optimizer_step(self) -> None:
        """Called between the backward pass and the step."""

    def advance(self) -> None:
        """Count the step; check and stop when it is time."""
        progress = self.progress
        progress.steps += 1
        if self.trainer.world_size == 1 or progress.steps % STEPS_PER_CLOCK_CHECK == 0:
            with self.together():
                progress.seconds = self._elapsed()
        self._note_spent_budget()
        if progress.stop_reason or progress.steps >= progress.next_check:
            self.run_check()
        if progress.stop_reason:
            self.conclude()

    def run_check(self) -> None:
        with self.together(), full_precision(), torch.no_grad():
            before = self._elapsed()
            self.progress.next_check = self.progress.steps + self.check()
            self.progress.seconds = self._elapsed()
            self.progress.check_seconds = self.progress.seconds - before

    def conclude(self) -> None:
        self._note_spent_budget()
        if not self._finished:
            with self.together(), full_precision(), torch.no_grad():
                self.finish()
        self._finished = True
        if self._trainer is not None:
            self.trainer.should_stop = True

    def _elapsed(self) -> float:
        seconds = time.monotonic() - self._clock_origin
        return agreed(seconds) if self.progress.allowed_seconds < math.inf else seconds

    def _note_spent_budget(self) -> None:
        if self.progress.stop_reason is None and self.fraction_done >= 1:
            spent = self.progress.steps >= self._step_limit
            self.progress.stop_reason = "max_steps" if spent else "max_seconds"

    def sampler(self, source: Measure, target: Measure | None) -> PairSampler:
        place = (self.trainer.global_rank, self.trainer.world_size)
        return PairSampler(source, target, self.batch_sizes, self.data.seed, self.name, *place)

    def batch_source(self) -> Callable[[], PairBatch]:
        """What `PairDataModule` calls for each batch."""
        sampler = self.sampler(*self.sampled_measures())
        return lambda: sampler(self.progress.steps)

    def parameter_groups(self, default_rate: float) -> list[dict[str, Any]]:
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        return [{"params": parameters, "peak_lr": self.learning_rate or default_rate}]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self.optimizer_name == "adam":
            return torch.optim.Adam(self.parameter_groups(1e-3))
        return Soap(self.parameter_groups(3e-3), lr=0.0)

    def setup(self, stage: str) -> None:
        require_safe_precision(self.trainer)
        if stage != "fit":
            return
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, PairDataModule):
            raise TypeError(
                f"{type(self).__name__} trains on a lot.PairDataModule: "
                "call trainer.fit(module, datamodule=...)"
            )
        if self.data is not None and self.data.measures != data.measures:
            raise ValueError(f"this {type(self).__name__} was built for other data; make a new one")
        self.attach(data)
        if self.trainer.precision == "64-true":
            self.double()

    def on_fit_start(self) -> None:
        for callback in self.trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(callback, Timer) and (left := callback.time_remaining()) is not None:
                self.allow(self.progress.seconds + left)
        self.begin()
        self._step_limit = self._find_step_limit()
        if self.progress.stop_reason in ("max_steps", "stopped") and self.fraction_done < 1:
            self.progress.stop_reason = None
        self._finished = False
        if self.progress.stop_reason or self.fraction_done >= 1:
            self.conclude()
        pairs = self.averaged_pairs()
        self._averaged = [(list(a.parameters()), list(b.parameters())) for a, b in pairs]
        buffers = [(list(a.network.buffers()), list(b.network.buffers())) for a, b in pairs]  # type: ignore[union-attr]
        self._copied = [pair for pair in buffers if pair[0]]

    def _find_step_limit(self) -> float:
        limits = [self.max_steps, *step_limits(self.trainer)]
        if given := [limit for limit in limits if limit is not None]:
            return min(given)
        return (
            self.enough_steps() if self.progress.allowed_seconds < math.inf else self.default_steps
        )

    def on_train_end(self) -> None:
        if self.progress.stop_reason is None:
            self.progress.stop_reason = "stopped"
            self.run_check()
            self.conclude()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["lot"] = {
            "format_version": CHECKPOINT_VERSION,
            "progress": asdict(self.progress),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.data is None:
            raise ValueError(
                "a stage takes its shape from its data, so restore it with "
                "trainer.fit(module, datamodule=..., ckpt_path=...)"
            )
        if checkpoint["lot"]["format_version"] > CHECKPOINT_VERSION:
            raise ValueError("this checkpoint was written by a newer release of lot; upgrade")
        self.progress = Progress(**checkpoint["lot"]["progress"])


def require_safe_precision(trainer: Trainer) -> None:
    if trainer.precision not in _PRECISIONS:
        raise ValueError(
            f"precision {trainer.precision} is refused: it rounds potentials by more than epsilon, "
            f"which makes the plan wrong; choose from {', '.join(_PRECISIONS)}"
        )
