"""An entropic plan whose conditionals are mixtures of Gaussians, for the squared cost.

With z = the centred points over sqrt(epsilon / 2), Y given x has the density exp(x . y) phi(y) /
c(x). Korotin, Gushchin and Burnaev (Light Schroedinger Bridge, 2024) take a mixture for phi, so
that c has a closed form, and maximize E log phi(Y) - E log c(X). Here the covariances are full,
and each step gives every component the exact plan between the Gaussians of its x and its y.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.gaussian import conditional_mean_matrix
from lot.geometry.measures import PointCloud
from lot.geometry.randomness import stream
from lot.reductions.precision import full_precision

_BLOCK_NUMBERS = 1 << 19  # Keeps a block's products in cache.


@dataclass(frozen=True, kw_only=True)
class MixtureFit:
    """How the mixture is fitted.

    Attributes:
        max_dimensions: Each component has d x d numbers, which no sample fixes past this.
        max_components: More would take minutes to fit.
        search_points: Their number is chosen on a sample of this size.
        search_points_per_dimension: Or of this many for each dimension, if that is more.
        held_out_one_in: One point in this many judges whether to double them.
        sigmas: A doubling must gain this many standard errors.
        search_steps: The most steps on the sample.
        final_steps: And then on all points.
        min_gain: In nats a point: a step that gains less is the last.
        min_step: As a share of a whole step: the search along one ends here.
        min_responsibility: A point with less takes no part in a component's moments.
        ridge: The floor of a variance, as a share of the mean one.
        split: In deviations: how far the means of a component's two halves lie from its own.
    """

    max_dimensions: int = 256
    max_components: int = 32
    search_points: int = 1 << 14
    search_points_per_dimension: int = 512
    held_out_one_in: int = 5
    sigmas: float = 2.0
    search_steps: int = 60
    final_steps: int = 12
    min_gain: float = 2e-4
    min_step: float = 1 / 256
    min_responsibility: float = 1e-4
    ridge: float = 1e-6
    split: float = 0.8


class _Moments(NamedTuple):
    """Each component's mass (k,), mean (k, d) and covariance (k, d, d) on one side."""

    masses: Tensor
    means: Tensor
    covariances: Tensor


