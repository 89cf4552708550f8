"""Times the jobs that `release.py` names on standard input, with whichever lot is on the path.

It uses only what every release offers.
"""

import functools
import sys
import time
from collections.abc import Callable
from typing import Any

import torch
from pytorch_lightning import Trainer

import lot
from lot.training.quiet import quiet_lightning


def _loss(x: torch.Tensor, y: torch.Tensor, **options: Any) -> None:
    lot.divergence(x.clone().requires_grad_(), y, **options).sum().backward()


def _steps(x: torch.Tensor, y: torch.Tensor, semidual: bool, **options: Any) -> None:
    kind = lot.SemiDualOTModule if semidual else lot.DualOTModule
    with quiet_lightning():
        module = kind(warm_start=False, tol=0, **options)
        Trainer(barebones=True, accelerator=x.device.type).fit(module, lot.PairDataModule(x, y))


@functools.lru_cache(maxsize=1)
def _prepared(path: str) -> Callable[[], object]:
    kind, x, y, options = torch.load(path)
    calls: dict[str, Any] = {"solve": lot.solve, "fit": lot.fit, "loss": _loss, "steps": _steps}
    if kind in calls:
        return functools.partial(calls[kind], x, y, **options)
    plan, classes = lot.solve(x, y), torch.arange(len(x)) % 10
    questions = {
        "pass": lambda: plan.problem.kernel.marginals(*plan.sides),
        "sparse": lambda: plan.sparse(**options),
        "push": lambda: plan.push(x),
        "labels": lambda: plan.transfer_labels(classes),
    }
    return questions[kind]


if __name__ == "__main__":
    for line in sys.stdin:
        work, began = _prepared(line.strip()), time.perf_counter()
        work()
        print(time.perf_counter() - began, flush=True)
