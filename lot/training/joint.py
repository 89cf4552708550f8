"""Several optimizers as one, since Lightning only clips, accumulates and schedules for one."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch.optim import Optimizer


class JointOptimizer(Optimizer):
    """Steps each of its members on the same gradient. It shares their groups and their state."""

    def __init__(self, members: Sequence[Optimizer]) -> None:
        if any(isinstance(member, torch.optim.LBFGS) for member in members):
            raise ValueError("LBFGS evaluates the loss again, so it must be the only optimizer")
        super().__init__([group for member in members for group in member.param_groups], {})
        self.members = list(members)
        for member in members:
            self.state.update(member.state)
        self._share()

    def _share(self) -> None:
        groups = iter(self.param_groups)
        for member in self.members:
            member.param_groups = [next(groups) for _ in member.param_groups]
            member.state = self.state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self._share()

    def step(self, closure: Callable[[], float] | None = None) -> Any:  # type: ignore[override]
        loss = None if closure is None else closure()
        for member in self.members:
            member.step()
        return loss

    def __eq__(self, other: object) -> bool:
        """It stands for each member, where Lightning looks for a scheduler's optimizer."""
        return other is self or any(other is member for member in self.members)

    __hash__ = object.__hash__


def joined(configured: Any) -> Any:
    """What `configure_optimizers` returned, in any of Lightning's forms, with one optimizer."""
    if not isinstance(configured, list | tuple) or not configured:
        return configured
    optimizers, schedulers = configured, []
    if len(configured) == 2 and isinstance(configured[0], list):
        optimizers, schedulers = configured
    elif all(isinstance(part, dict) for part in configured):
        optimizers = [part["optimizer"] for part in configured]
        schedulers = [part["lr_scheduler"] for part in configured if "lr_scheduler" in part]
    if len(optimizers) == 1 or not all(isinstance(one, Optimizer) for one in optimizers):
        return configured
    return [JointOptimizer(optimizers)], schedulers
