"""Dual potentials. All return float64 values in the cost's units."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from lot.geometry.gaussian import MOST_DIMENSIONS
from lot.geometry.measures import Batch, PointCloud
from lot.networks.architectures import Network, apply_network, in_blocks, input_radius
from lot.reductions.kernel import Kernel, Side
from lot.reductions.precision import full_precision


class Potential(nn.Module, ABC):
    """Where `at` or `on` returns None, the value is the closed form against the other side."""

    @abstractmethod
    def forward(self, batch: Batch) -> Tensor:
        """The values (p,) on a batch of its measure."""

    def at(self, points: Tensor) -> Tensor | None:
        """The values at any points."""
        return None

    def on(self, cloud: PointCloud) -> Tensor | None:
        """The values on its measure's reference cloud."""
        return self.at(cloud.points)


class ClosedForm(Potential):
    """No parameters: the best response to the other potential, as in the semi-dual."""

    def forward(self, batch: Batch) -> Tensor:
        raise TypeError("a closed-form potential is computed from the other side")


class VectorPotential(Potential):
    """One number for each point of a cloud."""

    values: Tensor

    def __init__(self, values: Tensor) -> None:
        super().__init__()
        self.register_buffer("values", values)

    def forward(self, batch: Batch) -> Tensor:
        assert batch.indices is not None
        return self.values.index_select(0, batch.indices)

    def on(self, cloud: PointCloud) -> Tensor:
        return self.values


class AnchoredPotential(Potential):
    """The closed form against a few fixed points: a coarse solution, extended everywhere."""

    def __init__(self, kernel: Kernel, anchors: Side) -> None:
        super().__init__()
        self.kernel = kernel
        for name, values in anchors._asdict().items():
            self.register_buffer(name, values.contiguous())

    @property
    def anchors(self) -> Side:
        return Side(*map(self.get_buffer, Side._fields))

    def forward(self, batch: Batch) -> Tensor:
        return self.at(batch.points)

    def at(self, points: Tensor) -> Tensor:
        return self.kernel.balance(points, self.anchors)[0]


class Quadratic(nn.Module):
    """q(x) = |z|^2 weight - z M z + slope . z + constant, with z = x - centre. It starts at 0."""

    centre: Tensor
    matrix: Tensor
    slope: Tensor
    weight: Tensor
    constant: Tensor

    def __init__(self, dim: int) -> None:
        super().__init__()
        side = dim if dim <= MOST_DIMENSIONS else 0
        shapes = {"centre": (dim,), "matrix": (side, side), "slope": (dim,)}
        for name, shape in {**shapes, "weight": (), "constant": ()}.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))

    def match_gaussians(self, own_mean: Tensor, other_mean: Tensor, matrix: Tensor) -> None:
        """Take the form whose gradient is 2 (x - E[y | x]), as the true potential's is."""
        self.centre.copy_(own_mean)
        self.matrix.copy_(matrix)
        self.slope.copy_(2 * (own_mean - other_mean))
        self.weight.fill_(1)

    def forward(self, points: Tensor) -> Tensor:
        offsets = points.double() - self.centre
        factor = torch.addcmul(self.slope, offsets, self.weight)
        if len(self.matrix):
            factor = torch.addmm(factor, offsets, self.matrix, alpha=-1)
        return (offsets * factor).sum(1) + self.constant


class NetworkPotential(Potential):
    """u(x) = base(x) + unit * network((x - centre) / radius).

    A user's own module sees the raw points and gives the cost's units directly.
    """

    centre: Tensor
    radius: Tensor
    unit: Tensor

    def __init__(self, network: nn.Module, shape: tuple[int, ...], dim: int) -> None:
        super().__init__()
        self.network, self.shape, self.base = network, tuple(shape), Quadratic(dim)
        self.register_buffer("centre", torch.zeros(dim, dtype=torch.float64))
        self.register_buffer("radius", torch.ones((), dtype=torch.float64))
        self.register_buffer("unit", torch.ones((), dtype=torch.float64))

    def adapt(self, cloud: PointCloud, spread: float) -> None:
        """Scale a built-in network to the data, so that units and origin do not matter to it."""
        if isinstance(self.network, Network):
            self.network.silence()
            self.centre.copy_(cloud.mean)
            self.radius.fill_(input_radius(cloud.variance, cloud.dim))
            self.unit.fill_(spread / 2)

    def learnt_part(self, points: Tensor) -> Tensor:
        output = apply_network(self.network, (points - self.centre) / self.radius, self.shape)
        if output.shape[1] != 1:
            found = f"a potential must give one number a sample, not {output.shape[1]}"
            raise ValueError(f"{found}; lot.Backbone(network) adds such a last layer")
        return self.unit * output[:, 0]

    def value(self, points: Tensor) -> Tensor:
        return self.base(points) + self.learnt_part(points)

    def forward(self, batch: Batch) -> Tensor:
        return self.value(batch.points)

    @full_precision()
    def at(self, points: Tensor) -> Tensor:
        return in_blocks(self.value, points)
