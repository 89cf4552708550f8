"""Architectures: recipes for a network whose input and output sizes come from the data."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from lot.reductions.precision import full_precision
from lot.reductions.workers import own_rows, summed

Module = TypeVar("Module", bound=nn.Module)

_WIDTHS, _DEPTH = {3: 64, 64: 128, 256: 256, math.inf: 512}, 3  # By the most dimensions served.
_FEW_DIMENSIONS = 16  # In fewer, inputs are spread wider, as detail is finer than the first layer.
_FEWEST_ROWS, _BLOCK_ROWS, _BLOCK_NUMBERS = 64, 4096, 1 << 20  # Activations then stay in cache.
_UNSATURATED = 0.98  # A tanh still has a slope here.
ACTIVATIONS: dict[str, type[nn.Module]] = {
    "silu": nn.SiLU,
    "relu": nn.ReLU,
    "gelu": nn.GELU,
    "tanh": nn.Tanh,
    "identity": nn.Identity,
}


def _checked_activation(name: str) -> str:
    if name not in ACTIVATIONS:
        raise ValueError(f"unknown activation {name!r}; choose from {', '.join(ACTIVATIONS)}")
    return name


class Network(nn.Module):
    """A body, which may run in low precision, and a last layer, which never does."""

    outputs: int | None = None  #: The width of its result, if that is not the input's or 1.
    is_stochastic = False  #: Whether it may draw from torch's global generator, as dropout does.

    def __init__(self, body: nn.Module, head: nn.Linear | nn.Conv2d, output: str) -> None:
        super().__init__()
        self.body, self.head, self.output = body, head, ACTIVATIONS[output]()
        #: The architecture and arguments that rebuild it; set by `Architecture.build`.
        self.recipe: tuple[Architecture, tuple[int, ...], bool] | None = None

    def forward(self, samples: Tensor) -> Tensor:
        hidden = self.body(samples)
        with full_precision():
            return self.output(self.head(hidden.to(self.head.weight.dtype)))

    @property
    def bounded(self) -> bool:
        """Whether an activation sets the output's range, so that nothing may be added to it."""
        return not isinstance(self.output, nn.Identity)

    def silence(self) -> None:
        """Make the output zero, so that training starts at whatever it is added to."""
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    @torch.no_grad()
    def sharpen(self, factor: float) -> None:
        """Scale the first layer, so that its units bend over shorter distances."""
        for parameter in self._first_layer().parameters():
            parameter.mul_(factor)

    @torch.no_grad()
    def aim_units(self, weights: Tensor, biases: Tensor) -> None:
        """Give the first layer a unit for each of the (k, d) weights with each of the biases."""
        first, count = self._first_layer(), len(weights) * len(biases)
        first.weight[:count] = weights.repeat_interleave(len(biases), 0)
        first.bias[:count] = biases.repeat(len(weights))

    @torch.no_grad()
    def precompose(self, matrix: Tensor) -> None:
        """From now on, give at a row x what it gave at x @ matrix."""
        weight = self._first_layer().weight
        weight.copy_(weight.double() @ matrix.T)

    def _first_layer(self) -> nn.Linear:
        return next(part for part in self.body.modules() if isinstance(part, nn.Linear))

    @torch.no_grad()
    def start_at(self, outputs: Tensor) -> None:
        """Make the output about `outputs`. Training there from zero would saturate a tanh."""
        if self.head.bias is not None and len(self.head.bias) == len(outputs):
            self.silence()
            before_tanh = outputs.clamp(-_UNSATURATED, _UNSATURATED).atanh()
            self.head.bias.copy_(before_tanh if isinstance(self.output, nn.Tanh) else outputs)


class Architecture(ABC):
    """A recipe for a network, (p, ...) -> (p, 1) or (p, ...). A subclass writes `layers`.

    Example:
        >>> isinstance(MLP(), Architecture), MLP().build((3,), scalar=True)(torch.ones(5, 3)).shape
        (True, torch.Size([5, 1]))
    """

    @abstractmethod
    def layers(self, shape: tuple[int, ...], scalar: bool) -> Network:
        """A network from (p, *shape) samples to one number each, or to as many as came in."""

    def arguments(self) -> dict[str, Any]:
        return dict(vars(self))

    def build(self, shape: Sequence[int], scalar: bool, *, outputs: int | None = None) -> Network:
        """With `outputs`, it is the scalar network with a last layer of that width."""
        network = self.layers(tuple(shape), scalar or outputs is not None)
        if outputs is not None:
            if not isinstance(network.head, nn.Linear):
                found = f"{type(self).__name__}'s scalar network must end in a linear layer"
                raise ValueError(f"{found}, to map between samples of different widths")
            network.head, network.outputs = nn.Linear(network.head.in_features, outputs), outputs
        network.recipe = (self, tuple(shape), scalar)
        return network


class _Residual(nn.Sequential):
    def forward(self, hidden: Tensor) -> Tensor:
        return hidden + super().forward(hidden)


