"""A map that follows a learned velocity for a number of Euler steps."""

import math

import torch
from torch import Tensor, nn

from lot.geometry.measures import PointCloud
from lot.networks.architectures import (
    MLP,
    Architecture,
    ConvNet,
    Network,
    apply_network,
    input_radius,
)
from lot.networks.maps import NetworkMap
from lot.problems.gaussian_start import unblurred_start
from lot.problems.problem import Problem

_WAVES = 4  # A built-in network sees so many cosines of the time, and as many of the step's length.
_ROUNDING = 1e-14  # A column this much narrower than another is constant.


def timed_shape(architecture: Architecture, shape: tuple[int, ...]) -> tuple[int, ...]:
    """What a built-in network takes: a state with the time as further columns, or channels."""
    if isinstance(architecture, MLP):
        shape = (math.prod(shape),)
    elif isinstance(architecture, ConvNet) and len(shape) < 2:
        raise ValueError(f"ConvNet needs images and no latent, but the flow's states are {shape}")
    first, *rest = (1, *shape) if len(shape) == 2 else shape or (1,)
    return first + 2 * _WAVES, *rest


class FlowMap(NetworkMap):
    """z starts at (x - centre) @ axes, and takes `steps` steps of z += h velocity(z, t, h).

    The result is offset + units * z, or with a decoder offset + units * decoder(z). The axes make
    the source's Gaussian that of the target in those units, so the velocity has only the rest to
    do, at one scale. As it is made, it is the bare network on the raw points.

    Args:
        network: A built-in one for a `timed_shape`, or any module of a state, a time and a length.
        shape: That of a sample.
        width: The number of axes. With 0, each column is only multiplied by its gain.
        decoder: From the state to a sample, if the axes are fewer than the columns.
        steps: The number of Euler steps.
        shortcuts: The network has learnt the mean velocity over a step, for up to so many steps.
    """

    axes: Tensor
    gains: Tensor
    units: Tensor
    decoder: nn.Module | None

    def __init__(
        self,
        network: nn.Module,
        shape: tuple[int, ...],
        *,
        width: int,
        decoder: nn.Module | None,
        steps: int,
        shortcuts: int,
    ) -> None:
        super().__init__(network, shape, affine=False)
        self.decoder, self.steps, self.shortcuts = decoder, steps, shortcuts
        self.register_buffer("axes", self.centre.new_zeros(len(self.centre), width))
        for name in ("gains", "units"):
            self.register_buffer(name, torch.ones_like(self.centre))

    @property
    def width(self) -> int:
        return self.axes.shape[1]

    def frame(self, problem: Problem) -> None:
        """Become the affine map between the measures' Gaussians."""
        source, target = problem.clouds
        if self.width:
            self.axes.copy_(unblurred_start(problem)[2].T)
            source = source.with_points((source.points - source.mean) @ self.axes.to(source.device))
        # A table's columns have units of their own, where an image's pixels share one.
        by_column = len(self.shape) < 2
        self.units.copy_(target.deviations if by_column else _typical_deviation(target))
        spreads = source.deviations if by_column else _typical_deviation(source)
        varies = (spreads > _ROUNDING * spreads.max()) & (self.units.to(spreads) > 0)
        self.gains.copy_(spreads.reciprocal().where(varies, 0))
        self._begin(*problem.clouds)

    def frame_latent(self, source: PointCloud, target: PointCloud, axes: Tensor) -> None:
        """Become the target's mean, through states that have unit variance along these axes."""
        self.axes.copy_(axes)
        self.units.copy_(_typical_deviation(target))
        self._begin(source, target)

    def _begin(self, source: PointCloud, target: PointCloud) -> None:
        self.centre.copy_(source.mean)
        self.offset.copy_(target.mean)
        width = self.width or len(self.centre)
        self.radius.fill_(input_radius(width, width))
        for part in (self.network, self.decoder):
            if isinstance(part, Network):
                part.silence()

    def start_of(self, x: Tensor) -> Tensor:
        """The states of flat points of the source."""
        states = x.double() - self.centre
        states = states @ self.axes if self.width else states
        return states * self.gains if self.decoder is None else states

    def in_units(self, differences: Tensor) -> Tensor:
        """Differences between flat points of the target, in the units of the output."""
        return differences / self.units.masked_fill(self.units == 0, 1)

    def velocity(self, states: Tensor, times: Tensor, lengths: Tensor) -> Tensor:
        """The mean velocity of (p, k) states over steps of (p, 1) lengths, from (p, 1) times."""
        if not isinstance(self.network, Network):
            return self._own_velocity(states, times, lengths)
        assert self.network.recipe
        shape = self.network.recipe[1]
        waves = math.pi * torch.arange(1, _WAVES + 1, device=states.device)
        phases = torch.cat([times * waves, lengths.sqrt() * waves], 1)
        clock = phases.float().cos()  # ONNX Runtime has no cosine in float64.
        clock = clock[:, :, None].expand(-1, -1, math.prod(shape[1:])).flatten(1)
        given = torch.cat([states / self.radius, clock.double()], 1)
        return apply_network(self.network, given, shape)[:, : states.shape[1]]

    def _own_velocity(self, states: Tensor, times: Tensor, lengths: Tensor) -> Tensor:
        dtype = next(self.network.parameters(), states).dtype
        shaped = states if self.width else states.reshape(-1, *(self.shape or (1,)))
        given = [one.to(dtype) for one in (shaped, times[:, 0], lengths[:, 0])]
        try:
            output = self.network(*given)
        except (TypeError, RuntimeError) as error:
            kind = "latent states" if self.width else "points"
            call = f"network(points, times, lengths), with {kind} of shape {tuple(shaped.shape)}"
            error.add_note(f"A flow calls {call}.")
            raise
        if (found := math.prod(output.shape[1:])) != (dim := states.shape[1]):
            raise ValueError(f"the flow's network must give {dim} numbers a sample, not {found}")
        return output.reshape(states.shape).double()

    def advanced(self, states: Tensor, times: Tensor, lengths: Tensor) -> Tensor:
        """One step. A shorter one than the network has learnt takes the velocity at its start."""
        learnt = lengths * (self.shortcuts + 0.5) > 1
        return states + lengths * self.velocity(states, times, lengths * learnt)

    def decoded(self, states: Tensor) -> Tensor:
        """Flat points of the target from the states at the end."""
        if self.decoder is None:
            return self.offset + states * self.units
        output = apply_network(self.decoder, states / self.radius, (self.width,))
        if output.shape[1] != (dim := len(self.offset)):
            raise ValueError(f"the decoder must give {dim} numbers a sample, not {output.shape[1]}")
        return self.offset + output * self.units

    def unlimited(self, points: Tensor) -> Tensor:
        states = self.start_of(points)
        length = torch.ones_like(states[:, :1]) / self.steps
        for step in range(self.steps):
            states = self.advanced(states, step * length, length)
        return self.decoded(states)


def _typical_deviation(cloud: PointCloud) -> Tensor:
    return cloud.mean.new_tensor((cloud.variance / cloud.dim) ** 0.5)
