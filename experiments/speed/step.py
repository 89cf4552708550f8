"""What Lightning adds to a step of Algorithm 1, and what the size of the data adds."""

import statistics
import time
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer

import lot
from experiments.common import Table
from experiments.speed.problems import mixtures
from lot.training.quiet import quiet_lightning

_ROUNDS, _STEPS = 12, 50


class _Interleave(Callback):
    """Times runs of Lightning's steps and, between them, runs of a bare loop on the same module."""

    def __init__(self) -> None:
        self.lightning, self.bare = list[float](), list[float]()

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        module.progress.next_check = 1 << 60
        self.next_batch, self.start = module.batch_source(), time.perf_counter()

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, index: int) -> None:
        if index and index % _STEPS == 0:
            self.lightning.append(self._lap())
            for _ in range(_STEPS):
                module.progress.steps += 1
                self._bare_step(module)
            self.bare.append(self._lap())
            trainer.should_stop = len(self.bare) == _ROUNDS

    def _lap(self) -> float:
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        previous, self.start = self.start, time.perf_counter()
        return 1e3 * (self.start - previous) / _STEPS

    def _bare_step(self, module: Any) -> None:
        x, y = self.next_batch()
        module.run.ascend(module.run.dual_on(x, y, module.u(x), module.v(y)))


def run(device: str) -> None:
    columns = [
        "Points a side",
        "Lightning, ms",
        "Bare loop, ms",
        "Lightning / bare",
        "Time / that at 10,000",
    ]
    table, first = Table("One step of Algorithm 1, batch 1,024, d = 20", columns), None
    for count in (10**4, 10**7):
        module, timer = (
            lot.DualOTModule(epsilon=5.0, warm_start=False, tol=0, max_steps=1 << 40),
            _Interleave(),
        )
        with quiet_lightning():
            trainer = Trainer(
                accelerator=device, devices=1, max_epochs=-1, barebones=True, callbacks=[timer]
            )
            trainer.fit(module, lot.PairDataModule(*mixtures(count, 20, device)))
        lightning, bare = statistics.median(timer.lightning), statistics.median(timer.bare)
        first = first or lightning
        table.row(
            f"{count:,}", lightning, bare, f"{lightning / bare:.2f}x", f"{lightning / first:.2f}x"
        )
