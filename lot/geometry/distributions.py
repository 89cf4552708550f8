"""The continuous measures, and reading whatever a user gives as a measure."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from lot.geometry.arrays import ArrayLike, as_tensor, require_finite
from lot.geometry.devices import sent, shared_device
from lot.geometry.measures import Measure, PointCloud, normalized
from lot.geometry.randomness import borrowed_global_state, stream

_MOST_SOBOL_DIMENSIONS = 16  # In more, quasi-random points are no less noisy than random ones.


class Gaussian(Measure):
    """N(mean, covariance). The covariance may be singular.

    Args:
        mean: One sample's worth of numbers, d in all.
        covariance: (d, d), or (d,) variances, or one variance for every coordinate.

    Example:
        >>> Gaussian([0.0, 5.0], 0.0).sample(1)
        tensor([[0., 5.]], dtype=torch.float64)
    """

    def __init__(self, mean: ArrayLike, covariance: ArrayLike = 1.0) -> None:
        centre = as_tensor(mean, "the mean")
        self.shape, self.device = tuple(centre.shape), centre.device
        self.mean = centre.cpu().clone().reshape(-1)
        require_finite(self.mean[None], "the mean")
        matrix = as_tensor(covariance, "the covariance").double().cpu().clone()
        if matrix.shape in ((), (self.dim,)):
            matrix = torch.diag(matrix.expand(self.dim))
        if matrix.shape != (self.dim, self.dim):
            found = f"the covariance has shape {tuple(matrix.shape)}"
            raise ValueError(f"the mean has dimension {self.dim}, but {found}")
        require_finite(matrix, "the covariance")
        values, vectors = torch.linalg.eigh(matrix)
        rounding = 1e-5 * matrix.abs().max()
        if (matrix - matrix.T).abs().max() > rounding or values.min() < -rounding:
            raise ValueError("the covariance must be symmetric and positive semi-definite")
        self.covariance = matrix
        self._factor = (vectors * values.clamp_min(0).sqrt()).T.to(self.mean.dtype).contiguous()

    @classmethod
    def fit(cls, points: ArrayLike, weights: ArrayLike = None) -> "Gaussian":
        """The Gaussian with the mean and covariance of (n, ...) `points`."""
        cloud = points if isinstance(points, PointCloud) else PointCloud(points, weights)
        mean, covariance = cloud.moments()
        fitted = cls(mean.to(cloud.points.dtype).reshape(cloud.shape), covariance)
        fitted.columns = cloud.columns
        return fitted

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        noise = torch.randn(count, self.dim, dtype=self.mean.dtype, generator=generator)
        with torch.autocast("cpu", enabled=False):
            return torch.addmm(self.mean, noise, self._factor)

    def _large_sample(self, count: int, generator: torch.Generator) -> Tensor:
        """Quasi-random in low dimension, where that is far less noisy."""
        if self.dim > _MOST_SOBOL_DIMENSIONS:
            return super()._large_sample(count, generator)
        seed = int(torch.randint(1 << 31, (), generator=generator))
        cube = torch.quasirandom.SobolEngine(self.dim, True, seed).draw(count, dtype=torch.float64)
        noise = torch.special.ndtri(cube.clamp(1e-9, 1 - 1e-9))
        return self.mean + (noise @ self._factor.double()).to(self.mean.dtype)

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.mean.double().to(self.device), self.covariance.to(self.device)


class Mixture(Measure):
    """The sum of w_k mu_k, for k measures of one dimension and (k,) weights in any unit.

    Example:
        >>> Mixture([Gaussian([0.0]), Gaussian([9.0])], [1, 3]).sample(5).shape
        torch.Size([5, 1])
    """

    def __init__(self, components: Sequence[Measure], weights: ArrayLike = None) -> None:
        self.components = [as_measure(component, "a component") for component in components]
        dims = sorted({component.dim for component in self.components})
        if len(dims) != 1:
            raise ValueError(f"a mixture needs components of one dimension, not {dims}")
        self.shape = self.components[0].shape
        self.device = shared_device(*(component.device for component in self.components))
        masses = torch.ones(len(components)) if weights is None else weights
        self.weights = normalized(masses, len(components), "the mixture").cpu()

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        choices = torch.multinomial(self.weights, count, replacement=True, generator=generator)
        sizes = torch.bincount(choices, minlength=len(self.components)).tolist()
        drawn = zip(self.components, sizes, strict=True)
        parts = [one.sample(size, generator) for one, size in drawn if size]
        # They are shuffled where they were drawn, so that a step sends one block and never waits.
        device = shared_device(*(part.device for part in parts))
        order = sent(torch.randperm(count, generator=generator), device)
        return torch.cat([sent(part, device) for part in parts])[order]


class Sampler(Measure):
    """The law of `function(count)`, which returns (count, ...) independent samples.

    Runs are repeatable when the function draws from torch's global generator.

    Example:
        >>> Sampler(lambda count: torch.rand(count, 4, 2)).sample(5).shape
        torch.Size([5, 8])
    """

    def __init__(self, function: Callable[[int], ArrayLike]) -> None:
        self.function = function
        probe = self._call(2, stream("probe"))
        self.shape, self.device = tuple(probe.shape[1:]), probe.device

    def _call(self, count: int, generator: torch.Generator | None) -> Tensor:
        with borrowed_global_state(generator):
            points = as_tensor(self.function(count), "the sampling function's result")
        if points.ndim == 0 or len(points) != count:
            found = f"the sampling function returned the shape {tuple(points.shape)}"
            raise ValueError(f"asked for {count} samples, {found}")
        return points

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        return self._call(count, generator).reshape(count, -1)


class Recorded(Measure):
    """A measure known by a sample of it, such as a sampling function after saving and loading."""

    def __init__(self, sample: PointCloud) -> None:
        self.shape, self._sample = sample.shape, sample

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        return self._sample.sample(count, generator)

    def cloud(self, *keys: int | str, count: int | None = None) -> PointCloud:
        return self._sample.to(self.device) if count is None else super().cloud(*keys, count=count)


def as_measure(data: Any, name: str, weights: Any = None, labels: Any = None) -> Measure:
    """Read a measure, a torch distribution, a sampling function or an array as a measure."""
    if not (isinstance(data, Measure | torch.distributions.Distribution) or callable(data)):
        return PointCloud(data, weights, labels, name=name)
    if weights is not None or labels is not None:
        found = f"weights and labels go with an array, but {name} is a {type(data).__name__}"
        raise ValueError(f"{found}; give them to lot.PointCloud instead")
    if isinstance(data, Measure):
        return data
    return Sampler(data if callable(data) else lambda count: data.sample((count,)))