class _AveragedGrid(nn.Module):
    """`nn.AdaptiveAvgPool2d`, whose gradient a GPU cannot take in deterministic mode."""

    def __init__(self, side: int) -> None:
        super().__init__()
        self.side = side

    def forward(self, images: Tensor) -> Tensor:
        for axis in (2, 3):
            length = images.shape[axis]
            starts = [cell * length // self.side for cell in range(self.side)]
            ends = [math.ceil((cell + 1) * length / self.side) for cell in range(self.side)]
            cells = (images.narrow(axis, a, b - a) for a, b in zip(starts, ends, strict=True))
            images = torch.stack([cell.mean(axis) for cell in cells], axis)
        return images


class MLP(Architecture):
    """A fully connected network, whose layers are h -> h + activation(W h + b).

    Args:
        hidden: The widths of the hidden layers.
        activation: silu, relu, gelu or tanh.
        residual: Whether a layer adds to its input where their widths agree.
        output_activation: Applied last, such as tanh for pixels in [-1, 1].

    Example:
        >>> MLP((8, 8)).build((3,), scalar=False)(torch.ones(5, 3)).shape
        torch.Size([5, 3])
    """

    def __init__(
        self,
        hidden: Sequence[int] = (128, 128, 128),
        activation: str = "silu",
        residual: bool = True,
        output_activation: str = "identity",
    ) -> None:
        if any(width < 1 for width in hidden):
            raise ValueError(f"hidden widths must be positive, not {list(hidden)}")
        self.hidden, self.residual = [int(width) for width in hidden], residual
        self.activation = _checked_activation(activation)
        self.output_activation = _checked_activation(output_activation)

    def layers(self, shape: tuple[int, ...], scalar: bool) -> Network:
        widths = [math.prod(shape), *self.hidden]
        body = nn.Sequential(nn.Flatten())
        for depth, (inputs, outputs) in enumerate(pairwise(widths)):
            block = _Residual if self.residual and depth and inputs == outputs else nn.Sequential
            body.append(block(nn.Linear(inputs, outputs), ACTIVATIONS[self.activation]()))
        head = nn.Linear(widths[-1], 1 if scalar else widths[0])
        return Network(body, head, self.output_activation)


class ConvNet(Architecture):
    """A convolutional network for samples of shape (channels, height, width) or (height, width).

    Args:
        channels: The width of every hidden layer.
        depth: The number of residual layers. Their dilations double, to see the whole image.

    Example:
        >>> ConvNet(4, 1).build((3, 8, 8), scalar=False)(torch.ones(5, 3, 8, 8)).shape
        torch.Size([5, 3, 8, 8])
    """

    def __init__(self, channels: int = 32, depth: int = 3, activation: str = "silu") -> None:
        self.channels, self.depth = channels, depth
        self.activation = _checked_activation(activation)

    def layers(self, shape: tuple[int, ...], scalar: bool) -> Network:
        if len(shape) not in (2, 3):
            raise ValueError(f"ConvNet needs image-shaped samples, but theirs is the shape {shape}")
        image = (1, *shape)[-3:]
        activation, width = ACTIVATIONS[self.activation], self.channels
        first = nn.Conv2d(image[0], width, 3, padding=1)
        body = nn.Sequential(nn.Flatten(), nn.Unflatten(1, image), first, activation())
        for level in range(self.depth):
            spacing = min(2**level, max(1, min(image[1:]) // 2))
            layer = nn.Conv2d(width, width, 3, padding=spacing, dilation=spacing)
            body.append(_Residual(layer, activation()))
        if not scalar:
            return Network(body, nn.Conv2d(width, image[0], 1), "identity")
        body.extend([_AveragedGrid(4), nn.Flatten()])
        return Network(body, nn.Linear(16 * width, 1), "identity")


def default_architecture(dim: int) -> MLP:
    return MLP((next(width for most, width in _WIDTHS.items() if dim <= most),) * _DEPTH)


def network_from(
    given: Architecture | nn.Module | None,
    shape: tuple[int, ...],
    *,
    scalar: bool,
    outputs: int | None = None,
) -> nn.Module:
    if isinstance(given, nn.Module):
        return given
    architecture = given or default_architecture(max(math.prod(shape), outputs or 1))
    if outputs is None:
        return architecture.build(shape, scalar)
    return architecture.build(shape, scalar, outputs=outputs)


def input_radius(variance: float, dim: int) -> float:
    """What a built-in network's centred inputs are divided by."""
    return (variance / max(dim, _FEW_DIMENSIONS)) ** 0.5 or 1.0


def apply_network(network: nn.Module, points: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Run any module on flat points, in its own dtype; the result is (p, outputs) float64."""
    parameter = next(network.parameters(), None)
    samples = points.to(points.dtype if parameter is None else parameter.dtype)
    samples = samples.reshape(-1, *(shape or (1,)))
    try:
        result = network(samples)
    except (TypeError, RuntimeError) as error:
        error.add_note(f"The network was given samples of shape {tuple(samples.shape)}.")
        raise
    return (result.flatten(1) if result.ndim > 1 else result[:, None]).double()


@torch.no_grad()
def in_blocks(
    function: Callable[[Tensor], Tensor],
    points: Tensor,
    report: Callable[[float], None] | None = None,
) -> Tensor:
    """`function(points)` without gradients, in bounded memory, with the rows split across ranks."""
    size = max(_FEWEST_ROWS, min(_BLOCK_ROWS, _BLOCK_NUMBERS // points.shape[1]))
    example, mine = function(points[:1]), own_rows(len(points))
    result = example.new_zeros(len(points), *example.shape[1:])
    for start in range(mine.start, mine.stop, size):
        if report:
            report((start - mine.start) / len(mine))
        rows = slice(start, min(start + size, mine.stop))
        result[rows] = function(points[rows])
    return summed(result)


def frozen_copy(module: Module) -> Module:
    return copy.deepcopy(module).requires_grad_(False).eval()


def may_draw_at_random(network: object) -> bool:
    return not isinstance(network, Network) or network.is_stochastic
