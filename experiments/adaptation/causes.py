"""What moves the accuracy from MNIST to USPS, one change at a time."""

import argparse
import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import lot
from experiments.adaptation.digits import Digits, accuracy
from experiments.common import Table
from lot.training.quiet import train_quietly

_RIDGE = 0.1
_EARLY_STEPS = 400


class _FromIdentity(nn.Module):
    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, images: Tensor) -> Tensor:
        return images.flatten(1) + self.network(images)


def _papers_network(output: str = "identity") -> lot.MLP:
    return lot.MLP((200, 500), "relu", residual=False, output_activation=output)


class _Trial:
    """A plan at the default epsilon, and maps trained on it."""

    def __init__(self, source: lot.PointCloud, target: lot.PointCloud) -> None:
        self.source, self.target, self.plan = source, target, lot.solve(source, target)

    def score(self, placed: Tensor) -> float:
        return accuracy(placed, self.source.labels, self.target)

    def network_score(self, **changes: Any) -> float:
        options = {"network": _papers_network(), "warm_start": False, "optimizer": "adam"}
        options |= {"learning_rate": 1e-4, "batch_size": 1000, **changes}
        module = lot.BarycentricMapModule(self.plan, **copy.deepcopy(options))  # type: ignore[arg-type]
        train_quietly(module, lot.PairDataModule(self.source, self.target), torch.device("cpu"))
        return self.score(module(self.source.points))

    def ridge_fit(self) -> Tensor:
        """The source under the smoothest map tried: a ridge regression on the projection."""
        x, means = self.source.points - self.source.mean, self.plan.projection()
        gram = x.T @ x / len(x) + _RIDGE * torch.eye(x.shape[1])
        return x @ torch.linalg.solve(gram, x.T @ means / len(x)) + means.mean(0)


def _rescaled(cloud: lot.PointCloud) -> lot.PointCloud:
    return lot.PointCloud(2 * cloud.points - 1, labels=cloud.labels)


def causes(arguments: argparse.Namespace) -> None:
    table, digits = Table("MNIST to USPS", ["Change", "Source only", "Mapped"]), Digits()
    mnist, usps = digits.mnist, digits.usps
    plain = _Trial(mnist, usps)
    unmoved, smooth = plain.score(mnist.points), plain.ridge_fit()
    table.row("None", unmoved, plain.network_score())
    table.row("Stopped early", unmoved, plain.network_score(max_steps=_EARLY_STEPS))
    torch.manual_seed(0)
    residual = _FromIdentity(_papers_network().build(mnist.shape, scalar=False))
    early = plain.network_score(network=residual, max_steps=_EARLY_STEPS)
    table.row("Started at the identity, stopped early", unmoved, early)
    table.row("A ridge regression as the map", unmoved, plain.score(smooth))

    signed = _Trial(_rescaled(mnist), _rescaled(usps))
    table.row(
        "Pixels in [-1, 1], tanh", unmoved, signed.network_score(network=_papers_network("tanh"))
    )
    shares = (np.bincount(usps.labels) / np.bincount(mnist.labels))[mnist.labels]
    balanced = _Trial(mnist.reweighted(torch.from_numpy(shares)), usps)
    table.row("Classes reweighted to USPS's true shares", unmoved, balanced.network_score())

    cropped = _Trial(lot.DigitsDataModule(crop=1).measures[1].reference, usps)
    unmoved = cropped.score(cropped.source.points)
    table.row("One pixel cut from each edge of MNIST", unmoved, cropped.network_score())
    table.row("That, and the ridge regression", unmoved, cropped.score(cropped.ridge_fit()))
