"""A network from elsewhere, such as torchvision or timm, as the body of a potential or a map."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from lot.networks.architectures import Architecture, Network


class Backbone(Architecture):
    """Gives any network the first and last layers that the data need.

    It is then treated as a built-in one: it sees standardized samples, training starts from the
    Gaussians' answer, and the last layer keeps full precision. Each use trains its own copy.

    Args:
        network: It turns samples into features, or into a picture of features, as a segmentation
            model does. A map of images then works on each place of that picture.

    Example:
        >>> from torchvision.models import resnet18
        >>> Backbone(resnet18()).build((28, 28), scalar=True)(torch.ones(5, 28, 28)).shape
        torch.Size([5, 1])
    """

    def __init__(self, network: nn.Module) -> None:
        if not isinstance(network, nn.Module):
            raise ValueError(f"a backbone must be a torch module, not {network!r}")
        self.network = network

    def layers(self, shape: tuple[int, ...], scalar: bool) -> Network:
        body = _Features(copy.deepcopy(self.network), shape)
        features = body.example()
        if features.ndim == 4 and len(shape) in (2, 3) and not scalar:
            body.keeps_places = True
            return Network(body, nn.Conv2d(features.shape[1], body.shape[0], 1), "identity")
        width = _pooled(features).shape[1]
        return Network(body, nn.Linear(width, 1 if scalar else math.prod(shape)), "identity")

    def build(self, shape: Sequence[int], scalar: bool, *, outputs: int | None = None) -> Network:
        network = super().build(shape, scalar, outputs=outputs)
        # Or every copy and every saved file would hold the untrained weights too.
        network.recipe = (Backbone(nn.Identity()), tuple(shape), scalar)
        network.is_stochastic = True
        return network


class _Features(nn.Module):
    keeps_places = False

    def __init__(self, network: nn.Module, shape: tuple[int, ...]) -> None:
        super().__init__()
        first = next((one for one in network.modules() if isinstance(one, nn.Conv2d)), None)
        self.shape, self.stem = shape or (1,), nn.Identity()
        if first is not None and len(shape) in (2, 3):
            self.shape = (1, *shape)[-3:]
            if self.shape[0] != first.in_channels:
                self.stem = _channels(self.shape[0], first.in_channels)  # type: ignore[assignment]
        self.network = network

    @torch.no_grad()
    def example(self) -> Tensor:
        like = next(self.network.parameters(), torch.zeros(()))
        trial = copy.deepcopy(self).to(like.device).eval()
        try:
            return trial.features(torch.zeros(2, *self.shape, device=like.device))
        except (RuntimeError, AssertionError, ValueError) as error:
            found = f"the backbone {type(self.network).__name__} refuses samples"
            raise ValueError(f"{found} of shape {self.shape}: {error}") from error

    def features(self, samples: Tensor) -> Tensor:
        output: Any = self.network(self.stem(samples.reshape(-1, *self.shape)))
        if isinstance(output, Mapping):
            output = output.get("out", next(iter(output.values())))
        if isinstance(output, tuple):  # Auxiliary outputs follow the main one.
            return output[0]
        return output[-1] if isinstance(output, list) else output  # A pyramid ends at its deepest.

    def forward(self, samples: Tensor) -> Tensor:
        features = self.features(samples)
        if not self.keeps_places:
            return _pooled(features)
        return nn.functional.interpolate(features, self.shape[1:])


def _pooled(features: Tensor) -> Tensor:
    """One vector a sample, from that, from its tokens or from its picture."""
    if features.ndim == 3:
        return features.mean(1)
    return features.flatten(2).mean(2) if features.ndim > 3 else features.reshape(len(features), -1)


def _channels(given: int, wanted: int) -> nn.Conv2d:
    """It starts by repeating the given channels, so grey stays grey to a pretrained network."""
    stem = nn.Conv2d(given, wanted, 1, bias=False)
    with torch.no_grad():
        stem.weight.copy_(torch.eye(given)[torch.arange(wanted) % given, :, None, None])
    return stem
