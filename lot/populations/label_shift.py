"""Telling a batch effect from a change in the shares of types that overlap.

A kernel blurs such types into one ridge, along which unequal shares look like a shift. They can
only do so along the axes on which a batch's own rows vary. So there, a correction must fit better
than new weights on the components of a Gaussian mixture do.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from lot.populations.clusters import cluster_centres, squared_distances
from lot.populations.field import ShiftField
from lot.populations.frame import Frame

_LARGEST_EXPONENT = 200.0  # Its exponential and the reciprocal are normal numbers in float64.


class _Mixture(NamedTuple):
    """Of (k, d) means with (k,) shares and one covariance, which the (d, d) `whitening` undoes."""

    points: Tensor
    means: Tensor
    shares: Tensor
    whitening: Tensor

    @classmethod
    def given(cls, points: Tensor, memberships: Tensor) -> "_Mixture":
        counts, (count, dim) = memberships.sum(0) + 1e-6, points.shape
        means = memberships.T @ points / counts[:, None]
        covariance = (points.T @ points - (means.T * counts) @ means) / count
        covariance += (1e-4 * points.var(0).mean() + 1e-12) * torch.eye(dim)
        whitening = torch.linalg.inv(torch.linalg.cholesky(covariance)).T
        return cls(points, means, counts / count, whitening)

    def log_densities(self, points: Tensor) -> Tensor:
        """(n, k), under each component, up to a constant of the dimension."""
        distances = squared_distances(points @ self.whitening, self.means @ self.whitening)
        return self.whitening.diagonal().log().sum() - (distances / 2).clamp_max(_LARGEST_EXPONENT)

    def own_joint(self) -> Tensor:
        return self.log_densities(self.points) + self.shares.log()

    @property
    def optimism(self) -> float:
        """By how much its own points' mean log likelihood overstates that of new ones."""
        (count, dim), components = self.points.shape, len(self.means)
        return (components * (dim + 1) + dim * (dim + 1) / 2) / (2 * count)


class _Fit(NamedTuple):
    """The nats for each point that one side loses under the other's mixture, after a shift."""

    loss: float
    shift: Tensor


@dataclass(frozen=True, kw_only=True)
class LabelShift:
    """The simplest of three corrections is taken, unless a later one fits plainly better.

    Along the main axes, they are no move at all, one shift for all rows, and the field as found.

    Attributes:
        axes: The number of main axes.
        components: The numbers that are tried for a side's mixture.
        parsimony: The factor on a mixture's optimism in that choice. Akaike's criterion has 2.
        points_per_component: A small side has fewer.
        iterations: Of expectation-maximization: for a mixture, for new shares, and for a shift.
        max_loss: No point loses more, so that a type that the other side lacks pulls on nothing.
        shift_margin: The loss that the one shift must save.
        field_margin: That which the field must save.
        good_fit: If the simpler correction loses more than this, the mixtures say less of it.
        distrust: The field's margin then falls by this share of the excess.
    """

    axes: int = 6
    components: tuple[int, ...] = (1, 2, 3, 4, 6, 10)
    parsimony: float = 3.0
    points_per_component: int = 20
    iterations: int = 30
    max_loss: float = 3.0
    shift_margin: float = 0.04
    field_margin: float = 0.05
    good_fit: float = 0.2
    distrust: float = 0.7

    def restrained(
        self, field: ShiftField, x: Tensor, y: Tensor, frame: Frame, generator: torch.Generator
    ) -> ShiftField:
        """For a field that carries the sample x onto the sample y."""
        axes, mean, radius = self._main_axes(x, y, frame), frame.mean, frame.radius
        unmoved, moved, target = (
            self._mixture((points - mean) @ axes / radius, generator) for points in (x, field(x), y)
        )
        still, shifted = (self._fit(unmoved, target, shifts=shifts) for shifts in (False, True))
        simple = shifted if shifted.loss + self.shift_margin < still.loss else still
        margin = self.field_margin - self.distrust * max(simple.loss - self.good_fit, 0)
        if self._fit(moved, target, shifts=False).loss + margin < simple.loss:
            return field

        def across(shifts: Tensor) -> Tensor:
            return shifts - shifts @ axes @ axes.T

        # The gains go, as they act along the main axes too. What they did to the mean stays.
        gained = field.offset + field.gains * (x.mean(0) - field.origin) - x.mean(0)
        offset = field.origin + across(gained) + radius * axes @ simple.shift
        ones = torch.ones_like(field.gains)
        return replace(field, offset=offset, gains=ones, shifts=across(field.shifts))

    def _main_axes(self, x: Tensor, y: Tensor, frame: Frame) -> Tensor:
        """Exact ones, as those of overlapping types hardly stand out from the noise."""
        sides = (frame.placed((one - one.mean(0)) / frame.radius).double() for one in (x, y))
        first, second = (one.T @ one / len(one) for one in sides)
        axes = torch.linalg.eigh(first + second).eigenvectors[:, -self.axes :]
        return axes if frame.axes is None else frame.axes @ axes

    def _mixture(self, points: Tensor, generator: torch.Generator) -> _Mixture:
        """Few components, or else new weights on a type's parts would stand in for a shift."""
        most = max(1, len(points) // self.points_per_component)
        counts = {min(count, most) for count in self.components}
        return max(
            (self._mixture_of(count, points, generator) for count in sorted(counts)),
            key=lambda one: (
                float(one.own_joint().logsumexp(1).mean()) - self.parsimony * one.optimism
            ),
        )

    def _mixture_of(self, count: int, points: Tensor, generator: torch.Generator) -> _Mixture:
        centres = cluster_centres(points, count, generator)
        memberships = torch.eye(len(centres)).double()[squared_distances(points, centres).argmin(1)]
        for _ in range(self.iterations):
            mixture = _Mixture.given(points, memberships)
            memberships = mixture.own_joint().softmax(1)
        return mixture

    def _fit(self, source: _Mixture, target: _Mixture, *, shifts: bool) -> _Fit:
        """That of the side that lies within the other, as that may have types of its own."""
        forth = self._explained(source, by=target, shifts=shifts)
        back = self._explained(target, by=source, shifts=shifts)
        return forth if forth.loss < back.loss else _Fit(back.loss, -back.shift)

    def _explained(self, side: _Mixture, *, by: _Mixture, shifts: bool) -> _Fit:
        floor = side.own_joint().logsumexp(1, keepdim=True) - self.max_loss
        shares, shift = by.shares, torch.zeros_like(side.points[0])

        def ratios() -> Tensor:
            logs = by.log_densities(side.points + shift) - floor
            return logs.clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT).exp()

        likelihoods = ratios()
        for number in range(self.iterations * (1 + shifts)):
            totals = likelihoods @ shares + 1
            memberships = likelihoods * shares / totals[:, None]
            shares = memberships.sum(0) / memberships.sum() + 1e-6
            # The shares settle first, so that they explain all that they can.
            if shifts and number >= self.iterations // 3:
                pull = memberships.sum(0) @ by.means - memberships.sum(1) @ side.points
                shift = pull / memberships.sum()
                likelihoods = ratios()
        return _Fit(self.max_loss - float(totals.log().mean()) - side.optimism, shift)
