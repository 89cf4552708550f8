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

    @full_precision()
    def true_map(self, points: Tensor) -> Tensor:  # type: ignore[override]
        x = points.detach().float().cpu()
        gradient = self._gradient("first", x) + self._gradient("second", x)
        return (self._arrays["scale"] * (gradient - self._arrays["shift"])).to(points.device)

    def _gradient(self, network: str, x: Tensor) -> Tensor:
        """The chain rule written out, as each step draws through it and autograd is slower."""

        def array(name: str) -> Tensor:
            return self._arrays[f"{network}_{name}"]

        roots = [x @ array(f"Q{layer}") for layer in range(3)]
        first, second, third = (
            torch.addmm(array(f"b{layer}"), x, array(f"W{layer}")).addcmul_(root, root)
            for layer, root in enumerate(roots)
        )
        # A CELU's slope is exp(min(v, 0)), and its value is max(v, 0) + slope - 1.
        slope = second.addmm_(first, array("A1")).clamp_max(0).exp_()
        third.addmm_(second.relu_().add_(slope).sub_(1), array("A2"))
        top = third.clamp_max_(0).exp_().mul_(array("out").flatten())
        middle = (top @ array("A2").T).mul_(slope)
        gradient = 0.01 * x
        for layer, back in enumerate((middle @ array("A1").T, middle, top)):
            gradient.addmm_(back, array(f"W{layer}").T)
            gradient.addmm_(roots[layer].mul_(back), array(f"Q{layer}").T, alpha=2)
        return gradient