class _Quadratics(NamedTuple):
    """z -> constant + slope . z + z matrix z / 2, for each component."""

    constants: Tensor
    slopes: Tensor
    matrices: Tensor

    def __call__(self, z: Tensor) -> Tensor:
        """(n, d) -> (n, k)."""
        count, dim = self.slopes.shape
        halves, values = self.matrices.transpose(0, 1).reshape(dim, -1) / 2, []
        for part in z.split(max(1, _BLOCK_NUMBERS // (count * dim))):
            factors = torch.addmm(self.slopes.flatten(), part, halves).view(-1, count, dim)
            values.append(torch.bmm(factors, part[:, :, None])[..., 0])
        return torch.cat(values) + self.constants

    def means_under(self, moments: _Moments) -> Tensor:
        _, mean, covariance = moments
        second = covariance + mean[:, :, None] * mean[:, None]
        linear = (self.slopes * mean).sum(1)
        return self.constants + linear + (self.matrices * second).sum((1, 2)) / 2

    def dual(self, sign: int) -> "_Quadratics":
        """From log phi's components (sign 1) to log c's, or back (sign -1)."""
        factor = torch.linalg.cholesky(-sign * self.matrices)
        inverse = torch.cholesky_inverse(factor)
        slopes = (inverse @ self.slopes[:, :, None])[..., 0]
        volume = factor.diagonal(dim1=1, dim2=2).log().sum(1)
        constants = self.constants + sign * (slopes * self.slopes).sum(1) / 2 - volume
        return _Quadratics(constants, slopes, sign * inverse)


class _Fit(NamedTuple):
    """The components of log phi, and what they make of the two clouds."""

    phi: _Quadratics
    objective: float
    log_shares: tuple[Tensor, Tensor]

    @classmethod
    def of(cls, phi: _Quadratics, clouds: tuple[PointCloud, PointCloud]) -> "_Fit":
        logits = (phi.dual(1)(clouds[0].points), phi(clouds[1].points))
        totals = [one.logsumexp(1, keepdim=True) for one in logits]
        x, y = (
            (cloud.weights * one[:, 0]).sum() for cloud, one in zip(clouds, totals, strict=True)
        )
        return cls(phi, float(y - x), (logits[0] - totals[0], logits[1] - totals[1]))


def _moments(settings: MixtureFit, cloud: PointCloud, log_shares: Tensor) -> _Moments:
    logs, found = log_shares + cloud.weights.log()[:, None], []
    for shares, weights in zip(log_shares.T, logs.softmax(0).T, strict=True):
        rows = (shares >= shares.max() + math.log(settings.min_responsibility)).nonzero()[:, 0]
        points, weights = cloud.points[rows], weights[rows] / weights[rows].sum()
        mean = weights @ points
        centred = (points - mean).mul_(weights.sqrt()[:, None])
        found.append((mean, centred.T @ centred, 1 / weights.square().sum()))
    means, covariances, counts = map(torch.stack, zip(*found, strict=True))
    masses = logs.logsumexp(0).exp().clamp_min(1e-300)
    # A component with few points borrows the others' shape.
    pooled = (masses[:, None, None] * covariances).sum(0)
    covariances = covariances.lerp(pooled, (cloud.dim / (cloud.dim + counts))[:, None, None] ** 2)
    covariances.diagonal(dim1=1, dim2=2).add_(settings.ridge * (cloud.variance or 1.0) / cloud.dim)
    return _Moments(masses, means, covariances)


def _matched(x: _Moments, y: _Moments, levels: Tensor) -> _Quadratics:
    """The phi whose components carry each x to its y, and whose log c has these means there."""
    pairs = zip(x.covariances, y.covariances, strict=True)
    matrices = torch.stack([conditional_mean_matrix(a, b, 2.0) for a, b in pairs])
    slopes = y.means - (matrices @ x.means[:, :, None])[..., 0]
    c = _Quadratics(torch.zeros_like(levels), slopes, matrices)
    return c._replace(constants=levels - c.means_under(x)).dual(-1)


def _improved(
    settings: MixtureFit,
    phi: _Quadratics,
    clouds: tuple[PointCloud, PointCloud],
    *,
    steps: int,
    on_step: Callable[[], object],
) -> _Fit:
    fit, length = _Fit.of(phi, clouds), 1.0
    for _ in range(steps):
        on_step()
        x, y = map(partial(_moments, settings), clouds, fit.log_shares)
        aim = _matched(x, y, fit.phi.dual(1).means_under(x) + (y.masses / x.masses).log())
        while True:
            between = (old.lerp(new, length) for old, new in zip(fit.phi, aim, strict=True))
            trial = _Fit.of(_Quadratics(*between), clouds)
            if trial.objective > fit.objective:
                break
            if (length := length / 4) < settings.min_step:
                return fit
        fit, gain = trial, trial.objective - fit.objective
        if gain < settings.min_gain * length:
            break
        length = min(1.0, 1.5 * length)
    return fit


def _doubled(settings: MixtureFit, fit: _Fit, clouds: tuple[PointCloud, PointCloud]) -> _Quadratics:
    """Each component, cut in two across the axis along which its y varies most."""
    (x, y), c = map(partial(_moments, settings), clouds, fit.log_shares), fit.phi.dual(1)
    variances, axes = (one[..., -1:] for one in torch.linalg.eigh(y.covariances))
    deviations = variances[:, None].sqrt()
    shifts = (x.covariances @ c.matrices @ axes / deviations, axes * deviations)

    def halves(whole: _Moments, shift: Tensor) -> _Moments:
        narrower = whole.covariances - settings.split**2 * shift @ shift.mT
        means = torch.cat([whole.means + sign * settings.split * shift[..., 0] for sign in (1, -1)])
        return _Moments(whole.masses.repeat(2) / 2, means, narrower.repeat(2, 1, 1))

    x, y = map(halves, (x, y), shifts)
    return _matched(x, y, _Quadratics(*(torch.cat([one, one]) for one in c)).means_under(x))


def _clear_gain(
    settings: MixtureFit, old: _Quadratics, new: _Quadratics, held: tuple[PointCloud, PointCloud]
) -> bool:
    def gains(before: _Quadratics, after: _Quadratics, cloud: PointCloud) -> tuple[Tensor, Tensor]:
        terms = after(cloud.points).logsumexp(1) - before(cloud.points).logsumexp(1)
        mean = (cloud.weights * terms).sum()
        return mean, (cloud.weights * (terms - mean)).square().sum()

    x, y = gains(old.dual(1), new.dual(1), held[0]), gains(old, new, held[1])
    return bool(y[0] - x[0] > settings.sigmas * (x[1] + y[1]).sqrt())


class SmoothPlan:
    """The conditionals of such a plan, fitted between two clouds."""

    @torch.no_grad()
    @full_precision()
    def __init__(
        self,
        source: PointCloud,
        target: PointCloud,
        *,
        epsilon: float,
        seed: int,
        settings: MixtureFit = MixtureFit(),
        on_step: Callable[[], object] = lambda: None,
    ) -> None:
        self.centres, self.unit = (source.mean, target.mean), math.sqrt(epsilon / 2)
        wholes, parts, held, generator = [], [], [], stream(seed, "smooth")
        searched = max(settings.search_points, settings.search_points_per_dimension * source.dim)
        for cloud in (source, target):
            rows = cloud.weights.nonzero()[:, 0]
            whole = cloud.with_points((cloud.points - cloud.mean) / self.unit).subset(rows)
            order = torch.randperm(len(whole), generator=generator).to(cloud.device)
            cut = min(len(order) // settings.held_out_one_in, settings.search_points)
            wholes.append(whole)
            parts.append(whole.subset(order[cut : cut + searched]))
            held.append(whole.subset(order[: max(1, cut)]))
        clouds = (parts[0], parts[1])
        x, y = (_moments(settings, one, one.weights.new_zeros(len(one), 1)) for one in clouds)
        fit = _Fit.of(_matched(x, y, x.masses), clouds)
        points_per_component = 4 * settings.held_out_one_in * source.dim**0.5
        most = min(settings.max_components, min(map(len, clouds)) / points_per_component)
        improved = partial(_improved, settings, on_step=on_step)
        while 2 * len(fit.phi.constants) <= most:
            finer = improved(_doubled(settings, fit, clouds), clouds, steps=settings.search_steps)
            if not _clear_gain(settings, fit.phi, finer.phi, (held[0], held[1])):
                break
            fit = finer
        self.c = improved(fit.phi, (wholes[0], wholes[1]), steps=settings.final_steps).phi.dual(1)
        self.roots = torch.linalg.cholesky(self.c.matrices)

    @torch.no_grad()
    @full_precision()
    def draw(self, x: Tensor, generator: torch.Generator) -> Tensor:
        """One y for each of the (n, d) x, in float64."""
        z = (x - self.centres[0]) / self.unit
        levels = torch.rand(len(z), 1, dtype=z.dtype, generator=generator).to(z.device)
        y = torch.randn(z.shape, dtype=z.dtype, generator=generator).to(z.device)
        chosen = (self.c(z).softmax(1).cumsum(1)[:, :-1] < levels).sum(1)
        for k, root in enumerate(self.roots):
            rows = chosen == k
            y[rows] = y[rows] @ root.T + z[rows] @ self.c.matrices[k] + self.c.slopes[k]
        return y * self.unit + self.centres[1]
