"""Pairs of continuous measures whose Monge map is known (Korotin et al., NeurIPS 2021)."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lot.datamodules.pairs import PairDataModule
from lot.geometry.distributions import Gaussian, Mixture
from lot.geometry.measures import Measure
from lot.io.formats import expand
from lot.reductions.precision import full_precision


def _celu(values: Tensor) -> Tensor:
    """Torch's own goes through expm1, which takes ten times as long on a CPU."""
    positive = values.relu()
    return positive + (values - positive).exp() - 1


class Pushforward(Measure):
    """The law of `function(x)` for fresh draws x of `measure`."""

    def __init__(self, measure: Measure, function: Callable[[Tensor], Tensor]) -> None:
        self.measure, self.function, self.shape = measure, function, measure.shape

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        return self.function(self.measure.sample(count, generator))


class W2BenchmarkDataModule(PairDataModule):
    """A Gaussian mixture, and its image under T = grad psi, (n, d) -> (n, d), for a convex psi.

    Args:
        path: A .npz file of the benchmark; docs/accuracy.md gives its arrays.
        batch_size: Points a side in a step.

    Example:
        >>> W2BenchmarkDataModule("w2/d2.npz").path.name  # It is read when a Trainer needs it.
        'd2.npz'
    """

    def __init__(self, path: str = "$LOT_DATA_DIR/w2/d16.npz", batch_size: int = 1024) -> None:
        super().__init__(batch_size=batch_size)
        self.path = expand(path)

    @cached_property
    def _arrays(self) -> dict[str, Tensor]:
        if not self.path.is_file():
            raise FileNotFoundError(f"{self.path} does not exist; set LOT_DATA_DIR or --data.path")
        with np.load(self.path, allow_pickle=False) as file:
            return {name: torch.from_numpy(file[name]).float() for name in file}

    def load(self) -> tuple[Measure, Measure]:
        arrays = self._arrays
        if not torch.allclose(self.true_map(arrays["check_x"]), arrays["check_tx"], atol=1e-3):
            raise ValueError(f"the networks in {self.path} do not reproduce its check_tx")
        parts = zip(arrays["centers"], arrays["factors"].double(), strict=True)
        source = Mixture([Gaussian(centre, factor @ factor.T) for centre, factor in parts])
        return source, Pushforward(source, self.true_map)

    @torch.enable_grad()
    @full_precision()
    def true_map(self, points: Tensor) -> Tensor:  # type: ignore[override]
        x = points.detach().float().cpu().requires_grad_()
        (gradient,) = torch.autograd.grad(self._convex("first", x) + self._convex("second", x), x)
        return (self._arrays["scale"] * (gradient - self._arrays["shift"])).to(points.device)

    def _convex(self, network: str, x: Tensor) -> Tensor:
        """The sum of the network's values at `x`."""

        def array(name: str) -> Tensor:
            return self._arrays[f"{network}_{name}"]

        def quadratic(layer: int) -> Tensor:
            linear = torch.addmm(array(f"b{layer}"), x, array(f"W{layer}"))
            return (x @ array(f"Q{layer}")).square() + linear

        hidden = quadratic(0)
        for layer in (1, 2):
            hidden = _celu(torch.addmm(quadratic(layer), hidden, array(f"A{layer}")))
        return (hidden @ array("out")).sum() + 0.005 * x.square().sum()
