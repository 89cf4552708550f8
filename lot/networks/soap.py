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
_STATISTIC_PACE = 3  # The statistics forget this much faster than the squares, every second step.
_FLOOR = 1e-7  # Keeps rounding noise, in directions with no gradient, from becoming full steps.

State = dict[str, Any]


class Soap(torch.optim.Optimizer):
    """On the small networks used here it needs several times fewer steps than Adam.

    Args:
        params: The parameters, or groups of them.
        lr: The learning rate.
        betas: The memory of the gradients' mean, and that of their squares.
        track_every: At a high rate the eigenbases move fast. With this, they follow by one
            orthogonal iteration in so many steps, which costs far less than finding them anew.
    """

    def __init__(
        self,
        params: Any,
        lr: float,
        betas: tuple[float, float] = (0.9, 0.99),
        *,
        track_every: int | None = None,
    ) -> None:
        super().__init__(params, {"lr": lr, "betas": betas, "track_every": track_every})

    def step(self, closure: Callable[[], float] | None = None) -> Any:  # type: ignore[override]
        loss = None if closure is None else closure()
        with torch.no_grad(), full_precision():
            for group in self.param_groups:
                if parameters := [one for one in group["params"] if one.grad is not None]:
                    self._update(parameters, group)
        return loss

    def _update(self, parameters: list[Tensor], group: dict[str, Any]) -> None:
        """All at once where torch can, since small tensors cost little beside the call."""
        fast, slow = group["betas"]
        states = [self.state[parameter] for parameter in parameters]
        gradients = [
            _rotated_gradient(parameter, state, group)
            for parameter, state in zip(parameters, states, strict=True)
        ]
        means, squares = ([state[key] for state in states] for key in ("rotated_mean", "square"))
        torch._foreach_lerp_(means, gradients, 1 - fast)
        torch._foreach_mul_(squares, slow)
        torch._foreach_addcmul_(squares, gradients, gradients, 1 - slow)

        floors = torch._foreach_norm(squares, 1)
        torch._foreach_mul_(floors, [_FLOOR / max(square.numel(), 1) for square in squares])
        torch._foreach_add_(floors, 1e-30)
        lengths = torch._foreach_add(squares, floors)
        torch._foreach_sqrt_(lengths)
        directions = torch._foreach_div(means, lengths)

        for parameter, state, direction in zip(parameters, states, directions, strict=True):
            correction = math.sqrt(1 - slow ** state["step"]) / (1 - fast ** state["step"])
            direction = _rotate_back(direction, state)
            if parameter.ndim > 2:
                direction = direction.view_as(parameter)
            parameter.add_(direction, alpha=-group["lr"] * correction)


def _rotated_gradient(parameter: Any, state: State, group: dict[str, Any]) -> Tensor:
    """Count the step, and bring the bases up to date first."""
    gradient = parameter.grad.flatten(1) if parameter.ndim > 2 else parameter.grad
    if not state:
        state.update(step=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
    state["step"] += 1
    if parameter.ndim > 1:
        _update_statistics(state, gradient, rate=_STATISTIC_PACE * (1 - group["betas"][1]))
        # The host has to wait for a GPU's eigenvectors.
        gap = STEPS_PER_WAIT if gradient.is_cuda else _STEPS_PER_BASIS
        track_every = group.get("track_every")  # Since format version 5.
        early = state["step"] in _EARLY_BASES
        if early or state["step"] % (track_every or gap) == 0:
            _renew_bases(state, tracking=bool(track_every) and not early)
    # The mean stays rotated until the bases change, which saves a third of the products.
    if "mean" in state:
        state["rotated_mean"] = _rotate(state.pop("mean"), state)
    return _rotate(gradient, state)


def _rotate(matrix: Tensor, state: State) -> Tensor:
    left, right = state.get("left_basis"), state.get("right_basis")
    matrix = matrix if left is None else left.T @ matrix
    return matrix if right is None else matrix @ right


def _rotate_back(matrix: Tensor, state: State) -> Tensor:
    left, right = state.get("left_basis"), state.get("right_basis")
    matrix = matrix if left is None else left @ matrix
    return matrix if right is None else matrix @ right.T


def _update_statistics(state: State, gradient: Tensor, *, rate: float) -> None:
    first = state["step"] == 1
    if state["step"] % 2 and not first:
        return
    for name, side in (("left", gradient), ("right", gradient.T)):
        if not 1 < len(side) <= _LONGEST_SIDE:
            continue
        if first:
            state[name] = side @ side.T
        else:
            state[name].addmm_(side, side.T, beta=1 - rate, alpha=rate)


def _renew_bases(state: State, *, tracking: bool) -> None:
    if "rotated_mean" in state:
        state["mean"] = _rotate_back(state.pop("rotated_mean"), state)
    for axis, name in enumerate(("left", "right")):
        if name not in state:
            continue
        key = f"{name}_basis"
        if tracking:
            state[key], order = _orthogonal_iteration(state[name], state[key])
            state["square"] = state["square"].index_select(axis, order)
        else:
            state[key] = _eigenvectors(state[name])


def _scaled(statistic: Tensor) -> Tensor:
    # A diverged run must reach the check that reports it, not fail inside LAPACK.
    return (statistic / statistic.trace()).nan_to_num_(0, 0, 0)


def _eigenvectors(statistic: Tensor) -> Tensor:
    """By rising eigenvalue."""
    scaled = _scaled(statistic.double())
    scaled.diagonal().add_(1e-9)
    return torch.linalg.eigh(scaled).eigenvectors.to(statistic.dtype)


def _orthogonal_iteration(statistic: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    """A basis that is nearer the eigenvectors, and which old column each new one comes from."""
    image = torch.addmm(basis, _scaled(statistic), basis, beta=_FLOOR)
    # Each column is made orthogonal to those before it, so the largest must come first.
    order = (image * basis).sum(0).argsort(descending=True)
    turned = torch.linalg.qr(image.index_select(1, order)).Q
    return turned.flip(1), order.flip(0)
