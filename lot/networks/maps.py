"""The learned map from one measure's space to the other's."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from lot.geometry.gaussian import MOST_DIMENSIONS
from lot.networks.architectures import Network, apply_network, input_radius
from lot.networks.limits import OutputBounds, OutputScales, TrainingRange
from lot.problems.gaussian_start import gaussian_start
from lot.problems.problem import Problem

_LIMITS = {"training_range": TrainingRange, "scales": OutputScales, "bounds": OutputBounds}


class NetworkMap(nn.Module):
    """f(x) = offset + M (x - centre) + unit * network((x - centre) / radius), in float64.

    As it is made, it is the bare network on the raw points. Between spaces of different width it
    has an `output_shape`, and no M. That formula holds within its `training_range`, if it has one,
    and the result is then kept within its `bounds`.
    """

    centre: Tensor
    radius: Tensor
    unit: Tensor
    offset: Tensor
    matrix: Tensor
    training_range: TrainingRange | None
    scales: OutputScales | None
    bounds: OutputBounds | None
    output_shape: tuple[int, ...] | None = None

    def __init__(
        self,
        network: nn.Module,
        shape: tuple[int, ...],
        *,
        affine: bool,
        output_shape: tuple[int, ...] | None = None,
    ) -> None:
        super().__init__()
        self.network, self.shape, self.affine = network, tuple(shape), affine
        self.output_shape = output_shape
        self.training_range = self.scales = self.bounds = None
        dim, outputs = math.prod(shape), math.prod(shape if output_shape is None else output_shape)
        side = dim if affine and dim == outputs and dim <= MOST_DIMENSIONS else 0
        for name, size in (("centre", (dim,)), ("offset", (outputs,)), ("matrix", (side, side))):
            self.register_buffer(name, torch.zeros(size, dtype=torch.float64))
        for name in ("radius", "unit"):
            self.register_buffer(name, torch.ones((), dtype=torch.float64))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases pickled maps without limits."""
        super().__setstate__(state)
        for name in _LIMITS:
            setattr(self, name, getattr(self, name, None))

    @property
    def limits(self) -> dict[str, dict[str, Tensor]]:
        """Its training range, scales and bounds, as plain tensors."""
        return {name: one.record() for name in _LIMITS if (one := getattr(self, name)) is not None}

    def take_limits(self, limits: dict[str, dict[str, Tensor]]) -> None:
        for name, kind in _LIMITS.items():
            setattr(
                self, name, kind(**limits[name]).to(self.centre.device) if name in limits else None
            )

    def _standardize_inputs(self, problem: Problem) -> None:
        source = problem.source.reference
        self.centre.copy_(source.mean)
        self.radius.fill_(input_radius(source.variance, source.dim))

    def start_from_mean(self, problem: Problem) -> None:
        """Become the target's mean, with nothing added to the network's output."""
        assert isinstance(self.network, Network)
        self._standardize_inputs(problem)
        self.network.start_at(problem.target.reference.mean)

    def start_from_gaussians(self, problem: Problem, *, denoise: bool = False) -> None:
        """Become the affine map between the measures' Gaussians, at the problem's blur."""
        assert isinstance(self.network, Network)
        self.network.silence()
        self._standardize_inputs(problem)
        source_mean, target_mean, matrix = gaussian_start(problem, cautious=True, denoise=denoise)
        self.centre.copy_(source_mean)
        self.offset.copy_(target_mean)
        self.matrix.copy_(matrix)
        target = problem.target.reference
        self.unit.fill_((target.variance / target.dim) ** 0.5)

    def adjust(self, matrix: Tensor, stretch: float, origin: Tensor) -> None:
        """Stretch the image about `origin`, then add `matrix` (x - centre)."""
        self.offset.sub_(origin).mul_(stretch).add_(origin)
        self.unit.mul_(stretch)
        self.matrix.mul_(stretch).add_(matrix)

    @property
    def output_units(self) -> Tensor:
        """What the network's outputs are multiplied by: one number, or one for each column."""
        return self.unit if self.scales is None else self.unit * self.scales.factors

    def shaped(self, mapped: Tensor, samples: Tensor) -> Tensor:
        """The flat image of `samples`, in their shape or else in the target's."""
        if self.output_shape is None:
            return mapped.reshape(samples.shape)
        return mapped.reshape(-1, *self.output_shape)

    def forward(self, points: Tensor) -> Tensor:
        points = points.double()
        if self.training_range is None:
            return self.bounded(self.unlimited(points))
        clipped, gain = self.training_range.clipped(points), self.training_range.gain
        mapped = self.unlimited(clipped)
        return self.bounded(mapped + gain * (points - clipped) if len(gain) else mapped)

    def bounded(self, mapped: Tensor) -> Tensor:
        return mapped if self.bounds is None else self.bounds(mapped)

    def unlimited(self, points: Tensor) -> Tensor:
        """The formula alone, which a step trains: beyond a bound it still has a gradient."""
        offsets = points.double() - self.centre
        output = apply_network(self.network, offsets / self.radius, self.shape)
        if output.shape[1] != (dim := len(self.offset)):
            found = f"the map must give {dim} numbers a sample, not {output.shape[1]}"
            raise ValueError(f"{found}; lot.Backbone(network) adds such a last layer")
        output = output if self.scales is None else output * self.scales.factors
        mapped = self.offset + output * self.unit  # torch 2.6 cannot export addcmul to ONNX.
        return torch.addmm(mapped, offsets, self.matrix.T) if len(self.matrix) else mapped
