"""How a stage's loss reaches its optimizer, which may be the user's own."""

import functools
import inspect
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from lot.geometry.validation import require_positive
from lot.lightning_bases import LightningModule
from lot.networks.soap import SOAP_RATE, Soap
from lot.reductions.precision import full_precision
from lot.solvers.progress import Progress
from lot.training.joint import joined

OptimizerName = Literal["soap", "adam"]
Method = Callable[..., Any]

_ADAM_RATE = 1e-3  # The usual peak learning rate.


@dataclass(frozen=True, kw_only=True)
class ShortSchedule:
    """Few steps of SOAP at a high rate, on batches that go through a cloud evenly.

    It suits the network and the batches that it was tuned for. Others get the usual schedule,
    which is slower and asks less of them.

    Attributes:
        steps: The budget, if none is given.
        rate: The peak learning rate.
        momentum: The optimizer's memory of past gradients.
        square_memory: That of their squares, which change fast at such a rate.
        track_every: The steps after which the optimizer's eigenbases follow them.
    """

    steps: int
    rate: float
    momentum: float = 0.9
    square_memory: float = 0.95
    track_every: int = 12


class Descent(LightningModule):
    """A `training_step` returns `descend(losses)`, and Lightning's automatic optimization follows.

    A subclass may also leave that result unreturned, or optimize by hand with `manual_backward`.
    """

    soap_rate = SOAP_RATE  #: The peak rate of that optimizer, unless the user gives one.
    momentum = 0.9  #: The optimizer's memory of past gradients.
    short_schedule: ShortSchedule | None = None  #: Takes the place of both, if there is one.
    in_training_step = False
    progress: Progress

    def __init_subclass__(cls, **named: Any) -> None:
        super().__init_subclass__(**named)
        for name, wrap in (("training_step", _with_its_loss), ("configure_optimizers", _as_one)):
            if getattr(method := getattr(cls, name), "wrapped_by", None) is not wrap:
                wrapped: Any = functools.wraps(method)(wrap(method))
                wrapped.wrapped_by = wrap
                setattr(cls, name, wrapped)

    def __init__(
        self,
        *,
        learning_rate: float | None,
        optimizer: OptimizerName,
        gradient_clip_val: float | None,
        full_precision: bool,
    ) -> None:
        super().__init__()
        require_positive(learning_rate=learning_rate, gradient_clip_val=gradient_clip_val)
        if optimizer not in ("soap", "adam"):
            own = "for another, override configure_optimizers or give `lot fit` an --optimizer"
            raise ValueError(f"unknown optimizer {optimizer!r}; choose from soap, adam; {own}")
        self.learning_rate, self.optimizer_name = learning_rate, optimizer
        self.gradient_clip_val, self.full_precision = gradient_clip_val, full_precision
        self.automatic_optimization = not _optimizes_by_hand(type(self))
        self.latest_loss: Tensor | None = None
        self._resting: list[nn.Parameter] = []

    def in_its_precision(self) -> AbstractContextManager[None]:
        return full_precision() if self.full_precision else nullcontext()

    def trained_parameters(self) -> list[nn.Parameter]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def parameter_groups(self, default_rate: float) -> list[dict[str, Any]]:
        return [self.scheduled_group(self.trained_parameters(), self.learning_rate or default_rate)]

    @staticmethod
    def scheduled_group(parameters: list[nn.Parameter], rate: float) -> dict[str, Any]:
        """A group with a `peak_lr` follows the stage's schedule, unless there is a scheduler."""
        return {"params": parameters, "lr": rate, "peak_lr": rate}

    def configure_optimizers(self) -> Any:
        if self.optimizer_name == "adam":
            return torch.optim.Adam(self.parameter_groups(_ADAM_RATE), betas=(self.momentum, 0.999))
        if short := self.short_schedule:
            groups, betas = self.parameter_groups(short.rate), (short.momentum, short.square_memory)
            return Soap(groups, 0.0, betas, track_every=short.track_every)
        return Soap(self.parameter_groups(self.soap_rate), 0.0, (self.momentum, 0.99))

    @property
    def has_own_optimizer(self) -> bool:
        """Whether the user's `configure_optimizers` has taken the place of this class's."""
        return "configure_optimizers" in vars(self) or (
            inspect.unwrap(type(self).configure_optimizers) is not Descent.configure_optimizers
        )

    def descend(self, *losses: Tensor, resting: Sequence[nn.Module] = ()) -> Tensor:
        """The step's loss. The `resting` networks, and all once the stage is over, stay put."""
        if losses and not self.progress.stop_reason:
            self._resting = [
                one for part in resting for one in part.parameters() if one.requires_grad
            ]
            # DDP waits for a gradient of every parameter, which a step with a rest may not give.
            awaited = self.trained_parameters() if resting and self.progress.shared else []
            loss = sum([*losses[1:], *(0 * one.sum() for one in awaited)], losses[0])
        else:
            loss = self._idle_loss()
        self.latest_loss = loss
        if not self.automatic_optimization:
            self._step_by_hand(loss)
        return loss

    def _idle_loss(self) -> Tensor:
        """Lightning still counts the step, and a loss scaler wants a backward pass for it."""
        self._resting = self.trained_parameters()
        if isinstance(wrapper := self.trainer.model, DistributedDataParallel):
            # Every later step is idle too, so the ranks have no gradients to exchange.
            wrapper.require_backward_grad_sync = False
            wrapper.require_forward_param_sync = False
        stepped = (
            one for group in self.trainer.optimizers[0].param_groups for one in group["params"]
        )
        return 0 * next((one for one in stepped if one.requires_grad), self._resting[0]).sum()

    def _step_by_hand(self, loss: Tensor) -> None:
        found: Any = self.optimizers()
        optimizers = found if isinstance(found, list) else [found]
        for optimizer in optimizers:
            optimizer.zero_grad()
        self.manual_backward(loss)
        for optimizer in optimizers:
            optimizer.step()
        torch.clear_autocast_cache()

    def prepare_gradients(self) -> None:
        """Called when they are complete, before the optimizer's step."""
        for parameter in self._resting:
            parameter.grad = None
        if self.gradient_clip_val:
            nn.utils.clip_grad_norm_(self.trained_parameters(), self.gradient_clip_val)

    def on_validation_model_zero_grad(self) -> None:
        """The last step's gradients stay for callbacks and users to read."""


def _with_its_loss(training_step: Method) -> Method:
    def step(self: Descent, *given: Any, **named: Any) -> Any:
        outer, self.in_training_step = self.in_training_step, True
        try:
            with self.in_its_precision():
                output = training_step(self, *given, **named)
        finally:
            self.in_training_step = outer
        return self.latest_loss if output is None else output

    return step


def _as_one(configure_optimizers: Method) -> Method:
    def configure(self: Descent) -> Any:
        configured = configure_optimizers(self)
        return joined(configured) if self.automatic_optimization else configured

    return configure


def _optimizes_by_hand(kind: type) -> bool:
    """Programs for earlier releases may do so without saying it, as the stages then did too."""
    subclasses = (one for one in kind.__mro__ if one not in Descent.__mro__)
    methods = (method for one in subclasses for method in vars(one).values())
    functions = filter(inspect.isfunction, map(_unwrapped, methods))
    return any("manual_backward" in function.__code__.co_names for function in functions)


def _unwrapped(method: Any) -> Any:
    return inspect.unwrap(method) if inspect.isfunction(method) else method
