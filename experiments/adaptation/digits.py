"""MNIST and USPS as the configs load them, and the accuracy of a way to move one onto the other."""

import copy
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import lot
from lot.commands.config import FitCLI
from lot.metrics.accuracy import nearest_labels
from lot.training.quiet import train_quietly

TASKS = ("mnist_to_usps", "usps_to_mnist")
_EXACT_POINTS = 9298
_CPU = torch.device("cpu")


class Scores(NamedTuple):
    """One figure for each task. A plan serves both."""

    projection: list[float]
    map: list[float]


def accuracy(placed: Tensor, labels: Any, target: lot.PointCloud) -> float:
    """The target's 1-NN accuracy, in percent, on source points that were `placed` in its space."""
    predicted = nearest_labels(target.points, placed.float(), labels)
    return 100 * float((predicted == target.labels).mean())


class Digits:
    def __init__(self, crop: int = 0) -> None:
        options = FitCLI([("config", TASKS[0]), ("data.crop", str(crop))]).config_init
        self.data, self.untrained_map = options.data, options.map
        self.mnist, self.usps = self.data.measures
        self.directions = ((self.mnist, self.usps), (self.usps, self.mnist))

    def _both_ways(self, *placed: Tensor) -> list[float]:
        return [
            accuracy(points, source.labels, target)
            for points, (source, target) in zip(placed, self.directions, strict=True)
        ]

    def source_only(self) -> list[float]:
        return self._both_ways(self.mnist.points, self.usps.points)

    def exact_projection(self) -> list[float]:
        """POT's unregularized plan, on a subsample of MNIST; the whole target is classified."""
        import ot

        rows = np.random.default_rng(0).permutation(len(self.mnist))[:_EXACT_POINTS]
        x, y = self.mnist.points[rows].double().numpy(), self.usps.points.double().numpy()
        plan = ot.emd([], [], ot.dist(x, y), numItermax=10**9)
        return [
            accuracy(torch.from_numpy(len(x) * plan @ y), self.mnist.labels[rows], self.usps),
            accuracy(torch.from_numpy(len(y) * plan.T @ x), self.usps.labels, self.mnist),
        ]

    def solve(self, **options: Any) -> lot.Plan:
        dual = lot.DualOTModule(**options)
        train_quietly(dual, self.data, _CPU)
        return dual.plan

    def projection(self, plan: lot.Plan) -> list[float]:
        return self._both_ways(plan.projection(), plan.reversed().projection())

    def scores(self, plan: lot.Plan) -> Scores:
        """Train the configs' map each way."""
        maps = [copy.deepcopy(self.untrained_map), self.untrained_map.mirrored()]
        for module in maps:
            module.plan = plan
            train_quietly(module, self.data, _CPU)
        return Scores(
            self._both_ways(*(module.targets for module in maps)),
            self._both_ways(maps[0](self.mnist.points), maps[1](self.usps.points)),
        )
