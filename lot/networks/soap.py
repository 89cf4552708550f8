"""SOAP (Vyas et al. 2024): Adam in the eigenbases of each weight matrix's gradient statistics."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from lot.geometry.devices import STEPS_PER_WAIT
from lot.reductions.precision import full_precision

_LONGEST_SIDE = 300  # A longer side is left unrotated: its basis would cost more than the layer.
_STEPS_PER_BASIS, _EARLY_BASES = 40, (1, 2, 3, 10)  # Bases are costly, and change fast only early.
_STATISTIC_RATE = 0.03  # On every second step, so the statistics span a little more than a basis.
_FLOOR = 1e-7  # Keeps rounding noise, in directions with no gradient, from becoming full steps.


class Soap(torch.optim.Optimizer):
    """On the small networks used here it needs several times fewer steps than Adam."""

    def __init__(self, params: Any, lr: float, betas: tuple[float, float] = (0.9, 0.99)) -> None:
        super().__init__(params, {"lr": lr, "betas": betas})

    def step(self, closure: Callable[[], float] | None = None) -> Any:  # type: ignore[override]
        loss = None if closure is None else closure()
        with torch.no_grad(), full_precision():
            for group in self.param_groups:
                for parameter in group["params"]:
                    if parameter.grad is not None:
                        self._update(parameter, group["lr"], *group["betas"])
        return loss

    def _update(self, parameter: Any, lr: float, fast: float, slow: float) -> None:
        state = self.state[parameter]
        gradient = parameter.grad.flatten(1) if parameter.ndim > 1 else parameter.grad
        if not state:
            state.update(step=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
        state["step"] += 1
        step = state["step"]
        state["mean"].lerp_(gradient, 1 - fast)
        if parameter.ndim > 1:
            _track_basis(state, "left", gradient, step)
            _track_basis(state, "right", gradient.T, step)
        left, right = state.get("left_basis"), state.get("right_basis")
        state["square"].lerp_(_rotate(gradient, left, right).square(), 1 - slow)
        floor = state["square"].mean() * _FLOOR + 1e-30
        direction = _rotate(state["mean"], left, right) * (state["square"] + floor).rsqrt_()
        direction = _rotate(direction, *(one if one is None else one.T for one in (left, right)))
        correction = math.sqrt(1 - slow**step) / (1 - fast**step)
        parameter.add_(direction.view_as(parameter), alpha=-lr * correction)


def _rotate(matrix: Tensor, left: Tensor | None, right: Tensor | None) -> Tensor:
    matrix = matrix if left is None else left.T @ matrix
    return matrix if right is None else matrix @ right


def _track_basis(state: dict[str, Any], name: str, gradient: Tensor, step: int) -> None:
    if not 1 < len(gradient) <= _LONGEST_SIDE:
        return
    if step == 1:
        state[name] = gradient @ gradient.T
    elif step % 2 == 0:
        state[name].addmm_(gradient, gradient.T, beta=1 - _STATISTIC_RATE, alpha=_STATISTIC_RATE)
    # The host has to wait for a GPU's eigenvectors.
    if (
        step in _EARLY_BASES
        or step % (STEPS_PER_WAIT if gradient.is_cuda else _STEPS_PER_BASIS) == 0
    ):
        # A diverged run must reach the check that reports it, not fail inside LAPACK.
        statistic = (state[name].double() / state[name].trace()).nan_to_num_(0, 0, 0)
        statistic.diagonal().add_(1e-9)
        state[f"{name}_basis"] = torch.linalg.eigh(statistic).eigenvectors.to(gradient.dtype)
