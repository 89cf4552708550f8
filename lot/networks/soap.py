"""SOAP (Vyas et al. 2024): Adam in the eigenbases of each weight matrix's gradient statistics."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from lot.geometry.devices import STEPS_PER_WAIT
from lot.reductions.precision import full_precision

SOAP_RATE = 3e-3  # The usual peak learning rate.
_LONGEST_SIDE = 320  # A longer side is left unrotated: its basis would cost more than the layer.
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
        if parameter.ndim > 1:
            _track_bases(state, gradient, step)
        left, right = _bases(state)
        # The mean stays rotated until the bases change, which saves a third of the products.
        if "mean" in state:
            state["rotated_mean"] = _rotate(state.pop("mean"), left, right)
        rotated = _rotate(gradient, left, right)
        state["rotated_mean"].lerp_(rotated, 1 - fast)
        state["square"].lerp_(rotated.square(), 1 - slow)
        floor = state["square"].mean() * _FLOOR + 1e-30
        direction = (state["square"] + floor).rsqrt_().mul_(state["rotated_mean"])
        direction = _rotate_back(direction, left, right)
        correction = math.sqrt(1 - slow**step) / (1 - fast**step)
        parameter.add_(direction.view_as(parameter), alpha=-lr * correction)


def _rotate(matrix: Tensor, left: Tensor | None, right: Tensor | None) -> Tensor:
    matrix = matrix if left is None else left.T @ matrix
    return matrix if right is None else matrix @ right


def _rotate_back(matrix: Tensor, left: Tensor | None, right: Tensor | None) -> Tensor:
    return _rotate(matrix, *(one if one is None else one.T for one in (left, right)))


def _bases(state: dict[str, Any]) -> tuple[Tensor | None, Tensor | None]:
    return state.get("left_basis"), state.get("right_basis")


def _track_bases(state: dict[str, Any], gradient: Tensor, step: int) -> None:
    # The host has to wait for a GPU's eigenvectors.
    gap = STEPS_PER_WAIT if gradient.is_cuda else _STEPS_PER_BASIS
    renewed = step in _EARLY_BASES or step % gap == 0
    if renewed and "rotated_mean" in state:
        state["mean"] = _rotate_back(state.pop("rotated_mean"), *_bases(state))
    for name, side in (("left", gradient), ("right", gradient.T)):
        if not 1 < len(side) <= _LONGEST_SIDE:
            continue
        if step == 1:
            state[name] = side @ side.T
        elif step % 2 == 0:
            state[name].addmm_(side, side.T, beta=1 - _STATISTIC_RATE, alpha=_STATISTIC_RATE)
        if renewed:
            state[f"{name}_basis"] = _eigenvectors(state[name])


def _eigenvectors(statistic: Tensor) -> Tensor:
    # A diverged run must reach the check that reports it, not fail inside LAPACK.
    scaled = (statistic.double() / statistic.trace()).nan_to_num_(0, 0, 0)
    scaled.diagonal().add_(1e-9)
    return torch.linalg.eigh(scaled).eigenvectors.to(statistic.dtype)
