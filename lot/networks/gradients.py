"""A map that is the gradient of a scalar network, as the squared cost's optimal map is."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from lot.networks.architectures import MLP, Architecture, Network, input_radius
from lot.reductions.precision import full_precision

_AFFINE_RATE = 0.1  # At the full rate, the steps' noise in d x d entries would swamp the rest.
_GUESS_RATE = 0.3  # Likewise, for a network with d outputs.
_FIRST_HEAD = 0.5  # Every unit then starts convex. From zero, half turn concave and learn slowly.


class GradientField(Network):
    """x -> grad psi(x inward) outward, for psi(z) = |z root|^2 / 2 + z . slope + network(z)."""

    def __init__(self, dim: int, hidden: Sequence[int]) -> None:
        scalar = MLP(hidden).layers((dim,), scalar=True)
        assert isinstance(scalar.head, nn.Linear)
        super().__init__(scalar.body, scalar.head, "identity")
        self.head.bias = None  # A constant has no gradient.
        nn.init.constant_(self.head.weight, _FIRST_HEAD * (dim / hidden[-1]) ** 0.5)
        self.spread, self.height = 1 / input_radius(dim, dim), hidden[-1] ** -0.5
        self.root = nn.Parameter(torch.eye(dim) / _AFFINE_RATE)
        self.slope = nn.Parameter(torch.zeros(dim))
        self.inward = nn.Parameter(torch.eye(dim), requires_grad=False)
        self.outward = nn.Parameter(torch.eye(dim), requires_grad=False)

    def potential(self, z: Tensor) -> Tensor:
        bowl = (z @ (self.root * _AFFINE_RATE)).square().sum(1) / 2
        rest = self.head(self.body(z * self.spread))[:, 0]
        return bowl + z @ (self.slope * _AFFINE_RATE) + rest * self.height

    def gradient(self, z: Tensor) -> Tensor:
        """The chain rule written out, so that it exports, and runs where autograd is off."""
        hidden, layers = z * self.spread, []
        for block in list(self.body.children())[1:]:
            linear = next(block.children())
            gate = (before := linear(hidden)).sigmoid()
            after, skips = before * gate, type(block) is not nn.Sequential
            hidden = hidden + after if skips else after
            layers.append((linear.weight, gate + after * (1 - gate), skips))
        back = self.head.weight * (self.height * self.spread)
        for weight, slopes, skips in reversed(layers):
            through = (back * slopes) @ weight
            back = back + through if skips else through
        root = self.root * _AFFINE_RATE
        return z @ root @ root.T + self.slope * _AFFINE_RATE + back

    def forward(self, samples: Tensor) -> Tensor:
        with full_precision():
            return self.gradient(samples.flatten(1) @ self.inward) @ self.outward


class GradientMLP(Architecture):
    """The recipe of a `GradientField`."""

    def __init__(self, hidden: Sequence[int]) -> None:
        self.hidden = [int(width) for width in hidden]

    def layers(self, shape: tuple[int, ...], scalar: bool) -> Network:
        return GradientField(math.prod(shape), self.hidden)


class InverseGuess(nn.Module):
    """A free network that learns to undo a `GradientField.gradient`. It starts as the identity."""

    def __init__(self, dim: int, hidden: Sequence[int]) -> None:
        super().__init__()
        self.spread, self.rest = 1 / input_radius(dim, dim), MLP(hidden).layers((dim,), False)
        self.rest.silence()
        self.matrix = nn.Parameter(torch.zeros(dim, dim))

    def forward(self, w: Tensor) -> Tensor:
        return torch.add(
            w, torch.addmm(self.rest(w * self.spread), w, self.matrix), alpha=_GUESS_RATE
        )
