"""Two ways to choose the settings: by the target's labels, as the paper does, and without them."""

import argparse
import copy
import sys
from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

import lot
from experiments.adaptation.digits import TASKS, Digits
from experiments.common import Table
from lot.metrics.accuracy import nearest_labels, neighbour_agreement
from lot.reductions.tiles import nearest_neighbours
from lot.training.quiet import train_quietly

_CROPS, _EPSILONS, _NEIGHBOURS = (0, 2, 4), (5, 2, None), 10
_UNMOVED, _PAPERS = "source only", "the paper's map"


class _Trial(NamedTuple):
    method: str
    epsilon: float | None
    accuracy: float
    agreement: float  #: This reads no target label.


class _Direction:
    def __init__(self, digits: Digits, task: int) -> None:
        self.digits, self.inverse = digits, bool(task)
        self.source, self.target = digits.directions[task]
        points = self.target.points
        self.near = nearest_neighbours(points, points, _NEIGHBOURS + 1)[:, 1:].numpy()
        self.trials = [self._scored(_UNMOVED, None, self.source.points)]

    def _scored(self, method: str, epsilon: float | None, placed: Tensor) -> _Trial:
        assert self.source.labels is not None
        labels = nearest_labels(self.target.points, placed, self.source.labels)
        accuracy = 100 * float((labels == self.target.labels).mean())
        trial = _Trial(method, epsilon, accuracy, neighbour_agreement(labels, self.near))
        print(TASKS[self.inverse], trial, file=sys.stderr)
        return trial

    def _maps(self) -> Iterator[tuple[str, lot.BarycentricMapModule]]:
        yield _PAPERS, copy.deepcopy(self.digits.untrained_map)
        plain = {"warm_start": False, "debias": False, "optimizer": "adam", "max_steps": 400}
        yield "a linear map", lot.BarycentricMapModule(network=lot.MLP(()), **plain)  # type: ignore[arg-type]

    def try_plan(self, plan: lot.Plan) -> None:
        for name, forward in self._maps():
            module = forward.mirrored() if self.inverse else forward
            module.plan, x = plan, self.source.points
            train_quietly(module, self.digits.data, x.device)
            for method, placed in ((name, module(x)), (f"half of {name}", (x + module(x)) / 2)):
                self.trials.append(self._scored(method, plan.epsilon, placed))


def protocols(arguments: argparse.Namespace) -> None:
    columns = ["Task", "Crop", "Source only", "The paper's map, by target labels"]
    table = Table("1-NN accuracy", [*columns, "By agreement", "Its choice", "Its agreement"])
    for crop in _CROPS:
        digits = Digits(crop)
        directions = [_Direction(digits, task) for task in (0, 1)]
        for epsilon in arguments.epsilons or _EPSILONS:
            plan = digits.solve(epsilon=epsilon)
            for direction in directions:
                direction.try_plan(plan)
        for task, trials in zip(TASKS, (one.trials for one in directions), strict=True):
            best = max((t for t in trials if t.method == _PAPERS), key=lambda t: t.accuracy)
            blind = max(trials, key=lambda t: t.agreement)
            papers = f"{best.accuracy:.1f} (epsilon {best.epsilon:.2g})"
            choice = blind.method + (f", epsilon {blind.epsilon:.2g}" if blind.epsilon else "")
            table.row(
                task, crop, trials[0].accuracy, papers, blind.accuracy, choice, blind.agreement
            )
